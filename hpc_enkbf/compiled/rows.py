"""Operations on one row of particles, shared by the kernels."""

from typing import Any

from ..arrays import Floats
from .jit import Kernel, inline
from .simd import (
    NARROW,
    extra_rows,
    fma,
    keep,
    load,
    load_repeated,
    narrow,
    per_row,
    prefetch,
    store,
    total,
)
from .tables import Sparse, Tiles

_LOOKAHEAD = 24
"""Rows between the one in hand and the one being fetched from memory.

H reads ahead of the row in hand, by up to two blocks in a block model.
"""
STRIDE = 8
"""Rows between two requests for the tables: a cache line of doubles."""


@inline
def each(like: Any, numbers: Floats, row: int) -> Any:
    """A vector that holds each row's own entry of `numbers`."""
    return per_row(like, numbers[row], numbers[row + extra_rows(like)])


@inline
def combine(result: Any, matrix: Sparse, values: Floats, row: int, source: Floats, at: int) -> Any:
    """`result + matrix[row] @ source[:, at:]`, with `values` as the matrix's entries.

    A twin `result` takes the next row too, which must be `paired` with this one.
    """
    begin, end = matrix.start[row], matrix.start[row + 1]
    others = values[end - begin :] if extra_rows(result) else values
    for entry in range(begin, end):
        factor = per_row(result, values[entry], others[entry])
        result = fma(load_repeated(result, source, matrix.column[entry], at), factor, result)
    return result


@inline
def dot(matrix: Sparse, row: int, vector: Floats) -> float:
    """`matrix[row] @ vector`."""
    result = 0.0
    for entry in range(matrix.start[row], matrix.start[row + 1]):
        result += matrix.value[entry] * vector[matrix.column[entry]]
    return result


@inline
def fetch_ahead(array: Floats, row: int, at: int, lanes: int) -> None:
    """Ask for the same particles of a later row, so that memory works while the core computes."""
    for column in range(0, lanes, NARROW):
        prefetch(array, row + _LOOKAHEAD, at + column)


@inline
def fetch_due(row: int, rows: int) -> bool:
    """Whether to ask for the tables of later rows now. Those of a small model stay in cache."""
    return rows > 1024 and row % STRIDE == 0


@inline
def fetch_entries(matrix: Sparse, values: Floats, row: int, rows: int) -> None:
    """Ask for the columns and `values` of some later `rows` of a matrix.

    A sweep reads more arrays side by side than the processor's own prefetcher can follow.
    """
    last = len(matrix.start) - 1
    begin = matrix.start[min(row + _LOOKAHEAD, last)]
    end = matrix.start[min(row + _LOOKAHEAD + rows, last)]
    for entry in range(begin, end, NARROW):
        prefetch(values, 0, entry)
    for entry in range(begin, end, 2 * NARROW):
        prefetch(matrix.column, 0, entry)
    prefetch(matrix.start, 0, row + 4 * _LOOKAHEAD)


@inline
def fetch_numbers(numbers: Any, row: int) -> None:
    """Ask for `STRIDE` later entries of an array with one number for each row."""
    prefetch(numbers, 0, row + 2 * _LOOKAHEAD)


@inline
def tile_extent(tiles: Tiles, tile: int) -> tuple[int, int, int, int]:
    """A tile's first state and number of states, then the same for its sensors."""
    i, j = tiles.state[tile], tiles.sensor[tile]
    return i, tiles.state[tile + 1] - i, j, tiles.sensor[tile + 1] - j


@inline
def row_of(array: Floats, step: int) -> int:
    """A step's row in one of the `Inputs`."""
    return min(step, len(array) - 1)


@Kernel
def centre(out: Floats, at: int, values: Floats, count: int, mean: Floats, scale: Floats) -> None:
    """`out[:, at:] = scale * (values - mean)` for `count` particles, and zeros in the padding."""
    for row in range(len(values)):
        for p in range(0, values.shape[1], NARROW):
            fetch_ahead(values, row, p, NARROW)
            anomaly = (load(narrow(), values, row, p) - mean[row]) * scale[row]
            store(out, row, at + p, keep(anomaly, count - p))


@Kernel
def squares(out: Floats, values: Floats, count: int, mean: Floats) -> None:
    """Each row's sum of squared distances from its mean, over `count` particles."""
    for row in range(len(values)):
        result = narrow()
        for p in range(0, values.shape[1], NARROW):
            anomaly = keep(load(result, values, row, p) - mean[row], count - p)
            result = fma(anomaly, anomaly, result)
        out[row] = total(result)
