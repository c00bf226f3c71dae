"""Recognize a model and taper that fall apart into small dense tiles."""

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.core import Indices, Ints
from hpc_enkbf.kernels.strips import STRIP
from hpc_enkbf.kernels.tables import LARGEST_TILE, Tiles
from hpc_enkbf.methods.bucy.fused.feeds import Lifetimes, errors_for
from hpc_enkbf.methods.bucy.fused.layout import Layout, Operators


def _filled(matrix: csr_array, rows: Ints, columns: Ints) -> csr_array | None:
    """`matrix` with the zeros of its tiles stored, or None if it has an entry outside them."""
    if matrix.shape != (rows[-1], columns[-1]):
        return None
    base, width = (np.repeat(edge, np.diff(rows)) for edge in (columns[:-1], np.diff(columns)))
    row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    offset = matrix.indices - base[row]
    if ((offset < 0) | (offset >= width[row])).any():
        return None
    start = np.concatenate([[0], np.cumsum(width)])
    if matrix.nnz == start[-1] and matrix.has_canonical_format:
        return matrix
    values = np.bincount(start[row] + offset, matrix.data, start[-1]).astype(np.float64)
    indices = np.arange(start[-1]) + np.repeat(base - start[:-1], width)
    return csr_array((values, indices, start), shape=matrix.shape)


def _is_tiles_of_ones(taper: csr_array, rows: Ints, columns: Ints) -> bool:
    return bool((taper.data == 1).all()) and _filled(taper, rows, columns) is taper


def by_tiles(operators: Operators, cross: csr_array, inner: csr_array | None) -> Layout | None:
    """The tiles, if the tapers are ones on them, nothing couples them, and they save work.

    Each tile is a run of states and a run of sensors, in the same order.
    """
    A, H, F = operators[:3]
    if not (isinstance(A, csr_array) and isinstance(H, csr_array) and isinstance(F, csr_array)):
        return None
    if not np.diff(cross.indptr).all():
        return None
    leading = cross.indices[cross.indptr[:-1]]
    state = np.append(np.flatnonzero(np.diff(leading, prepend=-1)), cross.shape[0])
    sensor = np.append(leading[state[:-1]], cross.shape[1])
    states, sensors = np.diff(state), np.diff(sensor)
    if sensor[0] or sensors.min() < 1 or max(states.max(), sensors.max()) > LARGEST_TILE:
        return None
    # Multiply-adds for each particle, by tiles and by rows.
    tiled = np.sum(-(-states // STRIP) * STRIP * (2 * states + sensors) + states * (states + 4) / 2)
    if tiled > A.nnz + F.nnz + 2 * H.nnz + 2 * cross.nnz:
        return None
    if not _is_tiles_of_ones(cross, state, sensor):
        return None
    if inner is not None and not _is_tiles_of_ones(inner, sensor, sensor):
        return None
    A, H, F = _filled(A, state, state), _filled(H, sensor, state), _filled(F, state, state)
    if A is None or H is None or F is None:
        return None
    return Layout(_tiles(operators._replace(A=A, H=H, F=F), state, sensor), *cross.shape)


def _tiles(filled: Operators, state: Ints, sensor: Ints) -> Tiles:
    def starts(sizes: Ints) -> Indices:
        return np.append(0, np.cumsum(sizes)).astype(np.uint32)

    states, sensors, tiles = np.diff(state), np.diff(sensor), np.arange(len(state) - 1)
    sources = filled.numbered(np.arange(state[-1]))
    noise, row = Lifetimes(sources.max() + 1, len(tiles), tiles.repeat(states), sources).feed()
    return Tiles(
        state=starts(states),
        sensor=starts(sensors),
        square=starts(states**2),
        oblong=starts(states * sensors),
        inner=starts(sensors**2),
        A=filled.A.data,
        F=filled.F.data,
        H=filled.H.data,
        noise=noise,
        noise_row=row[sources],
        errors=errors_for(filled.sensors, len(tiles), tiles.repeat(sensors), np.arange(sensor[-1])),
        counting=np.arange(max(state[-1], LARGEST_TILE), dtype=np.uint32),
    )
