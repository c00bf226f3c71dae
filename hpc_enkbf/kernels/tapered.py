"""A tapered gain for readings that Python has predicted, on any pattern and with no schedule."""

from typing import Any, NamedTuple

from ..core.arrays import Floats, Indices
from .blocks import (
    BULK,
    PATCH,
    accumulate,
    addresses,
    bulk_block,
    each,
    fetch,
    listed,
    narrow_block,
    patch,
    put,
    row_totals,
    set_each,
    take,
    trimmed,
)
from .covariance import rows_ahead
from .jit import Kernel, inline
from .products import products, weave
from .simd import NARROW, fma, load, magnitude, quad
from .tables import Batch, Patches


class Taper(NamedTuple):
    """Weights whose columns are readings, and the four rows of each patch."""

    rows: Indices
    weights: Patches


@Kernel
def covariances(
    taper: Taper,
    state: Batch,
    count: int,
    seen: Floats,
    woven: Floats,
    cross: Floats,
    squares: Floats,
) -> None:
    """This rank's tapered sums of state anomalies times the rows of `seen`, and of their squares.

    `woven` is scratch for four rows.
    """
    x, like, patches = state.values, narrow_block(), len(taper.rows) // PATCH
    for k in range(patches):
        own, soon, sums = listed(taper.rows, k), addresses(x, rows_ahead(taper.rows, k), 0), like
        for p in range(0, x.shape[1], NARROW):
            fetch(like, soon[3:], p)
            anomaly = trimmed(take(like, x, own, p) - each(like, state.mean, own), count - p)
            weave(woven, p, anomaly)
            sums = sums + anomaly * anomaly
        set_each(squares, own, row_totals(sums), False)
        products(cross, taper.weights, k, woven, seen, x.shape[1], False, soon)


@Kernel
def row_sums(taper: Taper, cross: Floats, weights: Floats, absolute: bool, out: Floats) -> None:
    """`out = cross @ weights`, or the same with `absolute` values of `cross`."""
    start, column, _ = taper.weights
    for k in range(len(start) - 1):
        result = quad()
        for entry in range(start[k], start[k + 1]):
            values = load(result, cross, 0, PATCH * entry)
            result = fma(magnitude(values) if absolute else values, weights[column[entry]], result)
        set_each(out, listed(taper.rows, k), result, False)


class Pull(NamedTuple):
    """x + shift + factor cross @ seen, with a shift and a factor for each state."""

    cross: Floats
    seen: Floats
    shift: Floats
    factor: Floats


@inline
def _move(like: Any, taper: Taper, pull: Pull, arrays: Any, k: int, p: int) -> None:
    (x, count, out, average), own = arrays, listed(taper.rows, k)
    weights = patch(taper.weights, pull.cross, k)
    change = accumulate(like, weights, pull.seen, p, None) * each(like, pull.factor, own)
    new = trimmed(take(like, x, own, p) + each(like, pull.shift, own) + change, count - p)
    put(out, own, p, (new + take(like, out, own, p)) * 0.5 if average else new)


@Kernel
def move(taper: Taper, pull: Pull, x: Floats, count: int, out: Floats, average: bool) -> None:
    """Write the pulled `x` to `out` or, with `average`, the mean of the two."""
    arrays, bulk = (x, count, out, average), x.shape[1] - x.shape[1] % BULK
    for k in range(len(taper.rows) // PATCH):
        for p in range(0, bulk, BULK):
            _move(bulk_block(), taper, pull, arrays, k, p)
        if BULK > NARROW and bulk < x.shape[1]:
            _move(narrow_block(), taper, pull, arrays, k, bulk)
