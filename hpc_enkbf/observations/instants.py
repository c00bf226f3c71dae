"""What the filter needs from any supplier of readings at instants."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import count, takewhile
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.core import Flags, Floats, InputError
from hpc_enkbf.observations.source import time_tolerance


class Snapshot(NamedTuple):
    """The readings of one analysis, with NaN for an absent one.

    Those of the model's own sensors have no `coords`, and no `variance` unless it replaces R2.
    """

    values: Floats
    variance: Floats | None = None
    coords: Floats | None = None
    C: csr_array | None = None
    fields: Any = None


def rows_of(table: Snapshot, rows: Any) -> Snapshot:
    """Those `rows` of it, which rise."""
    if len(rows) == len(table.values):
        return table
    return Snapshot._make(None if part is None else part[rows] for part in table)


class Instants(ABC):
    """Snapshots, numbered from 0 in order of time. `dim` is 0 if they bring their own positions."""

    dim: int
    start: float
    duration: float
    cycle = 0.0
    """If not 0, a snapshot's readings were taken at their own times, up to this long before it."""

    @property
    def crowded(self) -> bool:
        """Whether some cycle has so many times that the forecast is interpolated to them."""
        return False

    @abstractmethod
    def offset(self, k: int) -> float:
        """The time from `start` to snapshot k, or infinity if there is none."""

    def offsets(self, until: float) -> Floats:
        """Those of all snapshots up to this offset."""
        last = float(until + time_tolerance(self.start, until) + 1e-9 * until)
        return np.fromiter(takewhile(last.__ge__, map(self.offset, count())), np.float64)

    @abstractmethod
    def snapshot(self, k: int) -> Snapshot:
        """Asking again gives the same readings, and callers do not write to them."""

    def times_at(self, k: int) -> Floats:
        """When each reading of snapshot `k` was taken."""
        return np.full(len(self.snapshot(k).values), self.start + self.offset(k))

    def moments(self, until: float) -> Floats:
        """The offsets before `until` at which a `cycle` wants a step to end, analyses aside."""
        return np.empty(0)

    def withheld_at(self, k: int) -> tuple[Snapshot, Floats, Flags] | None:
        """Readings that go with snapshot `k` but are not in it. See `Points`."""
        return None

    def pieces(self, t0: float, t1: float) -> Iterator[tuple[Floats, Floats]]:
        """Snapshots make no path."""
        raise InputError("These observations are readings at instants, and have no increments.")


def checked_start(start: Any, first: float, origin: str, resolution: float = 0.0) -> float:
    """When the prior holds: at `start`, or by default at the `first` reading."""
    if start is None:
        return first
    if np.ndim(start) or np.asarray(start).dtype.kind not in "iuf" or not np.isfinite(start):
        raise InputError(
            f"{origin}: start is {start!r}; expected a finite time, as a number or a date."
        )
    if first < start - time_tolerance(start, 0.0) - resolution:
        raise InputError(
            f"{origin}: a reading at time {first:.12g} is before start = {start:.12g}, when the "
            "prior holds. Remove the earlier readings, or move start back."
        )
    return min(float(start), first)


def require_variances(variance: Floats, values: Floats, first: int, origin: str) -> None:
    """Refuse a reading without a positive, finite error. Rows count from `first`."""
    wrong = ~((variance > 0) & (variance < np.inf)) & ~np.isnan(values)
    if wrong.any():
        place = np.argwhere(wrong)[0]
        index = ", ".join(map(str, [first + place[0], *place[1:]]))
        raise InputError(
            f"{origin}: the variance of reading [{index}] is {variance[*place]:g}; expected a "
            "positive, finite number. Correct it, or write NaN as that reading's value."
        )
