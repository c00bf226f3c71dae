"""A whole record, from Python or from a job file."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hpc_enkbf.api.common import DEFAULTS, Phi, launch, plan_of, warn
from hpc_enkbf.api.labelled import as_dataset
from hpc_enkbf.api.pilot import Log, planned_for
from hpc_enkbf.arrays import Floats
from hpc_enkbf.errors import DivergenceError, InputError
from hpc_enkbf.events import Outputs, require_positive
from hpc_enkbf.filter.settings import FilterSettings
from hpc_enkbf.model import Grid, Model
from hpc_enkbf.multilevel import Estimate, Estimator, Plan, Report
from hpc_enkbf.multilevel.advice import integrator_note
from hpc_enkbf.multilevel.exact import as_exact, require_no_ensemble
from hpc_enkbf.multilevel.layout import shard_choices
from hpc_enkbf.multilevel.posing import Simulation, pose, surveyed
from hpc_enkbf.multilevel.start import coarsest_level
from hpc_enkbf.observations import Source
from hpc_enkbf.parallel import Comm, is_shared, nodes
from hpc_enkbf.planning import Goal, Planned
from hpc_enkbf.run.driver import drive
from hpc_enkbf.run.health import health_warnings
from hpc_enkbf.run.preflight import plan_memory
from hpc_enkbf.run.progress import progress_on
from hpc_enkbf.run.storage.axes import Axes
from hpc_enkbf.run.verdict import Verdict, verdict


@dataclass(frozen=True, eq=False, repr=False)
class Result(Estimate):
    """The estimates at K output times: every array has time as its first axis.

    `fields` has every dataset of a result file. `ensembles` has this rank's final particles, shaped
    (d, n), by (term's level, replica, ensemble's level), if they were asked for. Outputs after
    `data_end`, which is None if there are none, are forecasts. `planned` has what a pilot found.
    """

    time: Floats  # type: ignore[assignment]
    plan: Plan
    ensembles: dict[tuple[int, int, int], Floats]
    integrator: str = "euler"
    data_end: float | None = None
    state_shards: int = 1
    planned: Planned | None = None
    axes: Axes = field(default_factory=Axes)
    grid: Grid | None = None

    def to_xarray(self) -> Any:
        """The fields as a Dataset, with dates and on the model's grid if there are such."""
        return as_dataset(self.time, self.fields, self.axes, self.grid)

    @property
    def verdict(self) -> Verdict | None:
        """For a tolerance: the error that the run's own error bars and finest correction show."""
        return verdict(self.fields, self.planned) if self.planned else None

    def __repr__(self) -> str:
        size = f"{len(self.time)} outputs of {self.mean.shape[1]} states"
        return f"Result({size}, {self.plan}, integrator={self.integrator!r})"


def run_filter(
    model: Model,
    observations: Source | None = None,
    *,
    horizon: float | None = None,
    output_every: float | None = None,
    outputs: Sequence[float] | Floats | str | None = None,
    first: int | None = None,
    particles: int | Sequence[int] | None = None,
    replicas: int | Sequence[int] | None = None,
    tolerance: float | None = None,
    tolerance_on: str = "final",
    settings: FilterSettings = DEFAULTS,
    unit: float = 1.0,
    seed: int = 0,
    phi: Phi | None = None,
    components: Sequence[int] | None = None,
    final_ensemble: bool = False,
    forecast: bool = False,
    comm: Any = None,
    state_shards: int | None = None,
    progress: bool = True,
) -> Result:
    """Filter `observations`, or simulated ones if there are none, and return the estimates.

    Give `first` and `particles`, or else a `tolerance`. `horizon` is by default the whole record.
    Arguments mean what the job keys of the same names do. A `DivergenceError` carries the outputs
    so far as its `result`. With `progress`, a run of more than a few seconds shows the time left.
    """
    group, log, exact = Comm(comm), Log(progress), settings.variant == "exact"
    report = Report(phi, None if components is None else tuple(components), forecast)
    with group.agree():
        require_positive(unit=unit, tolerance=tolerance)
        if observations is not None and not hasattr(observations, "pieces"):
            raise InputError(
                f"observations is a {type(observations).__name__}. Wrap arrays in "
                "Observations(time, rate=...), or pass a path, or an xarray or pandas object, to "
                "read_observations."
            )
        if tolerance is not None and any(one is not None for one in (first, particles, replicas)):
            raise InputError(
                "tolerance takes the place of first, particles and replicas. Give it or them."
            )
        if tolerance is None and tolerance_on != "final":
            raise InputError(
                "tolerance_on shapes the plan for a tolerance. Give one, or remove it."
            )
        plan = None if tolerance or exact else plan_of(first, particles, replicas)
        source = Simulation(seed) if observations is None else observations
        step = unit * 2.0**-plan.first if plan else None
        due = Outputs.of(source, horizon, output_every, outputs, step)
        problem = pose(model, source, settings, seed, unit, report, due, plan, state_shards)
        shard_choices(problem, group.size)
        warn(surveyed(problem).warnings if group.rank == 0 else (), group)
        if exact:
            require_no_ensemble(final_ensemble)
            problem, plan = as_exact(problem, first)
    planned = None
    if plan is None:
        memory = plan_memory(nodes(group))
        with group.agree():
            goal = Goal(
                tolerance or 0.0, problem.horizon, coarsest_level(problem), memory, tolerance_on
            ).check(problem)
        planned = planned_for(problem, goal, group, log)
        problem, plan = planned.settle(problem), planned.plan
        warn(planned.warnings(), group)
    elif settings.integrator == "auto":
        warn(integrator_note(problem, plan), group)
    estimator, estimates = launch(problem, plan, group), []
    shown = progress_on(log if group.rank == 0 else Log(False))
    try:
        for pause in drive(estimator, due, group):
            estimates += [pause.estimate] if pause.estimate else []
            shown.update(pause.done)
    except DivergenceError as error:
        error.result = _collect(estimates, estimator, False) if estimates else None
        if is_shared(error):
            estimator.close()
        raise
    finally:
        shown.close()
    result = replace(_collect(estimates, estimator, final_ensemble), planned=planned)
    estimator.close()
    innovations = result.fields["innovation_ratio"], result.fields["innovation_count"]
    warn(health_warnings(*innovations, result.notice), group)
    warn(result.verdict.warnings() if result.verdict else (), group)
    return result


def run_job(
    job: str | PathLike[str], *, overwrite: bool = False, resume: bool = False, comm: Any = None
) -> None:
    """Run a job file into its result, as `enkbf run` does."""
    from hpc_enkbf import commands
    from hpc_enkbf.run.context import Context

    commands.run(Path(job), Context(Comm(comm), sys.stderr), overwrite, resume)


def _collect(estimates: list[Estimate], estimator: Estimator, final_ensemble: bool) -> Result:
    fields = {
        name: np.array([one.fields[name] for one in estimates]) for name in estimates[0].fields
    }
    ensembles = {
        (running.term.level, running.term.replica, level): estimator.piece.whole_particles(
            ensemble.particles
        )
        for running in (estimator.running if final_ensemble else ())
        for level, ensemble in running.ensembles.items()
    }
    problem, due = estimator.problem, estimator.problem.outputs
    return Result(
        np.array([one.time for one in estimates]),
        fields,
        estimator.plan,
        ensembles,
        problem.integrator,
        due.start + due.data_end if due and due.has_forecast else None,
        estimator.layout.shards,
        axes=Axes.of(problem),
        grid=problem.model.grid,
        notice=next((one.notice for one in estimates if one.notice), ""),
    )
