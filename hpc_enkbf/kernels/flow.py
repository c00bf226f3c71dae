"""A stage of the flow, which makes the tapered covariances of a patch, uses them and drops them."""

from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Floats, Indices, Ints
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
    put,
    row_totals,
    set_each,
    take,
    trimmed,
)
from .covariance import rows_ahead
from .jit import Kernel, inline
from .nearby import Buckets, find_near
from .products import products, weave
from .simd import NARROW, fma, load, magnitude, quad, store
from .tables import Batch, Patches

HEAD = 8
"""Doubles before a patch's covariances. The first four are its rows' sums of squares."""


class Stacks(NamedTuple):
    """A taper for stacks of four columns. A patch has a state of each, and the stack's weights.

    A column that has run out of states names the patch's last row, whose own result comes last.
    """

    rows: Indices
    stack: Indices  # of each patch
    weights: Patches  # with a row for each column


@Kernel
def weigh(buckets: Buckets, columns: tuple, scratch: tuple, out: Patches, first: int) -> int:
    """Fill `out` from the `first` stack on, and return the first for which it may lack room.

    `columns` has their points and keys. One with a negative key has no position.
    """
    (points, keys), (numbers, found, entry_of), (start, column, value) = columns, scratch, out
    for stack in range(first, len(start) - 1):
        begin = end = np.int64(start[stack])
        if begin + len(entry_of) + PATCH > len(column):
            return stack
        for lane in range(PATCH):
            k, count = PATCH * stack + lane, len(entry_of)
            if keys[k] >= 0:
                count = find_near(buckets, points, k, keys[k], numbers, found)
            else:
                for i in range(count):
                    numbers[i], found[i] = i, 1.0
            for i in range(count):
                number = np.uint64(numbers[i])
                if entry_of[number] < begin:
                    entry_of[number], column[np.uint64(end)] = end, number
                    store(value, 0, PATCH * end, quad())
                    end += 1
                value[np.uint64(PATCH * entry_of[number] + lane)] = found[i]
        start[stack + 1] = end
    return len(start) - 1


@Kernel
def weighted_sums(taper: Stacks, values: Floats, out: Floats) -> None:
    """For each state, the sum of the readings' `values` times the taper."""
    (start, column, weights), sums = taper.weights, quad()
    for k, stack in enumerate(taper.stack):
        if k == 0 or stack != taper.stack[k - 1]:
            sums = quad()
            for entry in range(start[stack], start[stack + 1]):
                sums = fma(load(sums, weights, 0, PATCH * entry), values[column[entry]], sums)
        set_each(out, listed(taper.rows, k), sums, False)


class Gain(NamedTuple):
    """K is the tapered covariance of `x` with the readings whose anomalies are `seen`."""

    x: Batch
    seen: Floats
    spread: Floats  # of each reading
    rates: Floats  # gets |K| spread, over each state's own spread
    lengths: Floats  # gets each state's part of the step
    members: int  # on this rank
    divisor: float


class Drift(NamedTuple):
    """Particles that move at the velocity K (residual - slope anomalies)."""

    anomalies: Floats
    residual: Floats
    slope: float
    stage: Floats
    x: Floats
    shift: Floats  # gets the velocity of their mean


class Part(NamedTuple):
    """A run of patches, what to do with it, and the scratch of one thread."""

    first: int
    stop: int
    measure: bool
    move: bool  # With both, all patches use the start of `sums`.
    places: Ints  # of each patch's sums, less `origin`
    origin: int
    sums: Floats
    woven: Floats
    ends: Indices  # two zeros


@inline
def _measure(taper: Stacks, gain: Gain, weights: Any, part: Part, k: int, sums: Floats) -> None:
    (x, mean), like, own = gain.x, narrow_block(), listed(taper.rows, k)
    soon, squares = addresses(x, rows_ahead(taper.rows, k), 0), like
    for p in range(0, x.shape[1], NARROW):
        fetch(like, soon[3:], p)
        anomaly = trimmed(take(like, x, own, p) - each(like, mean, own), gain.members - p)
        weave(part.woven, p, anomaly)
        squares = squares + anomaly * anomaly
    store(sums, 0, 0, row_totals(squares))
    products(sums[HEAD:], weights, 0, part.woven, gain.seen, x.shape[1], False, soon)


@inline
def _dots(cross: Any, spread: Floats, residual: Floats) -> Any:
    """|cross| @ spread, and cross @ residual."""
    (_, count, column, values, _), sizes, sums = cross, quad(), quad()
    for entry in range(count):
        four, reading = load(sums, values, 0, PATCH * entry), column[np.uint64(entry)]
        sizes = fma(magnitude(four), spread[reading], sizes)
        sums = fma(four, residual[reading], sums)
    return sizes, sums


@inline
def _move(like: Any, gain: Gain, drift: Drift, cross: Any, own: Any, p: int, h: float) -> None:
    pull = accumulate(like, cross, drift.anomalies, p, None) * (-drift.slope / gain.divisor)
    velocity = trimmed(each(like, drift.shift, own) + pull, gain.members - p)
    if h:
        ahead = take(like, drift.stage, own, p) + velocity * each(like, gain.lengths, own)
        put(drift.x, own, p, (ahead + take(like, drift.x, own, p)) * 0.5)
    else:
        put(drift.stage, own, p, velocity)


@inline
def _length(h: float, rate: float) -> float:
    # Only a reading that its own correction does not reach needs this limit.
    return h / max(1.0, h * rate / 1.5)


@Kernel
def stage(taper: Stacks, gain: Gain, drifts: tuple, moving: int, h: float, part: Part) -> None:
    """Half of a Heun step, for the first `moving` of the `drifts`.

    With no length `h` yet, it writes their velocity to their stage. With one, it ends the step.
    """
    (start, column, value), width = taper.weights, gain.x.values.shape[1]
    bulk = width - width % BULK
    for k in range(part.first, part.stop):
        begin, own = np.int64(start[taper.stack[k]]), listed(taper.rows, k)
        part.ends[1] = count = np.int64(start[taper.stack[k] + 1]) - begin
        sums = part.sums[0 if part.measure and part.move else part.places[k] - part.origin :]
        if part.measure:
            _measure(
                taper, gain, (part.ends, column[begin:], value[PATCH * begin :]), part, k, sums
            )
        cross = np.int64(0), count, column[begin:], sums[HEAD:], own
        for number in range(moving if part.move else 0):
            drift = drifts[number]
            sizes, shift = _dots(cross, gain.spread, drift.residual)
            set_each(drift.shift, own, shift * (1 / gain.divisor), False)
            store(sums, 0, PATCH, sizes)
            for lane in range(PATCH):
                spread = np.sqrt(sums[lane] / gain.divisor) + 1e-300
                gain.rates[own[lane]] = rate = sums[PATCH + lane] / gain.divisor / spread
                gain.lengths[own[lane]] = _length(h, rate)
            for p in range(0, bulk, BULK):
                _move(bulk_block(), gain, drift, cross, own, p, h)
            if BULK > NARROW and bulk < width:
                _move(narrow_block(), gain, drift, cross, own, bulk, h)


@Kernel
def advance(
    x: Floats, velocity: Floats, rates: Floats, lengths: Floats, h: float, first: int, stop: int
) -> None:
    """Turn these rows of a `velocity` into the stage that it leads to from `x`."""
    for row in range(first, stop):
        lengths[row] = length = _length(h, rates[row])
        for p in range(0, x.shape[1], 4):
            like = quad()
            new = fma(load(like, velocity, row, p), length, load(like, x, row, p))
            store(velocity, row, p, new)
