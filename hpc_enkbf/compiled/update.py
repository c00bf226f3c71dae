"""The second pass of a step: drift, noise and gain times innovation, with noise drawn in cache."""

import math
from typing import Any

from .blocks import (
    BULK,
    PATCH,
    accumulate,
    bulk_block,
    each,
    fetch,
    listed,
    narrow_block,
    narrowed,
    put,
    row_totals,
    run_of,
    set_each,
    take,
    trimmed,
)
from .covariance import AHEAD
from .draw import Draw, draw_due, streams
from .jit import inline
from .tables import Move, Rule, Tables, Work


@inline
def _innovation(
    like: Any, given: Any, rule: Rule, group: int, slots: Any, first: int, p: int
) -> None:
    """Store y - H m dt - slope H (x - m), times the gain's column factor; likewise -dV."""
    H, x, predicted, scale, residual, column, errors, error_row, out, split = given
    sensors = run_of(PATCH * group, len(scale))
    z = accumulate(like, H, H.value, group, x, first + p) - each(like, predicted, sensors)
    z = z * (each(like, scale, sensors) * (-rule.slope * rule.dt)) + each(like, residual, sensors)
    if rule.perturbed:
        noise = take(like, errors, listed(error_row, group), p)
        if split:
            put(out, slots, rule.panel + p, noise * each(like, column, sensors))
        else:
            z = z + noise
    put(out, slots, p, z * each(like, column, sensors))


@inline
def _advance(like: Any, given: Any, rule: Rule, k: int, rows: Any, first: int, p: int) -> Any:
    """Move some particles of patch k. Returns their sums, and those of their fresh noise."""
    A, F, W, taper, K, z, state, out, kick, source, forcing, inflation, split, adding = given
    (own, later), at = rows, first + p
    fetch(like, state.values, later, at)
    fetch(like, out, later, at)
    change = noise = accumulate(like, F, F.value, k, W, p)
    if split:
        fetch(like, kick, later, at)
        if adding:
            change = change + take(like, kick, own, at)
        if rule.perturbed:
            change = accumulate(change, taper, K, k, z, rule.panel + p)
        noise = trimmed(change, rule.local - at)
        put(kick, own, at, noise)
    elif rule.centred:
        noise = trimmed(noise, rule.local - at)
    change = accumulate(change, taper, K, k, z, p)
    if adding:
        change = change + take(like, out, own, at)
    x, drift = take(like, state.values, own, at), accumulate(like, A, A.value, k, source, at)
    if len(forcing):
        drift = drift + each(like, forcing, own)
    if len(inflation):
        drift = drift + (x - each(like, state.mean, own)) * each(like, inflation, own)
    new = trimmed(x + (drift * rule.dt + change), rule.local - at)
    put(out, own, at, new)
    return narrowed(new), narrowed(noise)


def update(tables: Tables, work: Work, rule: Rule, move: Move, draw: Draw) -> None:
    """x + (A x + b + inflation (x - m)) dt + F dW + K innovation, for every particle here."""
    feed, errors, z, out, kick = tables.sensors, tables.errors, work.centred, move.out, move.kick
    sensing = (
        tables.H, move.observed.values, work.predicted, move.scale, work.residual, work.column,
        work.errors, errors.row, z, move.split,
    )  # fmt: skip
    moving = (
        tables.A, tables.F, work.noise, tables.cross, work.cross, z, move.state, out.values,
        kick.values, move.drift, move.forcing, move.inflation, move.split, move.adding,
    )  # fmt: skip
    root, share = math.sqrt(rule.dt / draw.span), 1.0 / rule.size
    patches, padded, equal = len(tables.rows) // PATCH, out.values.shape[1], move.first_share[:0]
    for first in range(0, padded, rule.panel):
        width, (W, V) = min(rule.panel, padded - first), streams(draw, first)
        bulk = width - width % BULK
        for k in range(patches):
            draw_due(work.noise, tables.noise, k, width, W, root, equal, errors.members)
            for position in range(feed.due[k], feed.due[k + 1]):
                group, slots = feed.group[position], run_of(feed.slot[position], len(z))
                if rule.perturbed:
                    draw_due(
                        work.errors,
                        errors.feed,
                        position,
                        width,
                        V,
                        -root,
                        move.first_share,
                        errors.members,
                    )
                for p in range(0, bulk, BULK):
                    _innovation(bulk_block(), sensing, rule, group, slots, first, p)
                if bulk < width:
                    _innovation(narrow_block(), sensing, rule, group, slots, first, bulk)
            rows = listed(tables.rows, k), listed(tables.rows, min(k + AHEAD, patches - 1))
            sums = kicks = narrow_block()
            for p in range(0, bulk, BULK):
                new, noise = _advance(bulk_block(), moving, rule, k, rows, first, p)
                sums, kicks = sums + new, kicks + noise
            if bulk < width:
                new, noise = _advance(narrow_block(), moving, rule, k, rows, first, bulk)
                sums, kicks = sums + new, kicks + noise
            set_each(out.mean, rows[0], row_totals(sums) * share, first > 0)
            if move.split or rule.centred:
                set_each(kick.mean, rows[0], row_totals(kicks) * share, first > 0)
