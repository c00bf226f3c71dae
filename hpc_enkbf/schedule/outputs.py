"""The times at which estimates are due."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpc_enkbf.core import Floats, InputError
from hpc_enkbf.core.time_axis import as_duration, axis_of, on_axis
from hpc_enkbf.observations import Instants, Source, as_floats, real_array, time_tolerance


def require_positive(**values: float | None) -> None:
    """Refuse any that is given, and is not a positive number."""
    for name, value in values.items():
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"{name} is {value}; expected a positive, finite number.")


@dataclass(frozen=True, eq=False)
class Outputs:
    """The start, the horizon, and between them multiples of `every` or the `listed` times.

    `start` and `listed` are in the observations' own time. All else is an offset from `start`.
    """

    start: float
    horizon: float
    every: float | None = None
    listed: Floats | None = None  # up to and including the horizon
    data_end: float = math.inf
    snapshots: Floats | None = None  # the offsets of those up to the horizon, if the data are such
    moments: Floats | None = None  # further offsets at which those want a step to end

    @classmethod
    def of(
        cls,
        source: Any,
        horizon: float | None,
        every: float | None,
        times: Any = None,
        whole_steps_of: float | None = None,
    ) -> "Outputs":
        """From a run's data and arguments. `times` is a list, or "data" for every interval's end.

        The default horizon is the last of `times`, or else the end of the data. With
        `whole_steps_of`, the latter is rounded down to a multiple of that.
        """
        axis = axis_of(source)
        horizon = as_duration(horizon, axis, "horizon")
        every = as_duration(every, axis, "output_every")
        due = cls._asked(source, horizon, every, on_axis(times, axis, "outputs"), whole_steps_of)
        if not isinstance(source, Instants):
            return due
        if blur := getattr(source, "resolution", 0.0):
            due = due._meeting(source.offsets(due.horizon + blur), blur)
        return replace(
            due, snapshots=source.offsets(due.horizon), moments=source.moments(due.horizon)
        )

    def _meeting(self, snapshots: Floats, blur: float) -> "Outputs":
        """With each output moved on to a snapshot that single precision has put just after it."""
        due = np.array([offset for offset, _ in self.since(0.0)])
        nearest = np.searchsorted((due[1:] + due[:-1]) / 2, snapshots)
        late = snapshots - due[nearest]
        moved = (late > self.slack(snapshots)) & (late <= blur) & (nearest > 0)
        moved[1:] &= snapshots[:-1] < due[nearest[1:]] - late[1:]  # unless another is nearer
        if not moved.any():
            return self
        due[nearest[moved]] = snapshots[moved]
        return replace(self, horizon=float(due[-1]), every=None, listed=self.start + due[1:])

    @classmethod
    def _asked(
        cls,
        source: Any,
        horizon: float | None,
        every: float | None,
        times: Any,
        whole_steps_of: float | None,
    ) -> "Outputs":
        require_positive(horizon=horizon, output_every=every)
        blur = getattr(source, "resolution", 0.0)
        if horizon is not None and 0 < horizon - source.duration <= blur:
            horizon = source.duration
        if isinstance(source, Instants):
            whole_steps_of = None
            if math.isinf(source.duration) and isinstance(times, str) and times == "data":
                every, times = every or getattr(source, "every", None), times if every else None
            unlisted = times is None or isinstance(times, str)
            if horizon is None and source.duration == 0 and unlisted:
                return cls(source.start, 0.0, None, np.empty(0), 0.0)  # one analysis, and no step
        if times is not None and every is not None:
            raise InputError("Both outputs and output_every are given; expected one. Remove one.")
        if times is not None:
            return cls._at(source, horizon, times)
        if horizon is None:
            if math.isinf(source.duration):
                raise InputError("horizon is missing, and simulated data have no end. Give one.")
            span = source.duration + blur
            steps = math.floor((span) / (whole_steps_of or math.inf) * (1 + 1e-10))
            horizon = steps * (whole_steps_of or 0.0) or source.duration
            horizon = min(horizon, source.duration) if blur else horizon
        if every is not None and horizon / every > 2**40:
            raise InputError(
                f"horizon is {horizon}, which is over 2^40 times output_every; expected far fewer "
                "outputs. Shorten the horizon, or raise output_every."
            )
        return cls(source.start, float(horizon), float(every or horizon), None, source.duration)

    @classmethod
    def _at(cls, source: Source, horizon: float | None, times: Any) -> "Outputs":
        start, of_data = source.start, isinstance(times, str)
        listed = _interval_ends(source, times) if of_data else _increasing(times, start)
        listed = listed[listed - start > time_tolerance(start, 0.0)]
        if horizon is None and not len(listed):
            raise InputError(f"outputs has no time after the start, {start:.12g}. Add one.")
        horizon = float(horizon or listed[-1] - start)
        slack = cls(start, horizon).slack(horizon)
        if not of_data and len(listed) and listed[-1] - start > horizon + slack:
            raise InputError(
                f"outputs has the time {listed[-1]:.12g}, but the horizon ends the run at "
                f"{start + horizon:.12g}. Remove that time, or leave the horizon out."
            )
        last = listed[np.abs(listed - start - horizon) <= slack][:1]
        before = listed[listed - start < horizon - slack]
        listed = np.append(before, last if len(last) else start + horizon)
        return cls(start, horizon, None, listed, source.duration)

    def slack(self, offset: Any) -> Any:
        """How far apart two offsets may be, and still be one time."""
        return time_tolerance(self.start, offset) + 1e-9 * offset

    def last_offset(self, offset: float) -> float:
        """How far a step that is meant to end at `offset` may run, for the data's sake."""
        end = self.data_end + float(time_tolerance(self.start, offset))
        return end if offset <= end and self.snapshots is None else math.inf

    @property
    def has_forecast(self) -> bool:
        """Whether the horizon is past the data."""
        return bool(self.horizon - self.data_end > self.slack(self.horizon))

    @property
    def count(self) -> int:
        """How many outputs follow the one at the start."""
        if self.listed is not None:
            return len(self.listed)
        return max(1, math.ceil((self.horizon - self.slack(self.horizon)) / self._every))

    @property
    def _every(self) -> float:
        return self.every or self.horizon

    def since(self, offset: float) -> Iterator[tuple[float, float]]:
        """The offset and the time of each output from `offset` on."""
        offset -= self.slack(offset)
        if self.listed is not None:
            times = np.append(self.start, self.listed)
            yield from ((t - self.start, t) for t in times[times - self.start >= offset].tolist())
            return
        for k in range(math.ceil(max(0.0, offset) / self._every), self.count):
            yield k * self._every, self.start + k * self._every
        yield self.horizon, self.start + self.horizon

    def gaps(self, offset: float) -> Iterator[tuple[float, int]]:
        """Runs of equal gaps after `offset`: where each ends, and how many it has."""
        stops = np.concatenate(
            [() if one is None else one for one in (self.snapshots, self.moments)]
        )
        if len(stops):
            due = [own for own, _ in self.since(offset)]
            events = np.sort(np.concatenate([[offset], due, stops[stops > offset]]))
            apart = np.diff(events) > self.slack(events[1:])
            yield from ((end, 1) for end in events[1:][apart].tolist())
            return
        offset += self.slack(offset)
        if self.listed is not None:
            ends = self.listed - self.start
            yield from ((end, 1) for end in ends[ends > offset].tolist())
            return
        following, last = math.floor(offset / self._every) + 1, self.count - 1
        if following <= last:
            yield following * self._every, 1
        if following < last:
            yield last * self._every, last - following
        if offset < self.horizon:
            yield self.horizon, 1


