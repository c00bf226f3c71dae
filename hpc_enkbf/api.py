"""Run the filter from Python: over a whole record, online, or from a job file.

`comm` is an mpi4py communicator. Without one, the filter runs in this process and starts no MPI.
With one, every call is collective: all ranks pass the same arguments and get the same estimates.
"""

import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hpc_enkbf.arrays import Floats
from hpc_enkbf.errors import DivergenceError, InputError
from hpc_enkbf.events import Outputs, require_positive
from hpc_enkbf.filter.settings import FilterSettings
from hpc_enkbf.model import Model
from hpc_enkbf.multilevel import (
    Estimate,
    Estimator,
    Goal,
    Plan,
    Problem,
    Report,
    plan_for,
    project,
)
from hpc_enkbf.multilevel.advice import integrator_note
from hpc_enkbf.multilevel.posing import Simulation, pose
from hpc_enkbf.multilevel.start import coarsest_level
from hpc_enkbf.observations import Observations, Source, time_tolerance
from hpc_enkbf.observations.forecast import WithForecast
from hpc_enkbf.observations.stream import Stream
from hpc_enkbf.observations.survey import survey
from hpc_enkbf.parallel import Comm, nodes
from hpc_enkbf.run.driver import checked_estimate, drive
from hpc_enkbf.run.health import health_warnings
from hpc_enkbf.run.preflight import check_memory, plan_memory

Phi = Callable[[Floats], Floats]
_DEFAULTS = FilterSettings()


@dataclass(frozen=True, eq=False, repr=False)
class Result(Estimate):
    """The estimates at K output times: every array has time as its first axis.

    `fields` has every dataset of a result file. `ensembles` has this rank's final particles, shaped
    (d, n), by (term's level, replica, ensemble's level), if they were asked for. Outputs after
    `data_end`, which is None if there are none, are forecasts.
    """

    time: Floats  # type: ignore[assignment]
    plan: Plan
    ensembles: dict[tuple[int, int, int], Floats]
    integrator: str = "euler"
    data_end: float | None = None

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
    settings: FilterSettings = _DEFAULTS,
    unit: float = 1.0,
    seed: int = 0,
    phi: Phi | None = None,
    components: Sequence[int] | None = None,
    final_ensemble: bool = False,
    comm: Any = None,
) -> Result:
    """Filter `observations`, or simulated ones if there are none, and return the estimates.

    Give `first` and `particles`, or else a `tolerance`. `horizon` is by default the whole record.
    Arguments mean what the job keys of the same names do. A `DivergenceError` carries the outputs
    so far as its `result`.
    """
    group, report = Comm(comm), Report(phi, None if components is None else tuple(components))
    with group.agree():
        require_positive(unit=unit, tolerance=tolerance)
        if observations is not None and not hasattr(observations, "pieces"):
            raise InputError(
                f"observations is a {type(observations).__name__}. Wrap arrays in "
                "Observations(time, rate=...), or open a file with read_observations(path)."
            )
        if tolerance is not None and any(one is not None for one in (first, particles, replicas)):
            raise InputError(
                "tolerance takes the place of first, particles and replicas. Give it or them."
            )
        plan = None if tolerance else _plan(first, particles, replicas)
        source = Simulation(seed) if observations is None else observations
        step = unit * 2.0**-plan.first if plan else None
        due = Outputs.of(source, horizon, output_every, outputs, step)
        problem = pose(model, source, settings, seed, unit, report, due, plan)
        if isinstance(source, Observations):
            _warn(survey(source, min(due.horizon, source.duration)).warnings, group)
    if plan is None:
        goal = Goal(
            tolerance or 0.0, due.horizon, coarsest_level(problem), plan_memory(nodes(group))
        )
        planned = plan_for(problem, goal, group)
        problem, plan = problem.using(planned.integrator), planned.plan
    elif settings.integrator == "auto":
        _warn(integrator_note(problem, plan), group)

    estimator, estimates = _start(problem, plan, group), []
    try:
        for pause in drive(estimator, due, group):
            estimates += [pause.estimate] if pause.estimate else []
    except DivergenceError as error:
        error.result = _collect(estimates, estimator, False) if estimates else None
        raise
    estimator.close()
    result = _collect(estimates, estimator, final_ensemble)
    innovations = result.fields["innovation_ratio"], result.fields["innovation_count"]
    _warn(health_warnings(*innovations, result.notice), group)
    return result


