"""The Kalman–Bucy filter of a linear model, computed without an ensemble."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import aslinearoperator

from hpc_enkbf.core import DivergenceError, Floats, InputError
from hpc_enkbf.core.time_axis import axis_of
from hpc_enkbf.linalg import diagonal, row_norms
from hpc_enkbf.methods.exact.blocks import DENSE_LIMIT, BlockFilter
from hpc_enkbf.methods.exact.fourier import FourierFilter
from hpc_enkbf.methods.exact.own_times import OwnTimes
from hpc_enkbf.methods.exact.riccati import Riccati, Scheme
from hpc_enkbf.methods.report import Report
from hpc_enkbf.models import Model, StabilityCheck
from hpc_enkbf.models.forcing import on_time_axis
from hpc_enkbf.models.hierarchy import require_one_model
from hpc_enkbf.observations import Instants, Source, time_tolerance
from hpc_enkbf.observations.forecast import longest_blind, until
from hpc_enkbf.observations.matching import matched
from hpc_enkbf.observations.whitening.readings import Network, Readings
from hpc_enkbf.observations.whitening.steps import StepData, require_sensors, step_data
from hpc_enkbf.schedule import Clock, Outputs, require_positive

Solver: TypeAlias = BlockFilter | FourierFilter

_SCHEMES: dict[str, Scheme] = {"euler": Riccati.euler, "continuous": Riccati.continuous}
_METHODS: dict[str, Callable[[Model], Solver]] = {
    "blocks": BlockFilter.detect,
    "fourier": FourierFilter,
    "dense": BlockFilter.dense,
}

# Blocks up to this size are so cheap that "auto" looks no further.
_SMALL_BLOCK = 32
_BATCH_VALUES = 2**19
_BATCH_STEPS = 1024
_NO_DATA = np.empty(0)


@dataclass(frozen=True, eq=False)
class ExactSolution:
    """The filter at K output times, of which the first is the initial time."""

    time: Floats  # (K,), absolute
    mean: Floats  # (K, d)
    variance: Floats  # (K, d)
    log_likelihood: Floats  # (K,), of all the data up to each time
    method: str  # "dense", "blocks" or "fourier"
    scheme: str = "euler"  # or "continuous"
    smoothed_mean: Floats | None = None  # (K, d), with a lag
    smoothed_variance: Floats | None = None


def exact_filter(
    model: Model,
    source: Source,
    *,
    horizon: float | None = None,
    output_every: float | None = None,
    outputs: Any = None,
    level: int = 8,
    unit: float = 1.0,
    method: str = "auto",
    scheme: str = "auto",
    lag: Any = None,
) -> ExactSolution:
    """The Kalman–Bucy filter of a linear model, with no ensemble and on this process alone.

    Args:
        model, source: A `Model` with the matrix `A`; and `Observations`, `Points` or a twin.
        horizon, output_every, outputs: As in `run_filter`. By default the data's start and end.
        level, unit: Steps are at most unit · 2^-level long. By default 8 and 1.
        method: "dense", "blocks", "fourier", or by default "auto", for one that fits the model.
        scheme: "continuous" is exact for data that are constant within each step. "euler" is the
            limit of the vanilla Euler EnKBF as the ensemble grows. The default, "auto", is the
            latter for continuous data where its step is sound.
        lag: Also smooth each output with the data up to the last output within this much later
            time, or `math.inf`. With dated data it may be a duration.

    Returns:
        An object with `time` and the cumulative `log_likelihood`, shaped (K,); `mean` and
        `variance`, shaped (K, d); and the `method` and `scheme` that were used. With a `lag` it
        also has `smoothed_mean` and `smoothed_variance`.
    """
    require_one_model(model, "exact_filter")
    _require_choice("method", method, ["auto", *_METHODS])
    _require_choice("scheme", scheme, ["auto", *_SCHEMES])
    require_positive(unit=unit)
    source, model = matched(source, model), on_time_axis(model, axis_of(source))
    due = Outputs.of(source, horizon, output_every, outputs)
    lag = Report(lag=lag).on(axis_of(source)).lag
    if model.A is None or model.observe is not None:
        raise InputError(
            "exact filter: the model has a nonlinear drift, a step or observe; expected A and C. "
            "Use a large ensemble as the reference instead."
        )
    if model.b is not None:
        model.b.require_span(due.start, due.start + due.horizon)
    if isinstance(source, Instants):
        scheme = "continuous" if scheme == "auto" else scheme
        model = model if source.dim else model.without_sensors()
        if scheme == "continuous" and not model.depends_on_time:  # One step to each event will do.
            level, unit = 0, 2 * due.horizon or 1.0
    require_sensors(source, model)
    clock = Clock(level, unit * 2.0**-level, due)
    run = partial(_solve, model, until(source, due.horizon), due, clock, lag, method)
    if scheme != "auto":
        return run(scheme)
    if _euler_is_sound(model, source, due.horizon, clock.longest):
        with suppress(DivergenceError):
            return run("euler")
    return run("continuous")


def _euler_is_sound(model: Model, source: Source, horizon: float, dt: float) -> bool:
    """Whether the step resolves the drift, and the gain that the prior or the noise gives."""
    blind = cache(partial(longest_blind, until(source, horizon), horizon))
    prior, noise = (row_norms(F, model.H).max() for F in (model.P0_sqrt, model.R1_sqrt))
    gain = max(prior**2, noise, noise**2 * blind())
    if not dt * gain <= 1:
        return False
    return not StabilityCheck(model, source.start, horizon, blind).flaw("euler", dt, dt)


class ExactRun:
    """The filter as it moves through the steps of a clock."""

    def __init__(
        self, model: Model, source: Source, horizon: float, clock: Clock, method: str, scheme: str
    ) -> None:
        if model.bounds:
            raise InputError(
                "The exact filter is Gaussian, and so cannot take bounds. Remove them, or run an "
                "ensemble."
            )
        self._model, self._source, self._clock, self._scheme = model, source, clock, scheme
        self.method, self.solver = _choose(model, source, horizon, method)
        self._network, self.steps = Network(model), 0
        self.totals = np.zeros((1, 4))
        """The log-likelihood; snapshots taken; readings used, and outside the domain."""
        if isinstance(source, Instants):
            self.solver.blind()
        self.ahead: OwnTimes | None = None
        if isinstance(source, Instants) and source.cycle:
            self.ahead = OwnTimes(model, source, self._move, _analyse)

    def advance(self, stop: int) -> None:
        """Go on to this step of the clock, and take in any snapshot there."""
        source, clock = self._source, self._clock
        with np.errstate(over="ignore", invalid="ignore"):
            while isinstance(source, Instants):
                offset = source.offset(k := int(self.totals[0, 1]))
                if not clock.reaches(offset) or clock.step_at(offset) > stop:
                    break
                self._step_to(clock.step_at(offset))
                if self.ahead:
                    log_likelihood, readings = self.ahead.finish(k, self.solver)
                else:
                    readings = self._network.readings(source.snapshot(k))
                    log_likelihood = _analyse(self.solver, readings)
                self.totals[0] += log_likelihood, 1, readings.count, readings.outside
            self._step_to(stop)

    def reserve(self, count: int, room: int) -> None:
        """Have `count` slots for earlier states, and expect up to `room`."""
        for stack in self._stacks():
            stack.past.reserve(count, room)

    def keep(self, slot: int) -> None:
        """Copy the present state into one."""
        for stack in self._stacks():
            stack.past.keep(slot, stack.m, stack.P)

    def moments(self, slot: int | None = None) -> tuple[Floats, Floats]:
        """The mean and the variance now, or those of a slot."""
        with np.errstate(over="ignore", invalid="ignore"):
            mean, variance = self.solver.moments(slot)
        if _is_plausible(mean, variance):
            return mean, variance if slot is None else np.maximum(variance, 0)
        if slot is not None and self._scheme == "continuous":
            raise DivergenceError(
                f"A smoothed variance of the exact filter is {variance.min():.3g}, as the data "
                "shrank it by more digits than a number has. Use a narrower P0, or no lag."
            )
        raise self._divergence(self._clock.offset(self.steps, self._clock.level))

    def _stacks(self) -> list[Riccati]:
        return self.solver.stacks + (self.ahead.solver.stacks if self.ahead else [])

    def _step_to(self, stop: int) -> None:
        model, source = self._model, self._source
        for start, dt, y, weighting in _steps(model, source, self._clock, self.steps, stop):
            self.totals[0, 0] += self._move(self.solver, start, dt, y, weighting)
            if self.ahead:
                self.ahead.advance(int(self.totals[0, 1]), start, dt)
            if not math.isfinite(self.totals[0, 0]):
                raise self._divergence(start + dt)
        self.steps = stop

    def _move(
        self, solver: Solver, start: float, dt: float, y: Floats = _NO_DATA, weighting: Any = None
    ) -> float:
        t = self._source.start + start + (0.0 if self._scheme == "euler" else dt / 2)
        b = None if self._model.b is None else self._model.b(t)
        return solver.advance(_SCHEMES[self._scheme], y, weighting, b, dt)

    def _divergence(self, offset: float) -> DivergenceError:
        where = f"at level {self._clock.level} by time {self._source.start + offset:.12g}"
        fix = 'Use scheme="continuous", or raise the level.'
        if self._scheme == "continuous":
            fix = "A has a mode that grows without bound, and that the data do not hold."
        return DivergenceError(f"The exact filter diverged {where}. {fix}")


def _solve(
    model: Model,
    source: Source,
    due: Outputs,
    clock: Clock,
    lag: float | None,
    method: str,
    scheme: str,
) -> ExactSolution:
    run = ExactRun(model, source, due.horizon, clock, method, scheme)
    offsets, time = np.array(list(due.since(0.0))).T
    (mean, variance), log_likelihood = np.empty((2, len(time), model.dim)), np.zeros(len(time))
    smoothed = np.empty((2, 0 if lag is None else len(time), model.dim))
    slack = time_tolerance(due.start, offsets) + 1e-9 * offsets
    ends = np.searchsorted(offsets - slack, offsets + (lag or 0.0), "right") - 1
    room = int((ends - np.arange(len(ends))).max())
    for k, offset in enumerate(offsets):
        run.advance(clock.step_at(offset))
        (mean[k], variance[k]), log_likelihood[k] = run.moments(), run.totals[0, 0]
        for earlier in np.flatnonzero(ends == k).tolist() if lag is not None else ():
            smoothed[:, earlier] = run.moments(earlier % room if earlier < k else None)
        if ends[k] > k:
            run.reserve(min(k + 1, room), room)
            run.keep(k % room)
    past = () if lag is None else smoothed
    return ExactSolution(time, mean, variance, log_likelihood, run.method, scheme, *past)


def slot_bytes(model: Model, source: Source, horizon: float) -> int:
    """What each output within a lag takes."""
    stacks = _choose(model, source, horizon, "auto")[1].stacks
    return sum(stack.past.slot_bytes for stack in stacks) * (
        2 if getattr(source, "cycle", 0) else 1
    )


def _analyse(solver: Solver, readings: Readings) -> float:
    """Take in a snapshot, and return its log-likelihood."""
    whitener: Any = diagonal(readings.scale)
    whitener = whitener if readings.mixer is None else readings.mixer @ whitener
    y = whitener @ readings.values
    H = (aslinearoperator(whitener) if callable(readings.C) else whitener) @ readings.C
    return solver.analyse(H, y) + readings.log_norm - float(y @ y) / 2


def _steps(
    model: Model, source: Source, clock: Clock, first: int, stop: int
) -> Iterator[tuple[float, float, Floats, csr_array | None]]:
    """Each step's offset, length, whitened data and weighting."""
    batch = min(max(1, _BATCH_VALUES // max(1, model.obs_dim)), _BATCH_STEPS)
    for top in range(first, stop, batch):
        for stretch in clock.stretches(clock.level, top, min(top + batch, stop)):
            data, dt = StepData(np.zeros((stretch.count, source.dim))), stretch.dt
            if not isinstance(source, Instants):
                data = step_data(model, source, *stretch)
            for i, y in enumerate(data.y):
                yield stretch.origin + (stretch.first + i) * dt, dt, y, data.weighting(i)


def _choose(model: Model, source: Source, horizon: float, method: str) -> tuple[str, Solver]:
    """Set up the method asked for or, for "auto", the cheapest that fits."""
    if getattr(source, "cycle", 0) and method not in ("auto", "dense"):
        raise InputError(f'exact filter: method="{method}" cannot take a cycle. Use "dense".')
    if method == "auto" and not source.dim:  # The rows of C of points can join any states.
        method = "dense"
    if method != "auto":
        candidates = [(method, _METHODS[method])]
    else:
        candidates = [("blocks", partial(BlockFilter.detect, largest=_SMALL_BLOCK))]
        if model.dim > DENSE_LIMIT or not _has_gaps(source, horizon):
            candidates.append(("fourier", FourierFilter))
        candidates += [("blocks", BlockFilter.detect), ("dense", BlockFilter.dense)]

    reasons = {}
    for name, build in candidates:
        try:
            solver = build(model)
        except InputError as misfit:
            reasons[name] = f"{name}: {misfit}"
            continue
        one_block = method == "auto" and isinstance(solver, BlockFilter) and solver.is_one_block
        return "dense" if one_block else name, solver
    fix = "a smaller model, or a large ensemble" if method == "auto" else 'method="auto"'
    raise InputError(
        f'exact filter: method="{method}" does not fit this model '
        f"({'; '.join(reasons.values())}). Use {fix}."
    )


def _has_gaps(source: Source, horizon: float) -> bool:
    """Whether some sensors are missing while others are not."""
    if isinstance(source, Instants):
        return True
    missing = (np.isnan(dY) for _, dY in source.pieces(0.0, horizon))
    return any((rows.any(axis=1) != rows.all(axis=1)).any() for rows in missing)


def _require_choice(name: str, value: str, choices: list[str]) -> None:
    if value not in choices:
        raise InputError(f"{name} is {value!r}, expected one of {choices}. Choose one of those.")


def _is_plausible(mean: Floats, variance: Floats) -> bool:
    """An unstable step can drive a variance negative long before anything overflows."""
    finite = np.isfinite(mean).all() and np.isfinite(variance).all()
    return bool(finite and variance.min() >= -1e-6 * variance.max())
