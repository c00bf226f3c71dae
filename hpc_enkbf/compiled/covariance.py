"""The first pass of a step: sums over particles for the entries of P H^T and H P H^T."""

from typing import Any

from ..arrays import Floats
from .blocks import (
    BULK,
    PATCH,
    accumulate,
    bulk_block,
    each,
    fetch,
    listed,
    narrow_block,
    products,
    put,
    run_of,
    set_each,
    take,
    trimmed,
    weave,
)
from .jit import inline
from .rows import LOOKAHEAD
from .simd import NARROW, fma, load, quad
from .tables import Move, Patches, Rule, Tables, Work

AHEAD = LOOKAHEAD // PATCH
"""The same in patches."""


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
def _observe(like: Any, H: Patches, group: int, given: Any, out: Any, p: int) -> None:
    """Store a group's observed anomalies. In parts, those of D and of n go side by side."""
    (x, predicted, n, shift, scale, in_parts), (rows, slots, first, width, live) = given, out
    sensors = run_of(PATCH * group, len(scale))
    factor = each(like, scale, sensors)
    seen = (
        accumulate(like, H, H.value, group, x, first + p) - each(like, predicted, sensors)
    ) * factor
    if in_parts:
        kick = (
            accumulate(like, H, H.value, group, n, first + p) - each(like, shift, sensors)
        ) * factor
        put(rows, slots, width + p, trimmed(kick, live - p))
        seen = seen - kick
    put(rows, slots, p, trimmed(seen, live - p))


def measure(tables: Tables, work: Work, rule: Rule, move: Move) -> None:
    """Fill `work.cross` and `work.inner` with this rank's tapered sums."""
    H, feed, rows, woven, in_parts = (
        tables.H,
        tables.sensors,
        work.centred,
        work.woven,
        move.in_parts,
    )
    (x, mean), (kick, shift), like = move.state, move.kick, narrow_block()
    given = (
        move.observed.values,
        work.predicted,
        move.observed_kick.values,
        work.shift,
        move.scale,
        in_parts,
    )
    patches = len(tables.rows) // PATCH
    for first in range(0, x.shape[1], rule.panel):
        width = min(rule.panel, x.shape[1] - first)
        both, bulk = 2 * width if in_parts else width, width - width % BULK
        for k in range(patches):
            for position in range(feed.due[k], feed.due[k + 1]):
                slots = run_of(feed.slot[position], len(rows))
                out = rows, slots, first, width, rule.local - first
                for p in range(0, bulk, BULK):
                    _observe(bulk_block(), H, feed.group[position], given, out, p)
                if bulk < width:
                    _observe(like, H, feed.group[position], given, out, bulk)
                if len(tables.partner):
                    for p in range(0, both, NARROW):
                        weave(woven, p, take(like, rows, slots, p))
                    products(work.inner, tables.inner, position, woven, rows, both, first > 0)
            # The padding needs no mask here: it meets the zeros of the observed rows.
            own, later = listed(tables.rows, k), listed(tables.rows, min(k + AHEAD, patches - 1))
            for p in range(0, width, NARROW):
                fetch(like, x, later, first + p)
                anomaly = take(like, x, own, first + p) - each(like, mean, own)
                if in_parts:
                    fetch(like, kick, later, first + p)
                    noise = take(like, kick, own, first + p) - each(like, shift, own)
                    weave(woven, width + p, noise)
                    anomaly = anomaly - noise
                weave(woven, p, anomaly)
            sizes = products(work.cross, tables.cross, k, woven, rows, both, first > 0)
            if len(tables.read):
                set_each(work.reach, own, sizes, False)
