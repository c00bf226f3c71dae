"""Observations that arrive while the filter runs. Bad data change nothing."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hpc_enkbf.core import Floats, InputError, Reckoning
from hpc_enkbf.core.time_axis import axis_of, holds_dates, on_axis
from hpc_enkbf.estimators import Problem, Request
from hpc_enkbf.methods.parameters.choice import parameters_of
from hpc_enkbf.models import Model
from hpc_enkbf.observations import Instants, Observations, Points, time_tolerance
from hpc_enkbf.observations.instants import Snapshot
from hpc_enkbf.observations.matching import matched
from hpc_enkbf.observations.survey_instants import survey_instants
from hpc_enkbf.observations.time_units import numbered
from hpc_enkbf.observations.validate import real_array, with_masks
from hpc_enkbf.schedule import Clock


def starting(start: Any, unit: Any) -> tuple[float, Reckoning]:
    """A filter's start as a number, and its axis if it is a date."""
    if not holds_dates(start) and unit is None:
        return start, Reckoning("")
    if not holds_dates(start):
        raise InputError(f"time_unit is set, but start is {start!r}; expected a date. Give one.")
    times, _, axis = numbered([start], None, unit, "start")
    return float(times[0]), axis


def batch_of(time: Any, values: dict[str, Any], end: float, model: Model, axis: Reckoning) -> Any:
    """The arguments of `observe` as data after `end`, on `axis` and in the model's order."""
    if isinstance(time, Instants):
        data: Any = time
        if axis.epoch and (own := axis_of(data)).epoch and own != axis:
            if own.unit != axis.unit:
                raise InputError(
                    f'The new data have the time_unit "{own.unit}"; expected that of the filter, '
                    f'"{axis.unit}". Read them with it.'
                )
            data = data.on(axis)
        return matched(data, model) if _labelled(data) else data
    if holds_dates(time) and not axis.epoch:
        raise InputError(
            "time holds dates, but the filter began at a number. Give OnlineFilter a date as its "
            "start, and a time_unit."
        )
    time = on_axis(time, axis, "time")
    if np.ndim(time) == 0:
        time, values = [time], {k: v if k == "variance" else _as_row(v) for k, v in values.items()}
    if values["snapshot"] is None and values["variance"] is None:
        time = np.concatenate([[end], real_array(np.atleast_1d(time), "time")])
        values["origin"] = f"observations after time {end:.12g}"
    data = Observations(time, **values)
    return matched(data, model) if _labelled(data) else data


def _labelled(data: Any) -> bool:
    return bool(isinstance(data, Points) or (data.dim and (data.labels.names or data.labels.axes)))


def _as_row(values: Any) -> Any:
    """The values of one time gain an axis of time. A labelled row stays labelled."""
    if hasattr(values, "to_frame"):
        return values.to_frame().T
    if hasattr(values, "expand_dims"):
        return values.expand_dims("time")
    return None if values is None else np.ma.atleast_1d(with_masks(values))[None]


def stream_for(data: Any, start: float, axis: Reckoning) -> "Stream | SnapshotStream":
    """An empty one, for data of this kind."""
    return (SnapshotStream if isinstance(data, Instants) else Stream)(data.dim, start, axis)


def likely_stream(request: Request, start: float, axis: Reckoning) -> "Stream | SnapshotStream":
    """Before any data, the kind that the arguments point to."""
    settings, sensors = request.settings, request.model.obs_dim
    analysed = settings.gate or settings.inflation == "auto" or settings.analysis != "auto"
    apart = settings.parameters in ("tracked", "regressed")
    analysed = analysed or apart or len(parameters_of(request.model.space, settings))
    instants = analysed or request.report.forecast or not sensors
    return (SnapshotStream if instants else Stream)(sensors, start, axis)


