"""Forward and back substitution with sparse LU factors, for whole rows of particles at a time."""

from typing import Any, NamedTuple

from ..arrays import Floats, Indices
from .jit import Kernel, inline
from .rows import combine
from .simd import NARROW, WIDE, load, narrow, store, wide
from .tables import Sparse


class Triangle(NamedTuple):
    """Line k sets out[target[k]] = weight[k] given[source[k]] + entries[k] @ out, in order."""

    entries: Sparse
    source: Indices
    target: Indices
    weight: Floats


@inline
def _line(like: Any, triangle: Triangle, k: int, given: Floats, out: Floats, p: int) -> None:
    start = load(like, given, triangle.source[k], p) * triangle.weight[k]
    entries = triangle.entries
    store(out, triangle.target[k], p, combine(start, entries, entries.value, k, out, p))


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
