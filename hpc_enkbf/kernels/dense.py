"""Small dense linear algebra, in tiles of 4 rows by 8 columns that stay in registers.

A matrix is the top left corner of a larger array. Its size `n` is a multiple of 8.
"""

import math
from typing import Any

from numba import types
from numba.core import cgutils

from ..core.arrays import Floats
from .blocks import PATCH, narrow_block, put, take
from .jit import inline, intrinsic, routine
from .simd import I64, NARROW, address, call, fma, load, narrow, spread, store, total

_MOST_ITERATIONS = 64


@intrinsic
def _rank_one(typing: Any, block: Any, left: Any, at: Any, step: Any, vector: Any) -> Any:
    """`block[r] + left.flat[at + r * step] * vector`, for its four rows r."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first, rows = address(context, builder, left, args[1], I64(0), args[2]), []
        for r, own in enumerate(cgutils.unpack_tuple(builder, args[0])):
            factor = builder.load(builder.gep(first, [builder.mul(args[3], I64(r))]))
            rows.append(call(builder, "fmuladd", spread(builder, factor, NARROW), args[4], own))
        return cgutils.pack_array(builder, rows)

    return block(block, left, types.int64, types.int64, vector), emit


@inline
def four(i: int) -> tuple[int, int, int, int]:
    """The rows of a tile."""
    return i, i + 1, i + 2, i + 3


@inline
def tile(left: Floats, i: int, right: Floats, j: int, first: int, stop: int, top: int) -> Any:
    """At (i, j), that of `left[:, first:stop] @ right[top + first : top + stop]`."""
    block, stride = narrow_block(), left.shape[1]
    for k in range(first, stop):
        block = _rank_one(block, left, i * stride + k, stride, load(narrow(), right, top + k, j))
    return block


@inline
def turned_tile(left: Floats, i: int, right: Floats, j: int, stop: int) -> Any:
    """At (i, j), that of `left[:stop].T @ right[:stop]`."""
    block, stride = narrow_block(), left.shape[1]
    for k in range(stop):
        block = _rank_one(block, left, k * stride + i, 1, load(narrow(), right, k, j))
    return block


@inline
def combine(
    out: Floats, i: int, own: float, source: Floats, k: int, factor: float, span: Any
) -> None:
    """`out[i] = own * out[i] + factor * source[k]`, over the columns in `span`."""
    for j in range(span[0], span[1], NARROW):
        store(out, i, j, fma(load(narrow(), source, k, j), factor, load(narrow(), out, i, j) * own))


@routine
def copy(out: Floats, top: int, at: int, source: Floats, height: int, width: int) -> None:
    """The corner of `source`, to `out[top:, at:]`."""
    for i in range(height):
        for j in range(0, width, NARROW):
            store(out, top + i, at + j, load(narrow(), source, i, j))


@routine
def identity(out: Floats, n: int, width: int, diagonal: float) -> None:
    """`n` rows of zeros, but for the `diagonal`."""
    for i in range(n):
        for j in range(0, width, NARROW):
            store(out, i, j, narrow())
        out[i, i] = diagonal


@routine
def add_upper(out: Floats, left: Floats, right: Floats, rows: int, n: int, factor: float) -> None:
    """Add `factor * left[:rows].T @ right[:rows]` to the tiles that reach the upper triangle."""
    for i in range(0, n, PATCH):
        for j in range(i - i % NARROW, n, NARROW):
            product = turned_tile(left, i, right, j, rows) * factor
            put(out, four(i), j, take(product, out, four(i), j) + product)


@routine
def mirror(out: Floats, n: int) -> None:
    """Copy those tiles to the others."""
    for j in range(NARROW, n):
        for i in range(0, j - j % NARROW, PATCH):
            out[j, i], out[j, i + 1] = out[i, j], out[i + 1, j]
            out[j, i + 2], out[j, i + 3] = out[i + 2, j], out[i + 3, j]


@routine
def squared_norm(A: Floats, n: int) -> float:
    """The sum of all squared entries."""
    sums = narrow()
    for i in range(n):
        row = narrow()
        for j in range(0, n, NARROW):
            row = fma(load(row, A, i, j), load(row, A, i, j), row)
        sums = sums + row
    return total(sums)


@routine
def cholesky(A: Floats, n: int, width: int) -> None:
    """From the upper triangle of [A | B] to [U | U⁻ᵀ B], with Uᵀ U = A."""
    for top in range(0, n, PATCH):
        span = top - top % NARROW, width
        for j in range(span[0], width, NARROW):
            done = turned_tile(A, top, A, j, top)
            put(A, four(top), j, take(done, A, four(top), j) - done)
        for i in range(top, top + PATCH):
            scale = 1 / math.sqrt(A[i, i])
            for later in range(i + 1, top + PATCH):
                combine(A, later, 1.0, A, i, -A[i, later] * scale * scale, span)
            combine(A, i, scale, A, i, 0.0, span)
    for i in range(n):
        for j in range(i):
            A[i, j] = 0.0


@routine
def rotate_in(U: Floats, rows: Floats, k: int, n: int, width: int) -> None:
    """Add the square of `rows[k]` to Uᵀ U by Givens rotations, which never form that square."""
    for i in range(n):
        length = math.hypot(U[i, i], rows[k, i])
        cos, sin = U[i, i] / length, rows[k, i] / length
        for j in range(i - i % NARROW, width, NARROW):
            old, new = load(narrow(), U, i, j), load(narrow(), rows, k, j)
            store(U, i, j, old * cos + new * sin)
            store(rows, k, j, new * cos - old * sin)
        rows[k, i] = 0.0


@routine
def back_substitute(U: Floats, X: Floats, n: int, width: int) -> None:
    """`X = U⁻¹ X`."""
    for top in range(n - PATCH, -1, -PATCH):
        for j in range(0, width, NARROW):
            done = tile(U, top, X, j, top + PATCH, n, 0)
            put(X, four(top), j, take(done, X, four(top), j) - done)
        for i in range(top + PATCH - 1, top - 1, -1):
            combine(X, i, 1 / U[i, i], X, i, 0.0, (0, width))
            for earlier in range(top, i):
                combine(X, earlier, 1.0, X, i, -U[earlier, i], (0, width))


@routine
def polar(X: Floats, G: Floats, spare: Floats, n: int, bound: float, tolerance: float) -> None:
    """Turn an upper triangular X into its orthogonal polar factor. G = Xᵀ X is overwritten.

    The singular values of X lie between 1 and `bound`. Each Newton–Schulz step is the cubic that
    narrows that range most (Chen and Chow, 2014), scaled so that 1 stays 1. They end between 1
    and 1 + `tolerance`.
    """
    for iteration in range(_MOST_ITERATIONS):
        if not bound > 1 + tolerance:
            break
        root = 1 + bound + bound * bound  # x (root - x²) is equal at both ends of the range
        cubic = -1 / (root - 1)
        if iteration:
            identity(G, n, n, -root * cubic)
            add_upper(G, X, X, n, n, cubic)
            mirror(G, n)
        else:
            for i in range(n):
                combine(G, i, cubic, G, i, 0.0, (0, n))
                G[i, i] -= root * cubic
        for i in range(0, n, PATCH):
            for j in range(0, n, NARROW):
                put(spare, four(0), j, tile(X, i, G, j, 0 if iteration else i, n, 0))
            copy(X, i, 0, spare, PATCH, n)
        bound = -cubic * 2 * (root / 3) ** 1.5
