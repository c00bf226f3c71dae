"""Small dense products, a strip of five rows at a time.

Each load of the right factor feeds five multiply-adds, and the five sums stay in registers.
"""

from typing import Any

from ..core.arrays import Floats, Indices
from .jit import inline
from .simd import NARROW, broadcast, fma, load, narrow, store

STRIP = 5
"""Rows in a strip. Five narrow vectors take 10 of the 16 registers of AVX2."""


@inline
def filled(vector: Any) -> Any:
    """A strip with `vector` in every row."""
    return vector, vector, vector, vector, vector


@inline
def accumulate(strip: Any, left: Floats, row: int, right: Floats, rows: Indices, at: int) -> Any:
    """`strip + left[row : row + STRIP, : len(rows)] @ right[rows, at:]`."""
    a, b, c, d, e = strip
    for k, source in enumerate(rows):
        z = load(a, right, source, at)
        a = fma(z, broadcast(z, left, row, k), a)
        b = fma(z, broadcast(z, left, row + 1, k), b)
        c = fma(z, broadcast(z, left, row + 2, k), c)
        d = fma(z, broadcast(z, left, row + 3, k), d)
        e = fma(z, broadcast(z, left, row + 4, k), e)
    return a, b, c, d, e


@inline
def multiply(
    out: Floats, height: int, width: int, left: Floats, right: Floats, rows: Indices
) -> None:
    """`out[:height, :width] = left[:height, : len(rows)] @ right[rows, :width]`.

    Whole strips and vectors are read and written, so all three need room beyond these sizes.
    """
    for row in range(0, height, STRIP):
        for at in range(0, width, NARROW):
            a, b, c, d, e = accumulate(filled(narrow()), left, row, right, rows, at)
            store(out, row, at, a)
            store(out, row + 1, at, b)
            store(out, row + 2, at, c)
            store(out, row + 3, at, d)
            store(out, row + 4, at, e)