class OnlineFilter:
    """A filter that takes observations as they come, from time `start` on.

    It advances in whole steps of level `first`, and holds back data that do not fill one yet. It
    gives the numbers that `run_filter` would, in memory that does not grow.
    """

    def __init__(
        self,
        model: Model,
        *,
        first: int,
        particles: int | Sequence[int],
        replicas: int | Sequence[int] = 1,
        settings: FilterSettings = _DEFAULTS,
        start: float = 0.0,
        unit: float = 1.0,
        seed: int = 0,
        phi: Phi | None = None,
        components: Sequence[int] | None = None,
        comm: Any = None,
    ) -> None:
        require_positive(unit=unit)
        self._stream, self._comm = Stream(model.obs_dim, start), Comm(comm)
        report = Report(phi, None if components is None else tuple(components))
        with self._comm.agree():
            plan = _plan(first, particles, replicas)
            problem = pose(model, self._stream, settings, seed, unit, report, None, plan)
        if settings.integrator == "auto":
            _warn(integrator_note(problem, plan), self._comm)
        self._estimator = _start(problem, plan, self._comm)
        self._noticed = False
        self._latest: tuple[int, Estimate] | None = None

    def observe(self, time: Any, *, rate: Any = None, dY: Any = None) -> None:
        """Take in the data from the last `time` up to this one: a mean reading, or an increment.

        `time` may be an array, with a row of data for each entry. NaN means not observed.
        """
        stream, estimator = self._stream, self._estimator
        with self._comm.agree():
            if (b := estimator.problem.model.b) is not None and np.size(time):
                b.require_span(stream.start, float(np.max(time)))
            stream.extend(time, rate=rate, dY=dY)
        clock = estimator.clock
        steps = clock.step_at(stream.duration)
        tick = clock.length(steps, clock.level) / estimator.coarsest
        slack = min(float(time_tolerance(stream.start, stream.duration)), tick / 8)
        steps -= clock.offset(steps, clock.level) > stream.duration + slack
        estimator.advance(steps * estimator.coarsest)
        stream.forget(clock.offset(steps - 1, clock.level))

    def estimate(self) -> Estimate:
        """The estimate at the end of the last whole step. Its `time` says when that is."""
        if self._latest is None or self._latest[0] != self._estimator.tick:
            self._latest = self._estimator.tick, checked_estimate(self._estimator, self._comm)
            if self._latest[1].notice and not self._noticed:
                self._noticed = True
                _warn([self._latest[1].notice], self._comm)
        return self._latest[1]

    def close(self) -> None:
        """Release the MPI communicators that the terms use."""
        self._estimator.close()


def run_job(
    job: str | PathLike[str], *, overwrite: bool = False, resume: bool = False, comm: Any = None
) -> None:
    """Run a job file into its result, as `enkbf run` does."""
    from hpc_enkbf import commands
    from hpc_enkbf.run.context import Context

    commands.run(Path(job), Context(Comm(comm), sys.stderr), overwrite, resume)


def _plan(
    first: int | None, particles: int | Sequence[int] | None, replicas: int | Sequence[int] | None
) -> Plan:
    if first is None or particles is None:
        raise InputError(
            "first or particles is missing. Give both, such as first=4, particles=[256, 64], or "
            "else a tolerance."
        )
    sizes, copies = np.atleast_1d(particles), np.atleast_1d(1 if replicas is None else replicas)
    if not (isinstance(first, Integral) and sizes.dtype.kind in "iu" and copies.dtype.kind in "iu"):
        raise InputError(
            f"first, particles and replicas are {first!r}, {particles!r} and {replicas!r}; "
            "expected whole numbers."
        )
    copies = np.repeat(copies, len(sizes)) if len(copies) == 1 else copies
    return Plan(int(first), tuple(sizes.tolist()), tuple(copies.tolist()))


def _start(problem: Problem, plan: Plan, comm: Comm) -> Estimator:
    machines = nodes(comm)
    with comm.agree():
        expected = project(problem, plan, comm.size)
        check_memory(expected.memory, machines)
    _warn(expected.warnings, comm, depth=4)
    return Estimator(problem, plan, comm)


def _warn(messages: Sequence[str], comm: Comm, depth: int = 3) -> None:
    for message in messages if comm.rank == 0 else ():
        warnings.warn(message, stacklevel=depth)


def _collect(estimates: list[Estimate], estimator: Estimator, final_ensemble: bool) -> Result:
    fields = {
        name: np.array([one.fields[name] for one in estimates]) for name in estimates[0].fields
    }
    ensembles = {
        (running.term.level, running.term.replica, level): ensemble.particles
        for running in (estimator.pool.running if final_ensemble else ())
        for level, ensemble in running.ensembles.items()
    }
    problem, source = estimator.problem, estimator.problem.source
    return Result(
        np.array([one.time for one in estimates]),
        fields,
        estimator.plan,
        ensembles,
        problem.integrator,
        source.start + source.recorded.duration if isinstance(source, WithForecast) else None,
        notice=next((one.notice for one in estimates if one.notice), ""),
    )
