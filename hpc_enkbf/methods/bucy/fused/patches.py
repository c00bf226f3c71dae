"""Sparse matrices as the kernels read them: in patches of four rows that lie close together."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.core import Floats, Indices, InputError, Ints
from hpc_enkbf.kernels.blocks import PATCH
from hpc_enkbf.kernels.tables import Patches
from hpc_enkbf.kernels.tapered import Taper
from hpc_enkbf.space import Localization

SLACK = 4
"""Entries after the end of a table, for kernels that read four at a time."""
_CHUNK = 2**16
_STRIP = 16
"""Lines of a grid in a strip: 16 in a plane, 4 by 4 in space."""


def padded(rows: Ints | Indices) -> Indices:
    """The same, with the last repeated until they fill whole patches."""
    return np.append(rows, rows[-1:].repeat(-len(rows) % PATCH)).astype(np.uint32)


def patch_order(coords: Floats | None, count: int) -> Indices:
    """The first `count` points, so that each four are close: on a grid, a square.

    The order follows strips along the axis that their numbering follows most, and crosses a strip
    before it moves on. So it walks through memory, and a sensor is used often while in cache.
    """
    if coords is None or not count:
        return padded(np.arange(count))
    coords = coords[:count]
    fast, *slow = np.argsort(-np.count_nonzero(np.diff(coords, axis=0), axis=0), kind="stable")
    if not slow:
        return padded(np.argsort(coords[:, fast], kind="stable"))
    side, lines = count ** (1 / coords.shape[1]), []
    for axis in slow:
        distinct, line = np.unique(coords[:, axis], return_inverse=True)
        lines.append(line // (1 if 4 * len(distinct) <= count else math.ceil(len(distinct) / side)))
    along, pairs = np.unique(coords[:, fast], return_inverse=True)[1], [lines[0] // 2, *lines[1:]]
    track = np.ravel_multi_index(pairs, [line.max() + 1 for line in pairs], order="F")
    # To and fro along pairs of lines, so that a patch at a turn is compact too.
    fours = padded(np.lexsort([lines[0], np.where(track % 2, -along, along), track]))
    fours, height = fours.reshape(-1, PATCH), round(_STRIP ** (1 / len(slow)))
    strips = [line[fours[:, 0]] // height for line in lines]
    return fours[np.lexsort([along[fours].min(axis=1) // 2, *strips])].ravel()


def joined(parts: Iterable[csr_array]) -> Patches:
    """The matrix that has the rows of each part in turn. Each part fills whole patches."""
    lengths, columns, values = [np.zeros(1, np.int64)], [], []
    for part in parts:
        blocks = part.tobsr((PATCH, 1))
        lengths.append(np.diff(blocks.indptr))
        columns.append(blocks.indices)
        values.append(blocks.data.ravel())
    start = np.cumsum(np.concatenate(lengths))
    if start[-1] >= 2**32 - SLACK:
        raise InputError(
            f"a sparse matrix has {start[-1]} entries on one rank; the limit is 2^32. "
            "Use more ranks, a smaller localization radius or a sparser model."
        )
    column = np.concatenate([*columns, np.zeros(SLACK)], dtype=np.uint32, casting="unsafe")
    value = np.concatenate([*values, np.zeros(PATCH * SLACK)])
    return Patches(start.astype(np.uint32), column, value)


def patches(matrix: csr_array, rows: Indices | None = None) -> Patches:
    """These rows of `matrix`, or all in their own order."""
    rows = padded(np.arange(matrix.shape[0])) if rows is None else rows
    return joined(matrix[rows[top : top + _CHUNK]] for top in range(0, len(rows), _CHUNK))


def operator(matrix: csr_array, rows: Indices | None = None) -> Patches:
    """Likewise, in the short form if each of those rows has a single entry."""
    rows = padded(np.arange(matrix.shape[0])) if rows is None else rows
    if (np.diff(matrix.indptr)[rows] != 1).any():
        return patches(matrix, rows)
    entries = matrix.indptr[rows]
    column = np.append(matrix.indices[entries], np.zeros(SLACK, np.int32)).astype(np.uint32)
    return Patches(np.empty(0, np.uint32), column, matrix.data[entries])


def tapered(taper: Localization, space: Any, points: Any, rows: Indices, others: Any) -> Taper:
    """The weights between these `rows` of `points` and all `others`, in a space."""
    return Taper(rows, joined(taper.in_parts(points[rows], others, space)))


def entry_patches(matrix: Patches) -> Ints:
    """The patch of each entry."""
    if not len(matrix.start):
        return np.arange(len(matrix.value)) // PATCH
    return np.repeat(np.arange(len(matrix.start) - 1), np.diff(matrix.start))


def used_columns(matrix: Patches) -> Indices:
    """The column of each entry, as a view."""
    return matrix.column[:-SLACK]
