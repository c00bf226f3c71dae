"""Observations that arrive while the filter runs."""

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from hpc_enkbf.arrays import Floats
from hpc_enkbf.errors import InputError
from hpc_enkbf.model import Model
from hpc_enkbf.observations.instants import Instants, Snapshot
from hpc_enkbf.observations.matching import matched
from hpc_enkbf.observations.series import Observations
from hpc_enkbf.observations.validate import real_array, with_masks


class SnapshotStream(Instants):
    """Snapshots that come one at a time. It keeps the last two."""

    def __init__(self, dim: int, start: float) -> None:
        self.dim, self.start, self.duration, self.count = dim, float(start), 0.0, 0
        self._kept: dict[int, tuple[float, Snapshot]] = {}

    def add(self, offset: float, snapshot: Snapshot) -> None:
        """Take the next one."""
        self._kept[self.count], self.duration = (offset, snapshot), offset
        self._kept.pop(self.count - 2, None)
        self.count += 1

    def offset(self, k: int) -> float:
        return self._kept[k][0] if k < self.count else np.inf

    def snapshot(self, k: int) -> Snapshot:
        return self._kept[k][1]


class Stream:
    """A `Source` that grows at one end and forgets at the other."""

    def __init__(self, dim: int, start: float) -> None:
        self.dim, self.start, self.duration = dim, float(start), 0.0
        self._end = self.start
        self._pieces: deque[tuple[Floats, Floats]] = deque()

    def extend(self, time: Any, model: Model, *, dY: Any = None, rate: Any = None) -> None:
        """Add the intervals that end at `time`: one, or an array. Bad data change nothing."""
        forms = {"dY": dY, "rate": rate}
        if np.ndim(time) == 0:
            forms = {
                k: v if v is None else np.ma.atleast_1d(with_masks(v))[None]
                for k, v in forms.items()
            }
        time = real_array(np.atleast_1d(time), "time")
        times = np.concatenate([[self._end], time])
        new = Observations(times, **forms, origin=f"observations after time {self._end:.12g}")
        new = matched(new, model) if new.labels.names or new.labels.axes else new
        if new.dim != self.dim:
            raise InputError(
                f"The new data have {new.dim} sensors; expected {self.dim}, one for each row of "
                "C. Give NaN for a sensor that has no reading."
            )
        increments = np.concatenate([piece for _, piece in new.pieces(0.0, new.duration)])
        self._pieces.append((new.time - self.start, increments))
        self._end = float(new.time[-1])
        self.duration = self._end - self.start

    def forget(self, offset: float) -> None:
        """Drop what was added in one call and ended before `offset`."""
        while self._pieces and self._pieces[0][0][-1] < offset:
            self._pieces.popleft()

    def pieces(self, t0: float, t1: float) -> Iterator[tuple[Floats, Floats]]:
        """Yield `(edges, dY)` for the data intervals that overlap the offsets [t0, t1]."""
        for edges, dY in self._pieces:
            first = max(int(np.searchsorted(edges, t0, side="right")) - 1, 0)
            stop = min(int(np.searchsorted(edges, t1, side="left")), len(dY))
            if first < stop:
                yield edges[first : stop + 1], dY[first:stop]
