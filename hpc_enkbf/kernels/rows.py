"""Operations on single rows of particles."""

from ..core.arrays import Floats, Ints
from .jit import Kernel, inline
from .simd import NARROW, fma, keep, load, narrow, prefetch, store, total

LOOKAHEAD = 24
"""Rows between the one in hand and the one being fetched, so that memory works beside the core.

In a block model, H reads ahead of the row in hand by up to two blocks.
"""


@Kernel
def centre(out: Floats, at: int, values: Floats, count: int, mean: Floats, scale: Floats) -> None:
    """`out[:, at:] = scale * (values - mean)` for `count` particles, and zeros in the padding."""
    for row in range(len(values)):
        for p in range(0, values.shape[1], NARROW):
            prefetch(values, row + LOOKAHEAD, p)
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


@Kernel
def combine_rows(
    out: Floats, starts: Ints, rows: Ints, weights: Floats, values: Floats, first: int, stop: int
) -> None:
    """Add these rows of a sparse matrix times `values` to `out`."""
    for row in range(first, stop):
        for k in range(starts[row], starts[row + 1]):
            later = rows[min(k + LOOKAHEAD, len(rows) - 1)]
            for p in range(0, values.shape[1], NARROW):
                prefetch(values, later, p)
                sums = load(narrow(), out, row, p)
                store(out, row, p, fma(load(sums, values, rows[k], p), weights[k], sums))


def _subtract(values: Floats, count: int, shift: Floats) -> None:
    """Take each row's `shift` from its `count` particles. It starts where an update ends."""
    for row in range(len(values) - 1, -1, -1):
        for p in range(0, values.shape[1], NARROW):
            prefetch(values, row - LOOKAHEAD, p)
            store(values, row, p, keep(load(narrow(), values, row, p) - shift[row], count - p))


subtract, subtract_within = Kernel(_subtract), inline(_subtract)


@Kernel
def fill(values: Floats, mean: Floats, source: Floats) -> None:
    """Copy `source`, which has no padding, and take their means."""
    count = source.shape[1]
    whole = count - count % NARROW
    for row in range(len(source)):
        sums, rest = narrow(), 0.0
        for p in range(0, whole, NARROW):
            prefetch(source, row + LOOKAHEAD, p)
            store(values, row, p, load(sums, source, row, p))
            sums = sums + load(sums, source, row, p)
        for p in range(whole, count):
            values[row, p] = source[row, p]
            rest += source[row, p]
        mean[row] = (total(sums) + rest) / count
