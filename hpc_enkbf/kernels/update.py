"""The second pass of a step: drift, noise and gain times innovation, with noise drawn in cache."""

import math
from typing import Any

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
    narrowed,
    patch,
    put,
    row_totals,
    run_of,
    set_each,
    sums_block,
    take,
    trimmed,
)
from .covariance import rows_ahead, rows_read_soon
from .draw import Draw, draw_due, streams
from .jit import inline
from .simd import NARROW
from .tables import Move, Rule, Tables, Work

_ENTRY = 8 * PATCH
"""Bytes of values in an entry of a patch."""


@inline
def _innovation(
    like: Any,
    given: Any,
    rule: Rule,
    group: int,
    slots: Any,
    soon: Any,
    first: int,
    particles: range,
) -> None:
    """Store y - H m dt - slope H (x - m), times the gain's column factor; likewise -dV."""
    H, x, predicted, scale, residual, column, errors, error_row, out, split = given
    sensors, reading = run_of(PATCH * group, len(scale)), patch(H, H.value, group)
    factor = each(like, column, sensors)
    slope = each(like, scale, sensors) * factor * (-rule.slope * rule.dt)
    level = each(like, residual, sensors) * factor - each(like, predicted, sensors) * slope
    drawn = listed(error_row, group) if rule.perturbed else slots
    for p in particles:
        fetch(like, soon, p)
        z = accumulate(like, reading, x, first + p, None) * slope + level
        if rule.perturbed and split:
            put(out, slots, rule.panel + p, take(like, errors, drawn, p) * factor)
        elif rule.perturbed:
            z = z + take(like, errors, drawn, p) * factor
        put(out, slots, p, z)


@inline
def _advance(
    like: Any,
    tables: Tables,
    work: Work,
    rule: Rule,
    move: Move,
    k: int,
    first: int,
    particles: range,
) -> Any:
    """Move some particles of patch k. Returns their sums, and those of their fresh noise."""
    (x, mean), out, kick, z = move.state, move.out.values, move.kick.values, work.centred
    A, F = patch(tables.A, tables.A.value, k), patch(tables.F, tables.F.value, k)
    K = patch(tables.cross, work.cross, k)
    own, later = listed(tables.rows, k), rows_ahead(tables.rows, k)
    soon = addresses(x, later, first), addresses(out, later, first), addresses(kick, later, first)
    ahead, pace = _ENTRY * K[1], max(1, _ENTRY * BULK // rule.panel)  # the next patch of K
    sums = kicks = sums_block()
    for p in particles:
        at = first + p
        fetch(like, soon[1], p)
        change = accumulate(like, A, move.drift, at, None)
        if len(move.forcing):
            change = change + each(like, move.forcing, own)
        if len(move.inflation):
            anomaly = take(like, x, own, at) - each(like, mean, own)
            change = change + anomaly * each(like, move.inflation, own)
        change = change * rule.dt
        if move.split or rule.centred:
            noise = accumulate(like, F, work.noise, p, None)
            if move.split and move.adding:
                noise = noise + take(like, kick, own, at)
            if move.split and rule.perturbed:
                noise = accumulate(noise, K, z, rule.panel + p, None)
            noise = trimmed(noise, rule.local - at)
            if move.split:
                fetch(like, soon[2], p)
                put(kick, own, at, noise)
            change, kicks = change + noise, kicks + narrowed(noise)
        else:
            change = accumulate(change, F, work.noise, p, None)
        fetch(like, soon[0], p)
        change = accumulate(change, K, z, p, (ahead, pace))
        ahead += pace * (K[1] - K[0])
        if move.adding:
            change = change + take(like, out, own, at)
        new = trimmed(take(like, x, own, at) + change, rule.local - at)
        put(out, own, at, new)
        sums = sums + narrowed(new)
    return sums, kicks


def update(tables: Tables, work: Work, rule: Rule, move: Move, draw: Draw) -> None:
    """x + (A x + b + inflation (x - m)) dt + F dW + K innovation, for every particle here."""
    feed, errors, z, out = tables.sensors, tables.errors, work.centred, move.out
    sensing = (
        tables.H, move.observed.values, work.predicted, move.scale, work.residual, work.column,
        work.errors, errors.row, z, move.split,
    )  # fmt: skip
    root, share = math.sqrt(rule.dt / draw.span), 1.0 / rule.size
    padded, shares, members = out.values.shape[1], move.first_share, errors.members
    for first in range(0, move.state.values.shape[1], rule.panel):
        width, (W, V) = min(rule.panel, padded - first), streams(draw, first)
        bulk = range(0, width - width % BULK, BULK)
        rest = range(width - width % BULK, width, NARROW)
        for k in range(len(tables.rows) // PATCH):
            soon = addresses(move.state.values, rows_ahead(tables.rows, k), first)
            draw_due(work.noise, tables.noise, k, width, W, root, shares[:0], members, soon)
            for position in range(feed.due[k], feed.due[k + 1]):
                group, slots = feed.group[position], run_of(feed.slot[position], len(z))
                if rule.perturbed:
                    draw_due(
                        work.errors, errors.feed, position, width, V, -root, shares, members, soon
                    )
                read = addresses(sensing[1], rows_read_soon(tables.H, feed.group, position), first)
                _innovation(bulk_block(), sensing, rule, group, slots, read, first, bulk)
                if BULK > NARROW and width % BULK:
                    _innovation(narrow_block(), sensing, rule, group, slots, read, first, rest)
            sums, kicks = _advance(bulk_block(), tables, work, rule, move, k, first, bulk)
            if BULK > NARROW and width % BULK:
                more = _advance(narrow_block(), tables, work, rule, move, k, first, rest)
                sums, kicks = sums + more[0], kicks + more[1]
            own = listed(tables.rows, k)
            set_each(out.mean, own, row_totals(sums) * share, first > 0)
            if move.split or rule.centred:
                set_each(move.kick.mean, own, row_totals(kicks) * share, first > 0)
