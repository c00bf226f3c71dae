"""Forward and back substitution with sparse LU factors, for whole rows of particles at a time."""

from typing import Any, NamedTuple

from ..core.arrays import Floats, Indices
from .jit import Kernel, inline
from .simd import NARROW, WIDE, fma, load, narrow, store, wide


class Triangle(NamedTuple):
    """Line k sets out[target[k]] = weight[k] given[source[k]] + (row k of a matrix) @ out."""

    start: Indices  # the matrix, in compressed rows
    column: Indices
    value: Floats
    source: Indices
    target: Indices
    weight: Floats


@inline
def _line(like: Any, triangle: Triangle, k: int, given: Floats, out: Floats, p: int) -> None:
    result = load(like, given, triangle.source[k], p) * triangle.weight[k]
    for entry in range(triangle.start[k], triangle.start[k + 1]):
        result = fma(load(like, out, triangle.column[entry], p), triangle.value[entry], result)
    store(out, triangle.target[k], p, result)


@Kernel
def substitute(triangle: Triangle, given: Floats, out: Floats) -> None:
    """Work through the lines of `triangle`. The arrays' width is a multiple of `NARROW`."""
    width = out.shape[1]
    bulk = width - width % WIDE
    for k in range(len(triangle.target)):
        for p in range(0, bulk, WIDE):
            _line(wide(), triangle, k, given, out, p)
        for p in range(bulk, width, NARROW):
            _line(narrow(), triangle, k, given, out, p)
