"""The first pass of a step: sums over particles for the entries of P H^T and H P H^T."""

from typing import Any

import numpy as np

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
    run_of,
    set_each,
    take,
    trimmed,
)
from .jit import inline
from .products import products, weave
from .simd import NARROW, fma, load, quad
from .tables import Move, Patches, Rule, Tables, Work

AHEAD = 6
"""Patches between the one in hand and the one being fetched."""


@inline
def rows_ahead(rows: Indices, k: int) -> Any:
    """The rows to fetch while patch k is in hand."""
    return listed(rows, min(k + AHEAD, len(rows) // PATCH - 1))


@inline
def rows_read_soon(H: Patches, groups: Indices, position: int) -> Any:
    """The first four rows that H reads for a later group of the feed."""
    group = np.int64(groups[min(position + 2, len(groups) - 1)])
    if not len(H.start):
        return listed(H.column, group)
    return listed(H.column[H.start[group] :], 0)


def predict(tables: Tables, mean: Floats, out: Floats) -> None:
    """`out = H mean`."""
    H = tables.H
    for j in range(0 if len(H.start) else len(out)):
        out[j] = H.value[j] * mean[H.column[j]]
    for group in range(len(H.start) - 1):
        result = quad()
        for entry in range(H.start[group], H.start[group + 1]):
            result = fma(load(result, H.value, 0, PATCH * entry), mean[H.column[entry]], result)
        set_each(out, run_of(PATCH * group, len(out)), result, False)


@inline
def _observe(like: Any, H: Patches, group: int, given: Any, out: Any, particles: range) -> None:
    """Store a group's observed anomalies. In parts, those of D and of n go side by side."""
    (x, predicted, n, shift, scale, in_parts), (rows, slots, first, width, live, soon) = given, out
    sensors, reading = run_of(PATCH * group, len(scale)), patch(H, H.value, group)
    factor, mean = each(like, scale, sensors), each(like, predicted, sensors)
    offset = each(like, shift, sensors)
    for p in particles:
        fetch(like, soon, p)
        seen = (accumulate(like, reading, x, first + p, None) - mean) * factor
        if in_parts:
            kick = (accumulate(like, reading, n, first + p, None) - offset) * factor
            put(rows, slots, width + p, trimmed(kick, live - p))
            seen = seen - kick
        put(rows, slots, p, trimmed(seen, live - p))


@inline
def _weave_anomalies(
    woven: Floats, move: Move, own: Any, later: Any, first: int, width: int
) -> None:
    """The padding needs no mask here: it meets the zeros of the observed rows."""
    (x, mean), (kick, shift), like = move.state, move.kick, narrow_block()
    centre, offset = each(like, mean, own), each(like, shift, own)
    last, kicks = addresses(x, later, first)[3:], addresses(kick, later, first)
    for p in range(0, width, NARROW):
        fetch(like, last, p)
        anomaly = take(like, x, own, first + p) - centre
        if move.in_parts:
            fetch(like, kicks, p)
            noise = take(like, kick, own, first + p) - offset
            weave(woven, width + p, noise)
            anomaly = anomaly - noise
        weave(woven, p, anomaly)


def measure(tables: Tables, work: Work, rule: Rule, move: Move) -> None:
    """Fill `work.cross` and `work.inner` with this rank's tapered sums."""
    H, feed, rows, woven, x = tables.H, tables.sensors, work.centred, work.woven, move.state.values
    seen, kicks = move.observed.values, move.observed_kick.values
    given = seen, work.predicted, kicks, work.shift, move.scale, move.in_parts
    for first in range(0, move.state.values.shape[1], rule.panel):
        width, add = min(rule.panel, x.shape[1] - first), first > 0
        both, bulk = 2 * width if move.in_parts else width, width - width % BULK
        for k in range(len(tables.rows) // PATCH):
            own, later = listed(tables.rows, k), rows_ahead(tables.rows, k)
            soon = addresses(x, later, first)
            for position in range(feed.due[k], feed.due[k + 1]):
                group, slots = feed.group[position], run_of(feed.slot[position], len(rows))
                read = addresses(seen, rows_read_soon(H, feed.group, position), first)
                out = rows, slots, first, width, rule.local - first, read
                _observe(bulk_block(), H, group, given, out, range(0, bulk, BULK))
                if BULK > NARROW:
                    _observe(narrow_block(), H, group, given, out, range(bulk, width, NARROW))
                if len(tables.partner):
                    for p in range(0, both, NARROW):
                        weave(woven, p, take(narrow_block(), rows, slots, p))
                    products(work.inner, tables.inner, position, woven, rows, both, add, soon)
            _weave_anomalies(woven, move, own, later, first, width)
            sizes = products(work.cross, tables.cross, k, woven, rows, both, add, soon)
            if len(tables.read):
                set_each(work.reach, own, sizes, False)