def _interval_ends(source: Source, word: str) -> Floats:
    if word != "data":
        raise InputError(f'outputs is "{word}"; expected "data" or a list of times.')
    if math.isinf(source.duration):
        raise InputError(
            'outputs = "data" needs recorded data, and these are simulated. Use output_every.'
        )
    if (edges := getattr(source, "time", None)) is not None:
        return np.array(edges)
    pieces = source.pieces(0.0, source.duration)
    return source.start + np.concatenate([edges[1:] for edges, _ in pieces])


def _increasing(times: Any, start: float) -> Floats:
    listed = as_floats(real_array(times, "outputs"))
    if listed.ndim != 1 or not np.isfinite(listed).all():
        raise InputError('outputs is not a flat list of finite times. Give one, or "data".')
    if (wrong := np.flatnonzero(np.diff(listed) <= 2e-9 * (listed[1:] - start))).size:
        raise InputError(
            f"outputs has {listed[wrong[0] + 1]:.12g} after {listed[wrong[0]]:.12g}; expected "
            "times that increase. Sort them, and remove repeats."
        )
    if len(listed) and listed[0] < start - time_tolerance(start, 0.0):
        raise InputError(
            f"outputs has the time {listed[0]:.12g}, before the data start at {start:.12g}. "
            "Outputs are in the observations' own time, so add the start to offsets."
        )
    return listed