class SnapshotStream(Instants):
    """Snapshots that come in batches. It keeps the last batch, and the time before it."""

    def __init__(self, dim: int, start: float, axis: Reckoning) -> None:
        self.time_attributes = axis.attributes()
        self.dim, self.start, self.duration, self.end = dim, float(start), 0.0, float(start)
        self._first, self._offsets = -1, [0.0]

    def extend(self, data: Any, problem: Problem, clock: Clock) -> Sequence[str]:
        """Add snapshots, and their times to the `clock`. Returns any warnings."""
        if data.cycle and not data.has_start and data.start > self.start:
            data = data.starting(self.start)
        offsets, count = (data.time - self.start).tolist(), self._first + len(self._offsets)
        slack = 1e-9 * self.duration + float(time_tolerance(self.start, self.duration))
        first = data.times_at(0).min(initial=data.time[0]) if data.cycle else data.time[0]
        if first < self.start or (count and first - self.start <= self.duration + slack):
            raise InputError(
                f"A reading at time {first:.12g} is before "
                f"{'the last snapshot' if count else 'start'}, at {self.end:.12g}. Give the data "
                f"in order of time{', and each cycle in one batch' * bool(data.cycle)}."
            )
        if data.cycle:
            problem.method.check_cycle()
        found = survey_instants(data, problem.model, problem.settings.taper, range(len(offsets)))
        reached, self.cycle = self.duration, data.cycle
        for offset in np.sort([*offsets, *data.moments(data.duration) + (data.start - self.start)]):
            if offset > reached + 1e-9 * offset + time_tolerance(self.start, offset):
                clock.extend(reached := float(offset))
        self._data, self._first, self._offsets = data, count - 1, [self.duration, *offsets]
        self.duration, self.end = offsets[-1], self.start + offsets[-1]
        return [text for text in found.warnings if "no reading up to" not in text]

    def steps(self, clock: Clock, ticks: int) -> int:
        """How many steps of the first level the data cover."""
        return clock.steps

    def forget(self, clock: Clock, steps: int) -> None:
        """Drop what a filter that has taken these steps no longer needs."""
        clock.forget()

    def offset(self, k: int) -> float:
        return self._offsets[k - self._first] if k - self._first < len(self._offsets) else np.inf

    def snapshot(self, k: int) -> Snapshot:
        return self._data.snapshot(k - self._first - 1)

    def times_at(self, k: int) -> Floats:
        return self._data.times_at(k - self._first - 1)

    def withheld_at(self, k: int) -> Any:
        return self._data.withheld_at(k - self._first - 1)


class Stream:
    """A `Source` that grows at one end and forgets at the other, with the same methods."""

    def __init__(self, dim: int, start: float, axis: Reckoning) -> None:
        self.time_attributes = axis.attributes()
        self.dim, self.start, self.duration, self.end = dim, float(start), 0.0, float(start)
        self._pieces: deque[tuple[Floats, Floats]] = deque()

    def extend(self, data: Observations, problem: Problem, clock: Clock) -> Sequence[str]:
        increments = np.concatenate([piece for _, piece in data.pieces(0.0, data.duration)])
        self._pieces.append((data.time - self.start, increments))
        self.end = float(data.time[-1])
        self.duration = self.end - self.start
        return ()

    def steps(self, clock: Clock, ticks: int) -> int:
        steps = clock.step_at(self.duration)
        tick = clock.length(steps, clock.level) / ticks
        slack = min(float(time_tolerance(self.start, self.duration)), tick / 8)
        return steps - (clock.offset(steps, clock.level) > self.duration + slack)

    def forget(self, clock: Clock, steps: int) -> None:
        while self._pieces and self._pieces[0][0][-1] < clock.offset(steps - 1, clock.level):
            self._pieces.popleft()

    def pieces(self, t0: float, t1: float) -> Iterator[tuple[Floats, Floats]]:
        for edges, dY in self._pieces:
            first = max(int(np.searchsorted(edges, t0, side="right")) - 1, 0)
            stop = min(int(np.searchsorted(edges, t1, side="left")), len(dY))
            if first < stop:
                yield edges[first : stop + 1], dY[first:stop]
