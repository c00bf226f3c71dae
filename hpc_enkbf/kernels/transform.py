"""One ensemble transform: from the readings near a node to the matrix that moves the anomalies.

With the tapered, whitened anomalies Y and innovations d of the readings, each over √(N - 1),

    T = (I + Yᵀ Y)^-½ + (I + Yᵀ Y)⁻¹ Yᵀ d 1ᵀ.

If Uᵀ U = I + Yᵀ Y and Q is the polar factor of U, that is U⁻¹ (Q + U⁻ᵀ Yᵀ d 1ᵀ). So the mean is
exact however roughly Q is known, and no eigenvectors are needed.
"""

import math
from typing import NamedTuple

from ..core.arrays import Floats, Ints
from .dense import (
    add_upper,
    back_substitute,
    cholesky,
    combine,
    copy,
    identity,
    mirror,
    polar,
    rotate_in,
    squared_norm,
)
from .jit import inline, routine
from .simd import NARROW, load, narrow, store

BATCH = 64
"""Readings that are gathered at a time."""
_ILL = 1e6
"""Above this trace of Yᵀ Y, forming it would cost more digits than rounding should."""


class Seen(NamedTuple):
    """The whitened readings of one snapshot, as an ensemble of `size` members predicts them."""

    anomalies: Floats
    innovations: Floats
    variances: Floats
    size: int
    tolerance: float  # of the root


class Scratch(NamedTuple):
    """What one thread works in. The matrices are as high as a row of particles is wide."""

    numbers: Ints
    weights: Floats
    Y: Floats  # BATCH rows or more, and 8 more columns
    U: Floats  # twice as wide
    X: Floats
    G: Floats
    spare: Floats  # 4 rows


@inline
def _gather(seen: Seen, work: Scratch, first: int, count: int) -> None:
    """Rows of [Y | d]."""
    width = seen.anomalies.shape[1]
    for i in range(count):
        number, scale = work.numbers[first + i], work.weights[first + i]
        for j in range(0, width, NARROW):
            store(work.Y, i, j, load(narrow(), seen.anomalies, number, j) * scale)
        store(work.Y, i, width, narrow())
        work.Y[i, width] = seen.innovations[number] * scale


@routine
def _root_bound(work: Scratch, n: int) -> float:
    """Complete A = I + S in U, copy it to G, and bound the root of its largest eigenvalue."""
    mirror(work.U, n)
    bound = math.sqrt(1 + math.sqrt(squared_norm(work.U, n)))
    for i in range(n):
        work.U[i, i] += 1.0
    copy(work.G, 0, 0, work.U, n, n)
    return bound * (1 + 1e-6)


@routine
def _among_members(seen: Seen, work: Scratch, count: int, ill: bool) -> None:
    U, X, Y, n = work.U, work.X, work.Y, seen.anomalies.shape[1]
    identity(U, n, n + NARROW, 0.0)
    identity(work.spare, 1, n, 0.0)
    for first in range(0, count, BATCH):
        rows = min(BATCH, count - first)
        _gather(seen, work, first, rows)
        add_upper(U, Y, Y, rows, n, 1.0)
        for i in range(rows):
            combine(work.spare, 0, 1.0, Y, i, Y[i, n], (0, n))
    bound = _root_bound(work, n)
    if ill:
        identity(U, n, n + NARROW, 1.0)
        for k in range(count):
            _gather(seen, work, k, 1)
            rotate_in(U, Y, 0, n, n + NARROW)
    else:
        for i in range(n):
            U[i, n] = work.spare[0, i]
        cholesky(U, n, n + NARROW)
    copy(X, 0, 0, U, n, n)
    polar(X, work.G, work.spare, n, bound, seen.tolerance)
    for i in range(n):
        for j in range(0, n, NARROW):
            store(X, i, j, load(narrow(), X, i, j) + U[i, n])
    back_substitute(U, X, n, n)
    for i in range(n):
        X[i, i] -= 1.0


@routine
def _among_readings(seen: Seen, work: Scratch, count: int, n: int) -> None:
    """With A = I + Y Yᵀ, T - I = Yᵀ A⁻¹ d 1ᵀ - Yᵀ (A + A^½)⁻¹ Y."""
    U, X, G, Y, width = work.U, work.X, work.G, work.Y, seen.anomalies.shape[1]
    identity(Y, n, width + NARROW, 0.0)
    _gather(seen, work, 0, count)
    for k in range(seen.size):
        for i in range(n):
            X[k, i] = Y[i, k]
    identity(U, n, n + NARROW, 0.0)
    add_upper(U, X, X, seen.size, n, 1.0)
    bound = _root_bound(work, n)
    for i in range(n):
        U[i, n] = Y[i, width]
    cholesky(U, n, n + NARROW)
    copy(X, 0, 0, U, n, n)
    polar(X, G, work.spare, n, bound, seen.tolerance)
    for i in range(n):
        combine(X, i, 1.0, U, i, 1.0, (0, n))
        store(G, i, 0, load(narrow(), U, i, n))
    back_substitute(U, G, n, NARROW)
    identity(work.spare, 1, width, 0.0)
    for i in range(count):
        combine(work.spare, 0, 1.0, Y, i, G[i, 0], (0, width))
    identity(G, n, n, 0.0)
    add_upper(G, U, X, n, n, 1.0)  # Uᵀ (U + Q)
    copy(U, 0, 0, G, n, n)
    copy(U, 0, n, Y, n, width)
    cholesky(U, n, n + width)
    for i in range(count):
        for j in range(0, width, NARROW):
            store(Y, i, j, load(narrow(), U, i, n + j))
    identity(X, width, width, 0.0)
    add_upper(X, Y, Y, count, width, -1.0)
    mirror(X, width)
    for i in range(width):
        for j in range(0, width, NARROW):
            store(X, i, j, load(narrow(), X, i, j) + work.spare[0, i])


@routine
def solve(seen: Seen, work: Scratch, listed: int) -> bool:
    """Leave T - I in `work.X`, for the readings that are `listed` there. False if that is zero."""
    count, trace = 0, 0.0
    for i in range(listed):
        number, weight = work.numbers[i], work.weights[i]
        work.numbers[count], work.weights[count] = number, math.sqrt(weight / (seen.size - 1))
        count += weight * seen.variances[number] != 0
        trace += weight * seen.variances[number]
    n = -(-count // NARROW) * NARROW
    if count and trace < _ILL and 6 * n < 5 * seen.anomalies.shape[1] + NARROW:
        _among_readings(seen, work, count, n)
    elif count:
        _among_members(seen, work, count, trace >= _ILL)
    return count > 0
