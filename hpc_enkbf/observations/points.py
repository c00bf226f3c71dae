"""A table of readings from anywhere, in any order, served one analysis at a time."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.core import Cache, Floats, InputError, Ints
from hpc_enkbf.linalg import canonical, checked_matrix
from hpc_enkbf.observations.instants import Instants, Snapshot, checked_start, require_variances
from hpc_enkbf.observations.source import Closable, time_tolerance
from hpc_enkbf.observations.time_units import numbered
from hpc_enkbf.observations.validate import as_floats, real_array
from hpc_enkbf.space import as_names

PIECE_ROWS = 2**18
"""Rows that are read at a time, and roughly how many are gathered in one pass over the table."""


class Points(Instants, Closable):
    """A table of n readings from anywhere, in any order. All columns but `time` may stay on disk.

    Args:
        time, value: When each was taken and what it read, shaped (n,). NaN is no value.
        variance: That of its error: a number, or (n,).
        coords: Its position, shaped (n, k), or (n,) on a line.
        C: What it measures, as a row of an (n, d) matrix. By default the state, interpolated there.
        start: When the prior holds. By default at the first time.
        field: Without `C`, which of the `state_fields` it reads: a name, or (n,). By default the
            only one.
        window: Gathers a reading with all that follow within this time, into one analysis at their
            mean time. By default only those of one instant.
        time_unit: The model's unit, such as "days", if `time` holds dates. By default None.
        origin, on_close: The data's name in errors, and what `close` calls, by default nothing.
        time_attributes, axes: For readers, and empty by default: the time's CF attributes, and what
            each column of `coords` is, such as "X".

    Example:
        >>> Points([0.0, 0.5, 3.0], [1.2, 0.9, 1.4], 0.1, coords=[2.0, 7.5, 4.0], window=1.0).time
        array([0.25, 3.  ])
    """

    dim = 0

    def __init__(
        self,
        time: Any,
        value: Any,
        variance: Any,
        coords: Any,
        C: Any = None,
        start: float | None = None,
        *,
        field: Any = None,
        window: float | None = None,
        origin: str = "points",
        on_close: Callable[[], None] | None = None,
        time_attributes: dict[str, str] | None = None,
        time_unit: Any = None,
        axes: Sequence[str] = (),
    ) -> None:
        time, start, dated = numbered(time, start, time_unit, origin)
        self.time_attributes, self.axes = time_attributes or dated, tuple(axes)
        self.axis_order: Any = slice(None)
        self.origin, self.on_close = origin, on_close
        times = _times(time, origin)
        self.count = count = len(times)
        columns = {"value": value, "variance": variance, "coords": coords}
        self._columns = [_column(name, one, count, origin) for name, one in columns.items()]
        self._field, self._C = _field(field, count, origin), _rows(C, count, origin)
        self.has_rows = C is not None
        if field is not None and C is not None:
            raise InputError(f"{origin} has both C and field; expected one. Remove the other.")
        if window is not None and not 0 <= window < math.inf:
            raise InputError(f"window is {window}; expected a time of 0 or more.")
        self._order = np.argsort(times, kind="stable")
        times = times[self._order]
        self.start = checked_start(start, float(times[0]), origin)
        self._bounds = _gathered(times, self.start, window or 0.0)
        first, sizes = times[self._bounds[:-1]], np.diff(self._bounds)
        late = np.add.reduceat(times - np.repeat(first, sizes), self._bounds[:-1])
        self.time: Floats = first + late / sizes
        """The times of the analyses."""
        self.largest = int(sizes.max())
        self.duration = float(self.time[-1] - self.start)
        self._batch_of = self._bounds[:-1] // PIECE_ROWS
        self._batches = Cache[tuple[int, Floats, Any]](0, len)

    def offset(self, k: int) -> float:
        return float(self.time[k] - self.start) if k < len(self.time) else math.inf

    def snapshot(self, k: int) -> Snapshot:
        batch = int(self._batch_of[k])
        base, table, fields = self._batches.get(batch, partial(self._gather, batch))
        rows = np.arange(*self._bounds[k : k + 2]) - base
        rows = rows[~np.isnan(table[rows, 0])]
        C = None if self._C is None else self._C[self._order[base + rows]]
        fields = None if fields is None else fields[rows]
        coords = table[rows, 2:][:, self.axis_order]
        return Snapshot(table[rows, 0], table[rows, 1], coords, C, fields)

    def table(self) -> Snapshot:
        """All rows at once and in their own order, those without a value too."""
        table = self._read(slice(0, self.count))
        fields = None if self._field is None else as_names(self._field[:])
        return Snapshot(table[:, 0], table[:, 1], table[:, 2:][:, self.axis_order], self._C, fields)

    def _gather(self, batch: int) -> tuple[int, Floats, Any]:
        """Where a run of analyses starts in order of time, their rows, and their fields."""
        base, stop = self._bounds[np.searchsorted(self._batch_of, [batch, batch + 1])]
        places = np.argsort(self._order[base:stop])
        wanted, tables, fields = self._order[base:stop][places], [], []
        for rows in np.split(wanted, np.flatnonzero(np.diff(wanted // PIECE_ROWS)) + 1):
            span = slice(int(rows[0]), int(rows[-1]) + 1)
            tables.append(self._read(span)[rows - span.start])
            if self._field is not None:
                fields.append(as_names(self._field[span])[rows - span.start])
        back = np.argsort(places)
        return int(base), np.vstack(tables)[back], np.concatenate(fields)[back] if fields else None

    def _read(self, span: slice) -> Floats:
        try:
            table = np.column_stack([as_floats(column[span]) for column in self._columns])
        except (OSError, RuntimeError, ValueError) as error:
            raise InputError(
                f"{self.origin}: cannot read rows {span.start} to {span.stop - 1} ({error}). The "
                "file is damaged, cut short or closed; restore it and run again."
            ) from error
        value, coords = table[:, 0], table[:, 2:]
        require_variances(table[:, 1], value, span.start, self.origin)
        for k in np.flatnonzero(np.isinf(value))[:1]:
            raise InputError(
                f"{self.origin}: value[{span.start + k}] is {value[k]}; expected a finite number, "
                "or NaN for no reading."
            )
        for k in np.flatnonzero(~np.isfinite(coords).all(axis=1) & ~np.isnan(value))[:1]:
            raise InputError(
                f"{self.origin}: coords[{span.start + k}] is {coords[k]}; expected a finite "
                "position, not NaN. Correct it, or remove that reading."
            )
        return table


def _times(time: Any, origin: str) -> Floats:
    time = real_array(time, f"{origin}: time")
    if len(time.shape) != 1 or not time.shape[0]:
        raise InputError(f"{origin}: time has shape {time.shape}; expected one for each reading.")
    times = as_floats(time[:])
    for k in np.flatnonzero(~np.isfinite(times))[:1]:
        raise InputError(f"{origin}: time[{k}] is {times[k]}; expected a finite number.")
    return times


def _column(name: str, values: Any, count: int, origin: str) -> Any:
    column = real_array(values, f"{origin}: {name}")
    shape = tuple(column.shape)
    if name == "variance" and not shape:
        return np.broadcast_to(as_floats(column[()]), count)
    if shape[:1] != (count,) or len(shape) > 1 + (name == "coords"):
        expected = f"({count}, k)" if name == "coords" else f"({count},)"
        raise InputError(f"{origin}: {name} has shape {shape}; expected {expected}, like time.")
    return column


def _field(field: Any, count: int, origin: str) -> Any:
    if field is None:
        return None
    labels = field if hasattr(field, "dtype") else np.asarray(field)
    if not labels.shape:
        return np.broadcast_to(labels[()], count)
    if tuple(labels.shape) != (count,):
        raise InputError(
            f"{origin}: field has shape {labels.shape}; expected ({count},), like time."
        )
    return labels


def _rows(C: Any, count: int, origin: str) -> csr_array | None:
    if C is None:
        return None
    matrix = checked_matrix(f"{origin}: C", C)
    if callable(matrix) or matrix.ndim != 2 or matrix.shape[0] != count:
        raise InputError(
            f"{origin}: C has shape {matrix.shape}; expected a sparse or dense matrix with a row "
            f"for each of the {count} readings."
        )
    return canonical(matrix)


def _gathered(times: Floats, start: float, window: float) -> Ints:
    """Where each analysis begins among sorted times, and where the last ends."""
    reach = times + window + time_tolerance(start, times - start)
    following, bounds = np.searchsorted(times, reach, side="right"), [0]
    while bounds[-1] < len(times):
        bounds.append(int(following[bounds[-1]]))
    return np.array(bounds)
