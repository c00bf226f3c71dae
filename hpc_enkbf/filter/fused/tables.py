"""Lay out a model for the sweep kernels: which rows to compute when, and where to hold them."""

import heapq

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.arrays import Flags, Floats, Ints
from hpc_enkbf.compiled.draw import GROUP
from hpc_enkbf.compiled.tables import Feed, Sparse, Tables, Tiles
from hpc_enkbf.errors import InputError

SLACK = 4
"""Entries after the end of a table, for kernels that read four at a time."""


def _paired(start: Ints, column: Ints) -> Flags:
    """Mark rows 2k and 2k + 1 where both have the same columns in the same order."""
    lengths = np.diff(start)
    paired = np.zeros(len(lengths), bool)
    rows = 2 * np.flatnonzero(lengths[:-1:2] == lengths[1::2])
    offset = 0
    while len(rows):  # Entry by entry, so that most rows drop out at once and little is copied.
        done = lengths[rows] == offset
        paired[rows[done]] = paired[rows[done] + 1] = True
        rows = rows[~done]
        rows = rows[column[start[rows] + offset] == column[start[rows + 1] + offset]]
        offset += 1
    return paired


def _table(start: Ints, column: Ints, value: Floats, scratch_row: Ints | None = None) -> Sparse:
    """A table of compressed rows, with the columns renamed by `scratch_row` if that is given."""
    if len(column) >= 2**32 - SLACK:
        raise InputError(
            f"a sparse matrix has {len(column)} entries; the limit is 2^32. "
            "Use a smaller localization radius or a sparser model."
        )
    columns, values = np.zeros(len(column) + SLACK, np.uint32), np.zeros(len(column) + SLACK)
    columns[:-SLACK] = column if scratch_row is None else scratch_row[column]
    values[:-SLACK] = value
    return Sparse(start.astype(np.uint32), columns, values, _paired(start, column))


def sparse(matrix: csr_array) -> Sparse:
    """A matrix as the kernels read it."""
    return _table(matrix.indptr, matrix.indices, matrix.data)


def identity(size: int) -> Sparse:
    """Stands in for an operator that Python applies."""
    return _table(np.arange(size + 1), np.arange(size), np.ones(size))


def entry_rows(matrix: csr_array) -> Ints:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def _lifetimes(matrix: csr_array) -> tuple[Ints, Ints]:
    """The first and last row that uses each group of columns. Unused: (number of rows, -1)."""
    groups = -(-matrix.shape[1] // GROUP)
    first, last = np.full(groups, matrix.shape[0]), np.full(groups, -1)
    rows, used = entry_rows(matrix), matrix.indices // GROUP
    np.minimum.at(first, used, rows)
    np.maximum.at(last, used, rows)
    return first, last


def _feed(first: Ints, last: Ints, rows: int) -> tuple[Feed, Ints]:
    """Give each group in use a slot that is free for its lifetime. Also each column's scratch row.

    Slots start at scratch row `GROUP`; the rows before that are the kernels' own.
    """
    order = np.argsort(first, kind="stable")[: np.count_nonzero(first < rows)]
    busy: list[tuple[int, int]] = []
    slots = []
    for begin, end in zip(first[order].tolist(), last[order].tolist(), strict=True):
        slot = heapq.heappop(busy)[1] if busy and busy[0][0] < begin else GROUP * (len(busy) + 1)
        heapq.heappush(busy, (end, slot))
        slots.append(slot)
    slot_of = np.zeros(len(first), np.int64)
    slot_of[order] = slots
    due = np.searchsorted(first[order], np.arange(rows + 1))
    feed = Feed(due.astype(np.uint32), order.astype(np.uint32), np.array(slots, np.uint32))
    return feed, (slot_of[:, None] + np.arange(GROUP)).ravel()


def _triangle(inner: csr_array, first: Ints, last: Ints, rows: int) -> tuple[csr_array, Ints]:
    """Each sensor's pairs with those computed no later, in feed order, and those partners.

    Extends the lifetimes in place so that both of a pair are there together.
    """
    own, other = entry_rows(inner), inner.indices
    # A sensor that no state uses still counts in the row sums of its neighbours.
    lonely = first[own // GROUP] == rows
    np.minimum.at(first, own[lonely] // GROUP, first[other[lonely] // GROUP])
    order = np.argsort(first, kind="stable")
    sensor_at = (GROUP * order[:, None] + np.arange(GROUP)).ravel()
    place = np.argsort(sensor_at, kind="stable")
    fed = GROUP * np.count_nonzero(first < rows)
    row, column = place[own], place[other]
    kept = (column <= row) & (row < fed)
    np.maximum.at(last, other[kept] // GROUP, first[own[kept] // GROUP])
    triangle = csr_array((inner.data[kept], (row[kept], column[kept])), shape=(fed, len(place)))
    triangle.sort_indices()
    return triangle, sensor_at[triangle.indices]


def build_tables(
    A: Sparse, H: Sparse, F: csr_array, cross: csr_array, inner: csr_array | None, tiles: Tiles
) -> Tables:
    """Tables for the noise factor F and the tapers on P H^T and, if given, on H P H^T."""
    rows = F.shape[0]
    noise, noise_row = _feed(*_lifetimes(F), rows)
    first, last = _lifetimes(cross)
    triangle, partner = csr_array((0, 0)), np.empty(0, np.int64)
    if inner is not None:
        triangle, partner = _triangle(inner, first, last, rows)
    sensors, sensor_row = _feed(first, last, rows)
    return Tables(
        A=A,
        H=H,
        F=_table(F.indptr, F.indices, F.data, noise_row),
        noise=noise,
        cross=_table(cross.indptr, cross.indices, cross.data, sensor_row),
        inner=_table(triangle.indptr, partner, triangle.data, sensor_row),
        partner=partner.astype(np.uint32),
        sensors=sensors,
        tiles=tiles,
    )


def scratch_rows(feed: Feed) -> int:
    """How many scratch rows a feed needs."""
    return int(feed.slot.max(initial=0)) + GROUP
