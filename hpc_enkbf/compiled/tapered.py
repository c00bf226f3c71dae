"""A tapered gain for readings that Python has predicted, on any pattern and with no schedule."""

from typing import Any, NamedTuple

from ..arrays import Floats
from .covariance import products
from .jit import Kernel, inline
from .rows import combine, fetch_ahead
from .simd import NARROW, WIDE, fma, keep, load, narrow, store, total, wide
from .tables import Batch, Sparse


@Kernel
def covariances(
    taper: Sparse, state: Batch, count: int, seen: Floats, cross: Floats, squares: Floats
) -> None:
    """This rank's tapered sums of state anomalies times the rows of `seen`, and of their squares.

    The last row of `seen` is scratch.
    """
    x, own = state.values, len(seen) - 1
    for i in range(len(x)):
        sums = narrow()
        for p in range(0, x.shape[1], NARROW):
            fetch_ahead(x, i, p, NARROW)
            anomaly = keep(load(sums, x, i, p) - state.mean[i], count - p)
            store(seen, own, p, anomaly)
            sums = fma(anomaly, anomaly, sums)
        squares[i] = total(sums)
        products(cross, taper, i, seen, own, x.shape[1], False)


@Kernel
def row_sums(taper: Sparse, cross: Floats, weights: Floats, out: Floats) -> None:
    """`out = abs(cross) @ weights`."""
    for i in range(len(out)):
        result = 0.0
        for entry in range(taper.start[i], taper.start[i + 1]):
            result += abs(cross[entry]) * weights[taper.column[entry]]
        out[i] = result


class Pull(NamedTuple):
    """x + length cross (residual - slope seen), with a length for each state."""

    cross: Floats
    seen: Floats
    residual: Floats
    slope: float
    length: Floats


@inline
def _moved(like: Any, taper: Sparse, pull: Pull, x: Floats, i: int, p: int, shift: float) -> Any:
    change = combine(like, taper, pull.cross, i, pull.seen, p)
    return fma(change, -pull.slope * pull.length[i], load(like, x, i, p) + shift)


@Kernel
def move(taper: Sparse, pull: Pull, state: Batch, count: int, out: Batch, average: bool) -> None:
    """Write the pulled `state` to `out` or, with `average`, the mean of the two.

    The rows of `pull.seen` sum to zero over all ranks, so the new mean needs no sum.
    """
    x, bulk = state.values, count - count % WIDE
    for i in range(len(x)):
        shift = 0.0
        for entry in range(taper.start[i], taper.start[i + 1]):
            shift += pull.cross[entry] * pull.residual[taper.column[entry]]
        shift *= pull.length[i]
        mean = state.mean[i] + shift
        out.mean[i] = (out.mean[i] + mean) * 0.5 if average else mean
        for p in range(0, bulk, WIDE):
            new = _moved(wide(), taper, pull, x, i, p, shift)
            store(out.values, i, p, (new + load(new, out.values, i, p)) * 0.5 if average else new)
        for p in range(bulk, x.shape[1], NARROW):
            rest = keep(_moved(narrow(), taper, pull, x, i, p, shift), count - p)
            store(
                out.values, i, p, (rest + load(rest, out.values, i, p)) * 0.5 if average else rest
            )
