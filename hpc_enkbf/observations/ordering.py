"""A table's rows in order of time, at a cost in proportion to their number."""

import tempfile
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpc_enkbf.core import Floats, Ints, StorageError
from hpc_enkbf.observations.source import time_tolerance


class Windows(NamedTuple):
    """How readings are gathered into analyses."""

    length: float = 0.0
    closed: bool = False  # whether a reading at the very end is inside, as in older stored runs
    cuts: Sequence[int] = ()  # numbers of rows at which a run's data once ended

    def bounds(self, times: Floats, start: float, resolution: float) -> Ints:
        """Where each analysis begins among sorted times, and where the last ends."""
        rows = np.flatnonzero(np.concatenate([[True], times[1:] > times[:-1], [True]]))
        distinct = times[rows[:-1]]
        slack = time_tolerance(start, distinct - start)
        if self.closed:
            span = self.length + slack
        else:
            short = time_tolerance(start, distinct - start + self.length)
            span = np.maximum(self.length - short - min(resolution, self.length / 8), slack)
        following = np.searchsorted(distinct, distinct + span, side="right")
        bounds = [0]
        for end in (*(cut for cut in self.cuts if cut < len(times)), len(times)):
            k = int(np.searchsorted(rows, bounds[-1], side="right")) - 1
            while bounds[-1] < end:
                k = int(following[k])
                bounds.append(min(int(rows[k]), end))
        return np.array(bounds)


def cycles(times: Floats, start: float, length: float, resolution: float) -> tuple[Ints, Floats]:
    """Where each cycle with readings begins among sorted times, and the time of its analysis."""
    offsets = times - start
    slack = np.minimum(time_tolerance(start, offsets) + resolution, length / 8)
    numbers = np.maximum(np.ceil((offsets - slack) / length), 0)
    bounds = np.flatnonzero(np.diff(numbers, prepend=-1, append=-1))
    return bounds, start + length * numbers[bounds[:-1]]


def sorted_rows(times: Floats, piece: int) -> tuple[Ints, Floats]:
    """A stable sort of the rows whose times are not NaN, and those times.

    Each piece is sorted, and then each range of times is merged, so that the work stays in cache.
    """
    runs = []
    for top in range(0, len(times), piece):
        part = times[top : top + piece]
        order = np.argsort(part, kind="stable")[: np.count_nonzero(part == part)]
        runs.append((order + top, part[order]))
    sample = np.sort(np.concatenate([values[::256] for _, values in runs]))
    marks = np.append(np.unique(sample[:: max(1, piece // 256)]), np.inf)
    edges = [np.searchsorted(values, marks) for _, values in runs]
    count, done = sum(len(rows) for rows, _ in runs), 0
    order, ordered = np.empty(count, np.int64), np.empty(count)
    for k in range(len(marks) - 1):
        rows, values = (
            np.concatenate([run[i][at[k] : at[k + 1]] for run, at in zip(runs, edges, strict=True)])
            for i in (0, 1)
        )
        by, place = np.argsort(values, kind="stable"), slice(done, done + len(rows))
        order[place], ordered[place], done = rows[by], values[by], place.stop
    return order, ordered


class Batches:
    """Reads batches of a table's rows: batch k is `order[edges[k]:edges[k + 1]]`.

    If that would take many passes over the table, one pass copies it to a temporary file instead,
    where each batch lies together. `read` gives the numbers and any labels of a span of rows.
    """

    def __init__(self, order: Ints, edges: Ints, piece: int) -> None:
        self._order, self._edges, self._piece = order, edges, piece
        self._pieces = int(order.max()) // piece + 1
        touched = sum(np.count_nonzero(np.bincount(v // piece)) for v in np.split(order, edges[1:]))
        self._scattered = touched > 2 * (self._pieces + len(edges) - 1)
        self._file: Any = None
        self._labels: dict[str, int] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_file": None}

    def get(self, k: int, read: Callable[[slice], tuple[Floats, Any]]) -> tuple[Floats, Any]:
        """The numbers and the labels of a batch."""
        wanted = self._order[self._edges[k] : self._edges[k + 1]]
        if self._scattered:
            return self._copied(k, read)
        if (np.diff(wanted) == 1).all():
            return read(slice(int(wanted[0]), int(wanted[-1]) + 1))
        places = np.argsort(wanted)
        wanted, tables, labels = wanted[places], [], []
        for rows in np.split(wanted, np.flatnonzero(np.diff(wanted // self._piece)) + 1):
            table, names = read(slice(int(rows[0]), int(rows[-1]) + 1))
            tables.append(table[rows - rows[0]])
            labels += [] if names is None else [names[rows - rows[0]]]
        back = np.argsort(places)
        return np.vstack(tables)[back], np.concatenate(labels)[back] if labels else None

    def _copied(self, k: int, read: Any) -> tuple[Floats, Any]:
        first, stop = self._edges[k : k + 2]
        try:
            if self._file is None:
                self._copy(read)
            self._file.seek(8 * self._width * first)
            stored = np.frombuffer(self._file.read(8 * self._width * (stop - first)))
        except OSError as error:
            raise StorageError(
                f"A table that is not in order of time is sorted in {tempfile.gettempdir()}, and "
                f"that failed ({error}). Set TMPDIR to a folder with room, or sort the table."
            ) from error
        table = np.empty((stop - first, self._width))
        table[np.argsort(self._order[first:stop])] = stored.reshape(table.shape)
        if not self._labels:
            return table, None
        return table[:, :-1], np.array(list(self._labels))[table[:, -1].astype(int)]

    def _copy(self, read: Any) -> None:
        count, total = len(self._edges) - 1, int(self._order.max()) + 1
        batch_of = np.full(total, count, np.min_scalar_type(count))
        for k, rows in enumerate(np.split(self._order, self._edges[1:-1])):
            batch_of[rows] = k
        file, filled = tempfile.TemporaryFile(), self._edges[:-1].copy()  # noqa: SIM115
        weakref.finalize(self, file.close)
        for top in range(0, total, self._piece):
            table, names = read(span := slice(top, min(top + self._piece, total)))
            if names is not None:
                own, codes = np.unique(names, return_inverse=True)
                known = [self._labels.setdefault(name, len(self._labels)) for name in own.tolist()]
                table = np.column_stack([table, np.array(known)[codes]])
            self._width, sizes = table.shape[1], np.bincount(batch_of[span], minlength=count)
            parts = np.split(table[np.argsort(batch_of[span], kind="stable")], np.cumsum(sizes))
            for k in np.flatnonzero(sizes[:count]).tolist():
                file.seek(8 * self._width * filled[k])
                file.write(parts[k].data)
            filled += sizes[:count]
        self._file = file
