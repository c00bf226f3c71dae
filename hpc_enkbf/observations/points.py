"""A table of readings from anywhere, in any order, served one analysis at a time."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.core import Cache, Flags, Floats, InputError, Ints, Reckoning
from hpc_enkbf.core.time_axis import as_duration, axis_of, on_axis
from hpc_enkbf.linalg import canonical, checked_matrix
from hpc_enkbf.observations.instants import Instants, Snapshot, checked_start, require_variances
from hpc_enkbf.observations.ordering import Batches, Windows, cycles, sorted_rows
from hpc_enkbf.observations.source import Closable, time_tolerance
from hpc_enkbf.observations.time_units import numbered, resolution_of
from hpc_enkbf.observations.validate import as_floats, real_array
from hpc_enkbf.observations.withheld import Held, checked_flags
from hpc_enkbf.space import as_names

PIECE_ROWS = 2**18
"""Rows that are read at a time, and roughly how many are gathered in one pass over the table."""
FEW_TIMES = 32
"""Steps end at each reading of a cycle that has at most this many distinct times."""


class Points(Instants, Closable):
    """A table of n readings from anywhere, in any order. All columns but `time` may stay on disk.

    Args:
        time, value: When each was taken and what it read, shaped (n,). NaN is no value. A reading
            with no time or no position is skipped, and counted in `skipped`.
        variance: That of its error: a number, or (n,).
        coords: Its position, shaped (n, k), or (n,) on a line.
        C: What it measures, as a row of an (n, d) matrix. By default the state, interpolated there.
        start: When the prior holds, as a number or a date. By default at the first time.
        field: Without `C`, which of the `state_fields` it reads: a name, or (n,). By default the
            only one.
        window: Gathers a reading with all that follow by less than this number or duration, into
            one analysis at their mean time. By default only those of one instant.
        cycle: In place of a `window`, a number or duration. Analyses are then at start + k · cycle,
            of the readings in (t - cycle, t], each compared with the forecast at its own time. A
            cycle with no readings has no analysis. By default there is none.
        withheld: True for each that is to be scored and not used, shaped (n,). By default none.
        time_unit: The model's unit, such as "days", if `time` holds dates. By default None.
        origin, on_close: The data's name in errors, and what `close` calls, by default nothing.
        time_attributes, axes: For readers, and empty by default: the time's CF attributes, and what
            each column of `coords` is, such as "X".
        units, axis_units, positive: Likewise the unit of each field's values (under None without
            fields), that of each column of `coords`, and whether the vertical is "up" or "down".
        notes, skipped, resolution: Likewise warnings, how many readings were left out already, and
            how far single precision may have moved a time.

    Example:
        >>> Points([0.0, 0.5, 3.0], [1.2, 0.9, 1.4], 0.1, coords=[2.0, 7.5, 4.0], window=1.0).time
        array([0.25, 3.  ])
        >>> Points([1.0, 5.5, 7.0], [1.2, 0.9, 1.4], 0.1, [2.0, 7.5, 4.0], start=0, cycle=6).time
        array([ 6., 12.])
    """

    dim = 0
    variable = ""
    """The one that a reader took the values from."""
    ignored_flags: Sequence[str] = ()
    """Those that the file declares, and `keep` leaves out."""

    def __init__(
        self,
        time: Any,
        value: Any,
        variance: Any,
        coords: Any,
        C: Any = None,
        start: Any = None,
        *,
        field: Any = None,
        window: Any = None,
        cycle: Any = None,
        withheld: Any = None,
        origin: str = "points",
        on_close: Callable[[], None] | None = None,
        time_attributes: dict[str, str] | None = None,
        time_unit: Any = None,
        axes: Sequence[str] = (),
        units: Mapping[str | None, str] | None = None,
        axis_units: Sequence[str] = (),
        positive: str = "",
        notes: Sequence[str] = (),
        skipped: int = 0,
        resolution: float = 0.0,
    ) -> None:
        time, start, axis = numbered(time, start, time_unit, origin, time_attributes)
        self.time_attributes, self.axes = axis.attributes(), tuple(axes)
        self.units, self.axis_units, self.positive = dict(units or {}), tuple(axis_units), positive
        self.notes, self.skipped = list(notes), skipped
        self.axis_order: Any = slice(None)
        self._conversions: tuple[tuple[Any, Any], ...] = ()
        self.origin, self.on_close = origin, on_close
        times = _times(time, origin)
        self.count = count = len(times)
        columns = {"value": value, "variance": variance, "coords": coords}
        self._columns = [_column(name, one, count, origin) for name, one in columns.items()]
        self._field, self._C = _field(field, count, origin), _rows(C, count, origin)
        self.has_rows = C is not None
        if field is not None and C is not None:
            raise InputError(f"{origin} has both C and field; expected one. Remove the other.")
        self.cycle = _cycle(cycle, window, axis, origin)
        self.has_start = start is not None
        window = as_duration(0.0 if window is None else window, axis, "window")
        if not 0 <= window < math.inf:
            raise InputError(f"window is {window}; expected a time of 0 or more.")
        self._skip_unplaced(times)
        self._withheld = checked_flags(withheld, count, origin)
        self._set_aside(times)
        self._order, self._times = sorted_rows(times, PIECE_ROWS)
        self.resolution = resolution or resolution_of(time, self._times)
        self.start = checked_start(start, float(self._times[0]), origin, self.resolution)
        self._gather(Windows(float(window)))

    def _skip_unplaced(self, times: Floats) -> None:
        """Take the time from each reading that has no position, and count those with none."""
        lost = []
        for top in range(0, self.count, PIECE_ROWS):
            span = slice(top, min(top + PIECE_ROWS, self.count))
            unplaced = np.isnan(self._numbers(span, self._columns[2:])).any(axis=1)
            if (rows := np.flatnonzero(unplaced | np.isnan(times[span]))).size:
                lost.append(top + rows[~np.isnan(self._numbers(span, self._columns[:1])[rows, 0])])
        self._lost = rows = np.concatenate([np.empty(0, np.int64), *lost])
        times[rows] = np.nan
        if np.isnan(times).all():
            raise InputError(
                f"{self.origin}: no reading has both a time and a position; expected finite time "
                "and coords, not NaN. Check which columns hold them."
            )
        if len(rows):
            self.skipped += len(rows)
            self.notes.append(
                f"{len(rows):,} of the readings in {self.origin} have no time or no position, and "
                f"are skipped: rows {', '.join(map(str, rows[:5]))}{', ...' * (len(rows) > 5)}, "
                "counted from 0."
            )

    def _set_aside(self, times: Floats) -> None:
        """Take the time from those that are withheld, so that the others alone set the analyses."""
        rows = np.empty(0, np.int64)
        if (flags := self._withheld) is not None:
            rows = np.flatnonzero(flags & ~np.isnan(times))
            rows = rows[np.argsort(times[rows], kind="stable")]
        self._aside = rows, times[rows]
        if len(rows) and len(rows) < np.count_nonzero(~np.isnan(times)):
            times[rows] = np.nan

    def _gather(self, windows: Windows) -> None:
        self.windows, times = windows, self._times
        self._bounds, self.time = self._in_cycles() if self.cycle else self._in_windows()
        """Where each analysis begins among the sorted rows, and its time."""
        first, sizes = times[self._bounds[:-1]], np.diff(self._bounds)
        self.largest = int(sizes.max())
        self.duration = float(self.time[-1] - self.start)
        self._large = large = sizes > PIECE_ROWS // 4  # Each is a batch, and is not kept.
        opens = (np.diff(self._bounds[:-1] // PIECE_ROWS, prepend=-1) > 0) | large
        opens[1:] |= large[:-1]
        self._batch_of = np.cumsum(opens) - 1
        self._edges = np.append(self._bounds[:-1][opens], len(times))
        self._batches = Batches(self._order, self._edges, PIECE_ROWS)
        self._cache = Cache[tuple[Floats, Any]](0, len)
        self._slack = self.resolution + float(time_tolerance(self.start, self.duration))
        ends = times[self._bounds[1:] - 1] + self._slack
        ends = np.maximum(ends, first + windows.length - 2 * self._slack)
        ends = self.time + self._slack if self.cycle else ends
        self._held = None if self._withheld is None else Held(*self._aside, ends, PIECE_ROWS)

    def _in_windows(self) -> tuple[Ints, Floats]:
        bounds = self.windows.bounds(self._times, self.start, self.resolution)
        first, sizes = self._times[bounds[:-1]], np.diff(bounds)
        late = np.repeat(first, sizes)
        late = np.add.reduceat(np.subtract(self._times, late, out=late), bounds[:-1])
        return bounds, first + late / sizes

    def _in_cycles(self) -> tuple[Ints, Floats]:
        span = float(self._times[-1] - self.start)
        if self.cycle < (least := 100 * float(time_tolerance(self.start, span)) + 1e-7 * span):
            raise InputError(
                f"{self.origin}: cycle is {self.cycle:g}; expected at least {least:.2g}, for times "
                f"up to {self._times[-1]:.12g}. Check its unit, or move start nearer."
            )
        return cycles(self._times, self.start, self.cycle, self.resolution)

    def on(self, axis: Reckoning) -> "Points":
        """The same readings, with their times on another `axis` of the same unit."""
        moved, own = copy.copy(self), axis_of(self)
        moved.time_attributes = axis.attributes()
        times = on_axis(np.append(self.start, self._times), axis, self.origin, own)
        moved.start, moved._times = float(times[0]), times[1:]
        if len(rows := self._aside[0]):
            moved._aside = rows, on_axis(self._aside[1], axis, self.origin, own)
        moved._gather(self.windows)
        return moved

    def starting(self, start: float) -> "Points":
        """The same readings, with the prior at another `start`."""
        other = copy.copy(self)
        other.start = checked_start(start, float(self._times[0]), self.origin, self.resolution)
        other._gather(self.windows)
        return other

    def gathered(self, closed: bool, cuts: Sequence[int]) -> "Points":
        """The same readings, in windows as a stored run had them: `closed` or not, with `cuts`."""
        other = copy.copy(self)
        other._gather(Windows(self.windows.length, closed, tuple(cuts)))
        return other

    def windows_until(self, analyses: int) -> dict[str, Any]:
        """What `gathered` needs to repeat this many `analyses`, after more rows have come."""
        ends = {*self.windows.cuts, len(self._times)}
        cuts = sorted(end for end in ends if end <= self._bounds[analyses])
        return {"closed": self.windows.closed, "cuts": cuts}

    def converted(self, values: Any = None, coords: Any = None) -> "Points":
        """A copy whose rows go through these functions.

        `values` maps (value, variance, fields) to (value, variance). `coords` maps positions, with
        their columns in the order of `axes`.
        """
        other = copy.copy(self)
        other._conversions, other.notes = (*self._conversions, (values, coords)), list(self.notes)
        return other

    def reading(self, field: str) -> "Points":
        """A copy that reads this `field`, unless its rows name their own."""
        if self._field is not None:
            return self
        other = copy.copy(self)
        other._field = _field(field, self.count, self.origin)
        other._gather(self.windows)
        return other

    def offset(self, k: int) -> float:
        return float(self.time[k] - self.start) if k < len(self.time) else math.inf

    def snapshot(self, k: int) -> Snapshot:
        table, fields, rows, first = self._rows_at(k)
        C = None if self._C is None else self._C[self._order[first + rows]]
        rows = rows if len(rows) < len(table) else slice(None)
        return self._served(table[rows], C, None if fields is None else fields[rows])

    def times_at(self, k: int) -> Floats:
        rows, first = self._rows_at(k)[2:]
        return self._times[first + rows]

    def moments(self, until: float) -> Floats:
        begun = self.time[self.time - self.cycle < self.start + until] if self.cycle else ()
        found = [np.subtract(begun, self.cycle)]
        for k, end in enumerate(begun):
            if len(times := self._distinct_times(k)) <= FEW_TIMES:
                found.append(times[times < end - self._slack])
        offsets = np.sort(np.concatenate(found)) - self.start
        return offsets[offsets < until]

    @property
    def crowded(self) -> bool:
        large = np.flatnonzero(np.diff(self._bounds) > FEW_TIMES) if self.cycle else ()
        return any(len(self._distinct_times(k)) > FEW_TIMES for k in map(int, large))

    def _distinct_times(self, k: int) -> Floats:
        times = self._times[self._bounds[k] : self._bounds[k + 1]]
        return times[np.diff(times, append=np.inf) > 0]

    def _rows_at(self, k: int) -> tuple[Floats, Any, Any, int]:
        """Its batch's numbers and fields, its rows there, and where the batch starts."""
        batch = int(self._batch_of[k])
        read = partial(self._batches.get, batch, self._read)
        table, fields = read() if self._large[k] else self._cache.get(batch, read)
        rows: Any = np.arange(*self._bounds[k : k + 2]) - self._edges[batch]
        rows = rows[~np.isnan(table[rows, 0])]
        if self._withheld is not None:  # If all are, they set the analyses.
            rows = rows[~self._withheld[self._order[self._edges[batch] + rows]]]
        return table, fields, rows, self._edges[batch]

    def withheld_at(self, k: int) -> tuple[Snapshot, Floats, Flags] | None:
        """Any withheld for analysis `k`, their times, and which are in its window."""
        if self._held is None or (found := self._held.of(k, self._read)) is None:
            return None
        kept = ~np.isnan(found[2][:, 0])
        rows, times, table = found[0][kept], found[1][kept], found[2][kept]
        fields = None if found[3] is None else found[3][kept]
        served = self._served(table, None if self._C is None else self._C[rows], fields)
        if self.cycle:
            return served, times, times > self.time[k] - self.cycle + self._slack
        return served, times, np.abs(times - self.time[k]) <= self.windows.length + self._slack

    def table(self) -> Snapshot:
        """All rows at once and in their own order. Those that are skipped have no value."""
        table, fields = self._read(slice(0, self.count))
        return self._served(table, self._C, fields)

    def table_withheld(self) -> Any:
        """Whether each row of the `table` is to be scored and not used."""
        return np.zeros(self.count, bool) if self._withheld is None else self._withheld

    def table_times(self) -> Floats:
        """The time of each row of the `table`, or NaN."""
        times = np.full(self.count, np.nan)
        times[self._order], times[self._aside[0]] = self._times, self._aside[1]
        return times

    def _served(self, table: Floats, C: csr_array | None, fields: Any) -> Snapshot:
        value, variance, coords = table[:, 0].copy(), table[:, 1].copy(), table[:, 2:]
        for of_values, of_coords in self._conversions:
            value, variance = of_values(value, variance, fields) if of_values else (value, variance)
            coords = of_coords(coords) if of_coords else coords
        return Snapshot(
            value, variance, np.ascontiguousarray(coords[:, self.axis_order]), C, fields
        )

    def _numbers(self, span: slice, columns: Sequence[Any]) -> Floats:
        try:
            return np.column_stack([as_floats(column[span]) for column in columns])
        except (OSError, RuntimeError, ValueError) as error:
            raise InputError(
                f"{self.origin}: cannot read rows {span.start} to {span.stop - 1} ({error}). The "
                "file is damaged, cut short or closed; restore it and run again."
            ) from error

    def _read(self, span: slice) -> tuple[Floats, Any]:
        table = self._numbers(span, self._columns)
        value, coords = table[:, 0], table[:, 2:]
        low, high = np.searchsorted(self._lost, [span.start, span.stop])
        value[self._lost[low:high] - span.start] = np.nan
        require_variances(table[:, 1], value, span.start, self.origin)
        for k in np.flatnonzero(np.isinf(value))[:1]:
            raise InputError(
                f"{self.origin}: value[{span.start + k}] is {value[k]}; expected a finite number, "
                "or NaN for no reading."
            )
        for k in np.flatnonzero(~np.isfinite(coords).all(axis=1) & ~np.isnan(value))[:1]:
            raise InputError(
                f"{self.origin}: coords[{span.start + k}] is {coords[k]}; expected a finite "
                "position. Correct it, or remove that reading."
            )
        return table, None if self._field is None else as_names(self._field[span])


def _cycle(cycle: Any, window: Any, axis: Reckoning, origin: str) -> float:
    if cycle is None:
        return 0.0
    if window is not None:
        raise InputError(
            f"{origin} has both cycle and window; expected one. Remove window to compare each "
            "reading at its own time, or cycle to take those of a window as simultaneous."
        )
    length = as_duration(cycle, axis, "cycle")
    if isinstance(length, bool) or not isinstance(length, Real) or not 0 < float(length) < math.inf:
        raise InputError(
            f"{origin}: cycle is {cycle!r}; expected the time between analyses, as a positive "
            'number or a duration such as "6 hours".'
        )
    return float(length)


def _times(time: Any, origin: str) -> Floats:
    time = real_array(time, f"{origin}: time")
    if len(time.shape) != 1 or not time.shape[0]:
        raise InputError(f"{origin}: time has shape {time.shape}; expected one for each reading.")
    times = as_floats(time[:])
    for k in np.flatnonzero(np.isinf(times))[:1]:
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
