"""Find the distinct rows of a table, and the readings within a taper's reach of a point."""

import math
from typing import NamedTuple

import numpy as np

from ..core.arrays import Floats, Indices, Ints
from .jit import Kernel, inline, routine

FINE = 8
"""Buckets within a radius along the last axis of their keys. Along the others there is one."""
GASPARI_COHN, FLAT_TOP, BLOCKS = range(3)


class Buckets(NamedTuple):
    """Readings, sorted by the key of the bucket that each lies in."""

    keys: Ints
    points: Floats
    numbers: Ints  # of each among the readings. A periodic axis lists some twice.
    strips: Ints  # what to add to a key, to get the middle of each run of buckets around it
    turns: Floats  # the period of each axis that lists none twice, or else infinity
    everywhere: Ints  # the readings that have no position
    radius: float
    taper: int


@Kernel
def label_rows(bits: Ints, axes: int, table: Indices, labels: Indices, firsts: Indices) -> int:
    """Number the distinct `bits[:, :axes]` as they first occur, and return their count.

    `table` is zeros, longer than the rows by a margin, and its length is a power of two.
    """
    count, mask = 0, len(table) - 1
    for row in range(len(bits)):
        last = int(labels[row - 1]) if row else 0
        if row and _same(bits, row, row - 1, axes):  # the next level of a column
            labels[row] = last
            continue
        if last + 1 < count and _same(bits, row, firsts[last + 1], axes):  # or column of a level
            labels[row] = last + 1
            continue
        slot = 0
        for axis in range(axes):
            slot = (slot ^ bits[row, axis] ^ (bits[row, axis] >> 32)) * 0x2545F4914F6CDD1D
            slot ^= slot >> 29
        while table[slot & mask] and not _same(bits, row, firsts[table[slot & mask] - 1], axes):
            slot += 1
        if not table[slot & mask]:
            firsts[count], table[slot & mask] = row, count + 1
            count += 1
        labels[row] = table[slot & mask] - 1
    return count


@inline
def _same(bits: Ints, row: int, other: int, axes: int) -> bool:
    same = True
    for axis in range(axes):
        same &= bits[row, axis] == bits[other, axis]
    return same


@inline
def _first_from(keys: Ints, key: int) -> int:
    low, count = 0, len(keys)
    while count > 1:
        half = count >> 1
        low, count = low + half * (keys[low + half - 1] < key), count - half
    return low + (count == 1 and keys[low] < key)


@inline
def _weight(taper: int, fraction: float) -> float:
    """That of `Localization`, inside its radius."""
    if taper != GASPARI_COHN:
        return min(1.0, 2 - 2 * fraction) if taper == FLAT_TOP else 1.0
    z = 2 * fraction
    near = 1 + z * z * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    w = max(z, 1.0)
    far = ((2 - w) * (2 - w)) ** 2 * (w * (w + 2) - 1 / 2) / (12 * w)
    return near if z < 1 else far


@routine
def find_near(
    buckets: Buckets, points: Floats, k: int, key: int, numbers: Ints, weights: Floats
) -> int:
    """List the readings near `points[k]`, whose key this is, and return their count."""
    count, limit, known = 0, (buckets.radius * (1 - 1e-9)) ** 2, buckets.points
    for strip in buckets.strips:
        first = _first_from(buckets.keys, key + strip - FINE)
        for entry in range(first, _first_from(buckets.keys, key + strip + FINE + 1)):
            square = 0.0
            for axis in range(known.shape[1]):
                gap = abs(known[np.uint64(entry), axis] - points[np.uint64(k), axis])
                square += min(gap, buckets.turns[axis] - gap) ** 2
            numbers[np.uint64(count)] = buckets.numbers[np.uint64(entry)]
            weights[np.uint64(count)] = square
            count += square <= limit
    for i in range(count):
        weights[i] = _weight(buckets.taper, math.sqrt(weights[i]) / buckets.radius)
    for number in buckets.everywhere:
        numbers[count], weights[count] = number, 1.0
        count += 1
    return count


@Kernel
def sums_near(
    buckets: Buckets, points: Floats, keys: Ints, values: Floats, found: tuple, out: Floats
) -> None:
    """For each point, the sum of the readings' `values` times the taper. `found` is scratch."""
    numbers, weights = found
    for k in range(len(points)):
        out[k] = 0.0
        for i in range(find_near(buckets, points, k, keys[k], numbers, weights)):
            out[k] += weights[i] * values[numbers[i]]
