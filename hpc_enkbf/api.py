"""Run the filter from Python: over a whole record, online, or from a job file.

`comm` is an mpi4py communicator. Without one, the filter runs in this process and starts no MPI.
With one, every call is collective: all ranks pass the same arguments and get the same estimates.
"""

import math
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
from hpc_enkbf.filter.settings import FilterSettings
from hpc_enkbf.filter.twin import Twin
from hpc_enkbf.model import Model
from hpc_enkbf.multilevel import (
    Estimate,
    Estimator,
    Goal,
    Plan,
    Problem,
    Report,
    forecast,
    plan_for,
)
from hpc_enkbf.observations import Observations, Source, time_tolerance
from hpc_enkbf.observations.stream import Stream
from hpc_enkbf.observations.survey import survey
from hpc_enkbf.parallel import Comm, nodes
from hpc_enkbf.run.driver import checked_estimate, drive
from hpc_enkbf.run.health import health_warnings
from hpc_enkbf.run.preflight import check_memory, plan_memory
from hpc_enkbf.run.schedule import Schedule, coarsest_level, whole_record

Phi = Callable[[Floats], Floats]
_DEFAULTS = FilterSettings()


@dataclass(frozen=True, eq=False, repr=False)
class Result(Estimate):
    """The estimates at K output times: every array has time as its first axis.

    `fields` has every dataset of a result file. `ensembles` has this rank's final particles, shaped
    (d, n), by (term's level, replica, ensemble's level), if they were asked for.
    """

    time: Floats  # type: ignore[assignment]
    plan: Plan
    ensembles: dict[tuple[int, int, int], Floats]

    def __repr__(self) -> str:
        return f"Result({len(self.time)} outputs of {self.mean.shape[1]} states, {self.plan})"


def run_filter(
    model: Model,
    observations: Source | None = None,
    *,
    horizon: float | None = None,
    output_every: float | None = None,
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
        _require_positive(
            unit=unit, horizon=horizon, output_every=output_every, tolerance=tolerance
        )
        source = Twin(model, seed, unit) if observations is None else observations
        if not hasattr(source, "pieces"):
            raise InputError(
                f"observations is a {type(source).__name__}. Wrap arrays in Observations(time, "
                "rate=...), or open a file with read_observations(path)."
            )
        problem = Problem(model, source, settings, seed, unit, report)
        problem.check()
        if horizon is None and math.isinf(source.duration):
            raise InputError("horizon is missing, and simulated data have no end. Give one.")
        horizon = horizon or whole_record(source.duration, output_every, unit, first)
        if isinstance(source, Observations):
            _warn(survey(source, horizon).warnings, group)
        every = output_every or horizon
        if tolerance is not None and any(one is not None for one in (first, particles, replicas)):
            raise InputError(
                "tolerance takes the place of first, particles and replicas. Give it or them."
            )
        lowest = 0 if tolerance is None else coarsest_level(horizon, every, unit)
    if tolerance is not None:
        goal = Goal(tolerance, horizon, lowest, plan_memory(nodes(group)))
        plan = plan_for(problem, goal, group).plan
    else:
        plan = _plan(first, particles, replicas)
    schedule = Schedule.on_grid(horizon, every, unit, plan.first)

    estimator, estimates = _start(problem, plan, group), []
    try:
        for pause in drive(estimator, schedule, group):
            estimates += [pause.estimate] if pause.estimate else []
    except DivergenceError as error:
        error.result = _collect(estimates, estimator, False) if estimates else None
        raise
    estimator.close()
    result = _collect(estimates, estimator, final_ensemble)
    _warn(
        health_warnings(result.fields["innovation_ratio"], result.fields["innovation_count"]), group
    )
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
        _require_positive(unit=unit)
        self._stream, self._comm = Stream(model.obs_dim, start), Comm(comm)
        report = Report(phi, None if components is None else tuple(components))
        problem = Problem(model, self._stream, settings, seed, unit, report)
        with self._comm.agree():
            problem.check()
        self._estimator = _start(problem, _plan(first, particles, replicas), self._comm)
        self._step = problem.dt(first)
        self._latest: tuple[int, Estimate] | None = None

    def observe(self, time: Any, *, rate: Any = None, dY: Any = None) -> None:
        """Take in the data from the last `time` up to this one: a mean reading, or an increment.

        `time` may be an array, with a row of data for each entry. NaN means not observed.
        """
        stream, estimator = self._stream, self._estimator
        with self._comm.agree():
            stream.extend(time, rate=rate, dY=dY)
        slack = min(float(time_tolerance(stream.start, stream.duration)), estimator.tick_length / 8)
        steps = math.floor((stream.duration + slack) / self._step)
        estimator.advance(steps * estimator.coarsest)
        stream.forget((steps - 1) * self._step)

    def estimate(self) -> Estimate:
        """The estimate at the end of the last whole step. Its `time` says when that is."""
        if self._latest is None or self._latest[0] != self._estimator.tick:
            self._latest = self._estimator.tick, checked_estimate(self._estimator, self._comm)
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


def _require_positive(**values: float | None) -> None:
    for name, value in values.items():
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"{name} is {value}; expected a positive, finite number.")


def _start(problem: Problem, plan: Plan, comm: Comm) -> Estimator:
    machines = nodes(comm)
    with comm.agree():
        expected = forecast(problem, plan, comm.size)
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
    return Result(np.array([one.time for one in estimates]), fields, estimator.plan, ensembles)
