"""Sparse matrices as the kernels read them: in patches of four rows that lie close together."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.arrays import Floats, Indices, Ints
from hpc_enkbf.compiled.blocks import PATCH
from hpc_enkbf.compiled.tables import Patches
from hpc_enkbf.compiled.tapered import Taper
from hpc_enkbf.errors import InputError
from hpc_enkbf.model import Localization, Model

SLACK = 4
"""Entries after the end of a table, for kernels that read four at a time."""
_CHUNK = 2**16


def padded(rows: Ints | Indices) -> Indices:
    """The same, with the last repeated until they fill whole patches."""
    return np.append(rows, rows[-1:].repeat(-len(rows) % PATCH)).astype(np.uint32)


def patch_order(coords: Floats | None, count: int) -> Indices:
    """The first `count` points, so that each four are close: on a grid, a square.

    The order follows strips along the axis that their numbering follows most, and so mostly
    walks through memory.
    """
    if coords is None or not count:
        return padded(np.arange(count))
    coords = coords[:count]
    fast, *slow = np.argsort(-np.count_nonzero(np.diff(coords, axis=0), axis=0), kind="stable")
    keys, side = [coords[:, fast]], count ** (1 / coords.shape[1])
    for axis in slow:
        lines, line = np.unique(coords[:, axis], return_inverse=True)
        spacing = 1 if 4 * len(lines) <= count else math.ceil(len(lines) / side)
        keys.append(line // (spacing * (2 if axis == slow[0] else 1)))
    return padded(np.lexsort(keys))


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
    return Patches(
        start.astype(np.uint32), column, np.concatenate([*values, np.zeros(PATCH * SLACK)])
    )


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


def tapered(taper: Localization, model: Model, points: Any, rows: Indices, others: Any) -> Taper:
    """The weights between these `rows` of `points` and all `others`, in the model's space."""
    return Taper(rows, joined(taper.in_parts(points[rows], others, model)))


def entry_patches(matrix: Patches) -> Ints:
    """The patch of each entry."""
    if not len(matrix.start):
        return np.arange(len(matrix.value)) // PATCH
    return np.repeat(np.arange(len(matrix.start) - 1), np.diff(matrix.start))


def used_columns(matrix: Patches) -> Indices:
    """The column of each entry, as a view."""
    return matrix.column[:-SLACK]
