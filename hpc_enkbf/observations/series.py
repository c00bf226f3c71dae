"""Recorded observations, served in pieces from memory or from disk."""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from hpc_enkbf.core import Cache, Floats, InputError, Ints, Reckoning
from hpc_enkbf.core.time_axis import axis_of, holds_dates, on_axis
from hpc_enkbf.observations.columns import Mapped, SideBySide, SomeColumns
from hpc_enkbf.observations.instants import Instants, Snapshot, checked_start, require_variances
from hpc_enkbf.observations.labels import Labels
from hpc_enkbf.observations.objects import with_labels
from hpc_enkbf.observations.outages import WithOutages
from hpc_enkbf.observations.source import Closable, time_tolerance
from hpc_enkbf.observations.time_units import numbered, resolution_of
from hpc_enkbf.observations.validate import as_floats, check_shape, checked_time, real_array

PIECE_BYTES = 8 * 2**20
_CACHED_PIECES = 4


class Observations(Closable):
    """Data from a model's d_y sensors, in arrays or in anything that slices like them.

    Give one of `dY`, `Y`, `rate` and `snapshot`. NaN, or a masked entry, means not observed. A
    pandas or xarray table brings labels, by which its columns are matched to the sensors.

    Args:
        time: The n + 1 edges of the data intervals, or the n instants of snapshots, increasing.
        dY, rate: The increment of Y over each interval, or its mean of dY/dt, shaped (n, d_y).
        Y: The path at each edge, shaped (n + 1, d_y).
        snapshot: The readings at each instant, shaped (n, d_y).
        variance: That of the snapshots' errors: a number, (d_y,) or (n, d_y). By default R2.
        start: For snapshots, when the prior holds, as a number or a date. By default at the first.
        time_unit: The model's unit, such as "days", if `time` holds dates. By default None.
        names: The columns' sensors, shaped (d_y,). By default a table's own, or they go by order.
        origin, on_close: The data's name in errors, and what `close` calls, by default nothing.
        time_attributes, stamped, labels, notes: For readers, and empty by default: the time's CF
            attributes, whether edges were inferred from one time per row, the columns' labels, and
            warnings about how the data were read.
        resolution: Likewise how far single precision may have moved a time. By default by its type.

    Example:
        >>> data = Observations([0.0, 0.5, 2.0], rate=[[1.2, 0.3], [1.1, np.nan]])
        >>> data.dim, data.duration
        (2, 2.0)
    """

    def __new__(cls, *arguments: Any, **keys: Any) -> Any:
        return super().__new__(cls if keys.get("snapshot") is None else Snapshots)

    def __init__(
        self,
        time: Any,
        *,
        dY: Any = None,
        Y: Any = None,
        rate: Any = None,
        snapshot: Any = None,
        variance: Any = None,
        start: Any = None,
        origin: str = "observations",
        on_close: Callable[[], None] | None = None,
        time_attributes: dict[str, str] | None = None,
        names: Sequence[str] = (),
        stamped: bool = False,
        time_unit: Any = None,
        labels: Labels | None = None,
        notes: Sequence[str] = (),
        resolution: float = 0.0,
    ) -> None:
        time, start, axis = numbered(time, start, time_unit, origin, time_attributes)
        forms = {"dY": dY, "Y": Y, "rate": rate, "snapshot": snapshot}
        given = [form for form, values in forms.items() if values is not None]
        if len(given) != 1:
            raise InputError(
                f"{origin}: found {' and '.join(given) or 'no data'}, expected exactly one of "
                "dY, Y, rate and snapshot. Give increments as dY, a cumulative path as Y, mean "
                "sensor readings as rate, or readings at instants as snapshot."
            )
        self.origin, self.stamped, self.notes = origin, stamped, list(notes)
        self.time_attributes, self.form = axis.attributes(), given[0]
        forms[self.form], own = with_labels(forms[self.form], origin)
        self.labels = labels or own._replace(names=tuple(names) or own.names)
        self.names = self.labels.names
        if snapshot is None and not (variance is None and start is None):
            raise InputError(
                f"{origin}: variance and start are for snapshots, and the form is {self.form}. "
                "Remove them, and put the sensors' noise in the model's R2."
            )
        self.time = checked_time(time, origin, 2 if snapshot is None else 1)
        self._values = real_array(forms[self.form], f"{origin}: {self.form}")
        check_shape(tuple(self._values.shape or ()), self.form, len(self.time), origin)

        self.resolution = resolution or resolution_of(time, self.time)
        self.start = checked_start(start, float(self.time[0]), origin, self.resolution)
        shape = self._values.shape
        self._variance = (
            None if variance is None else _variances(variance, shape, self.labels, origin)
        )
        self._edges = self.time - self.start
        self._edges.flags.writeable = False
        self.dim = int(shape[1])
        self.duration = float(self._edges[-1])
        self._piece_rows = max(1, PIECE_BYTES // (8 * self.dim))
        self._cache = Cache[Floats](_CACHED_PIECES * PIECE_BYTES, attrgetter("nbytes"))
        self.on_close = on_close

    def pieces(self, t0: float, t1: float) -> Iterator[tuple[Floats, Floats]]:
        """Yield `(edges, dY)` for the data intervals that overlap the offsets `t0` to `t1`."""
        self._require_data_until(t1)
        row = max(int(np.searchsorted(self._edges, t0, side="right")) - 1, 0)
        stop = min(int(np.searchsorted(self._edges, t1, side="left")), len(self._edges) - 1)
        while row < stop:
            base = row - row % self._piece_rows
            end = min(base + self._piece_rows, stop)
            increments = self._cache.get(base, partial(self._read_piece, base))
            yield self._edges[row : end + 1], increments[row - base : end - base]
            row = end

    def on(self, axis: Reckoning) -> "Observations":
        """The same data, with their times on another `axis` of the same unit."""
        moved = copy.copy(self)
        times = on_axis(np.append(self.start, self.time), axis, self.origin, axis_of(self))
        moved.start, moved.time, moved._edges = float(times[0]), times[1:], times[1:] - times[0]
        moved.duration, moved.time_attributes = float(moved._edges[-1]), axis.attributes()
        moved._cache = Cache[Floats](_CACHED_PIECES * PIECE_BYTES, attrgetter("nbytes"))
        return moved

    def starting(self, start: float) -> "Observations":
        """The same snapshots, with the prior at another `start`."""
        other = copy.copy(self)
        other.start = checked_start(start, float(self.time[0]), self.origin, self.resolution)
        other._edges = self.time - other.start
        other.duration = float(other._edges[-1])
        return other

    def only(self, sensors: Ints) -> "Observations":
        """The same data for these columns alone. It leaves any file to this one to close."""
        table: dict[str, Any] = {self.form: SomeColumns(self._values, sensors)}
        if self.form == "snapshot":
            table["start"] = self.start
        if self._variance is not None:
            table["variance"] = SomeColumns(self._variance, sensors)
        names = [self.names[k] for k in sensors] if self.names else ()
        part = Observations(self.time, **table, **self._kept(), names=names, stamped=self.stamped)
        part.resolution = self.resolution
        return part

    def scaled(self, factor: Floats, offset: Floats) -> "Observations":
        """The same data in other units: each column times its `factor`, plus its `offset`."""
        other = copy.copy(self)
        other._values = SideBySide([Mapped(self._values, partial(_affine, factor, offset))])
        if self._variance is not None:
            other._variance = SideBySide([Mapped(self._variance, partial(_affine, factor**2, 0))])
        other._cache = Cache[Floats](_CACHED_PIECES * PIECE_BYTES, attrgetter("nbytes"))
        other.labels = self.labels._replace(units=None)
        return other

    def tables(self) -> Iterator[Floats]:
        """All values as they are stored, a piece at a time."""
        rows = int(self._values.shape[0])
        for top in range(0, rows, self._piece_rows):
            yield self._read_rows(top, min(top + self._piece_rows, rows))

    def _kept(self) -> dict[str, Any]:
        return {"origin": self.origin, "time_attributes": self.time_attributes, "notes": self.notes}

    def limited_to(self, longest: float, stamp: str = "end") -> "Observations":
        """The same readings, none covering more than `longest`. The rest is not observed."""
        if self.form != "rate" or not longest > 0:
            raise InputError(
                f"observations.max_interval is {longest} and the form is {self.form}; expected a "
                'positive time and the form "rate". Increments and paths already cover their gaps.'
            )
        table = WithOutages(self.time, self._values, longest, stamp)
        return Observations(
            table.time, rate=table, on_close=self.on_close, labels=self.labels, **self._kept()
        )

    def check(self, horizon: float) -> None:
        """Read the data up to `horizon` once; raise `InputError` if a run could not use them."""
        rounded_up = 0 < horizon - self.duration <= self.resolution
        for _ in self.pieces(0.0, self.duration if rounded_up else horizon):
            pass

    def _require_data_until(self, offset: float) -> None:
        if not offset - self.duration <= time_tolerance(self.start, offset):
            raise InputError(
                f"{self.origin}: the data last {self.duration:.12g} (time {self.start:.16g} to "
                f"{self.time[-1]:.16g}), expected at least the horizon, {offset:.12g}. "
                "Shorten the horizon, or leave it out to use all the data."
            )

    def _read_piece(self, first: int) -> Floats:
        stop = min(first + self._piece_rows, len(self._edges) - 1)
        if self.form == "Y":
            increments = np.diff(self._read_rows(first, stop + 1), axis=0)
        else:
            increments = self._read_rows(first, stop)
        if self.form == "rate":
            increments *= np.diff(self._edges[first : stop + 1])[:, None]
        increments.flags.writeable = False
        return increments

    def _read_rows(self, first: int, stop: int) -> Floats:
        try:
            values = as_floats(self._values[first:stop])
        except (OSError, RuntimeError, ValueError) as error:
            raise InputError(
                f"{self.origin}: cannot read rows {first} to {stop - 1} of {self.form} "
                f"({error}). The file is damaged, cut short or closed; restore it and run again."
            ) from error
        if np.isinf(values).any():
            row, sensor = np.argwhere(np.isinf(values))[0]
            raise InputError(
                f"{self.origin}: {self.form}[{first + row}, {sensor}] is {values[row, sensor]}, "
                "expected a finite number. Write NaN where a sensor was not observed."
            )
        return values


class Snapshots(Instants, Observations):
    """What `Observations(time, snapshot=...)` gives: the model's sensors, read at instants."""

    def offset(self, k: int) -> float:
        return float(self._edges[k]) if k < len(self._edges) else np.inf

    def snapshot(self, k: int) -> Snapshot:
        base = k - k % self._piece_rows
        values, *variance = self._cache.get(base, partial(self._read_piece, base))[:, k - base]
        return Snapshot(values, *variance)

    def check(self, horizon: float) -> None:
        for k in range(0, len(self.offsets(horizon)), self._piece_rows):
            self.snapshot(k)

    def _read_piece(self, first: int) -> Floats:
        stop = min(first + self._piece_rows, len(self.time))
        values, variance = self._read_rows(first, stop), self._variance
        if variance is None:
            return values[None]
        variance = as_floats(variance[first:stop])
        require_variances(variance, values, first, self.origin)
        return np.stack([values, variance])


def _affine(factor: Any, offset: Any, rows: Any) -> Floats:
    return factor * as_floats(rows) + offset


def _by_label(variance: Any, shape: tuple[int, int], labels: Labels, origin: str) -> Any:
    """A pandas or xarray object as an array, with its sensors in the order of the readings'."""
    if not hasattr(variance, "to_numpy") or not variance.ndim:
        return variance
    if hasattr(variance, "dims"):
        timed = "time" in variance.dims or any(variance[v].dtype.kind == "M" for v in variance.dims)
        if not timed and (variance.ndim == 1 or variance.size == shape[1]):
            variance = variance.drop_vars("time", errors="ignore").expand_dims("time")
    elif variance.ndim == 1:
        timed = holds_dates(variance.index) or variance.index.name == "time"
        variance = variance.to_frame(0) if timed else variance.to_frame().T
    table, own = with_labels(variance, origin)
    table = as_floats(real_array(table, f"{origin}: variance"))
    theirs: list[Any] = []
    ours: list[Any] = []
    if own.names and labels.names:
        theirs, ours = list(own.names), list(labels.names)
    elif own.axes and sorted(own.axes) == sorted(labels.axes):
        turned = np.asarray(own.coords)[:, [*map(own.axes.index, labels.axes)]]
        theirs, ours = ([*map(tuple, np.asarray(one).tolist())] for one in (turned, labels.coords))
    if theirs != ours:
        column = {label: k for k, label in enumerate(theirs)}
        for label in (one for one in ours if one not in column or len(column) < len(theirs)):
            raise InputError(
                f"{origin}: variance has the labels {theirs[:8]}; expected each of the readings' "
                f"once, such as {label!r}. Correct them, or give a plain array."
            )
        table = table[:, [column[label] for label in ours]]
    fits = all(size in (1, full) for size, full in zip(table.shape, shape, strict=True))
    return np.broadcast_to(table, shape) if fits else table


def _variances(variance: Any, shape: tuple[int, int], labels: Labels, origin: str) -> Any:
    """A table of this shape, which stays on disk if it is there."""
    table = real_array(_by_label(variance, shape, labels, origin), f"{origin}: variance")
    if tuple(table.shape) not in ((), shape[1:], shape):
        raise InputError(
            f"{origin}: variance has shape {table.shape}; expected a number, {shape[1:]} for each "
            f"sensor, or {shape} for each reading."
        )
    return table if len(table.shape) == 2 else np.broadcast_to(as_floats(table[()]), shape)
