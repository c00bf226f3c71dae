"""The second pass of a step: drift, noise and gain times innovation, with noise drawn in cache."""

from typing import Any, NamedTuple

from ..arrays import Floats
from .covariance import observed_anomaly
from .draw import GROUP, Draw, draw_increment
from .jit import inline, routine
from .rows import combine, fetch_ahead
from .simd import NARROW, WIDE, fma, fold, keep, load, narrow, store, total, wide
from .tables import Batch, Rule, Tables, Work

SIGNAL, SENSOR = 1, 2
"""The streams of W and V, added to an ensemble's tag."""


class Move(NamedTuple):
    """The arrays of one update."""

    state: Batch
    drift: Floats  # what A acts on
    observed: Floats  # what H acts on
    out: Batch  # receives the new particles, and this rank's share of their mean
    kick: Batch  # with `split`, likewise receives the fresh noise n
    split: bool
    preloaded: bool  # `out` and `kick` already hold terms that were computed elsewhere


@inline
def _innovation(
    like: Any,
    tables: Tables,
    work: Work,
    rule: Rule,
    move: Move,
    j: int,
    slot: int,
    first: int,
    p: int,
    slope: float,
) -> None:
    """Store y - H m dt - slope H (x - m), times the gain's column factor; likewise -dV."""
    z = observed_anomaly(like, tables.H, j, move.observed, first + p, work.predicted[j], slope)
    if rule.vanilla and not move.split:
        z = z + load(like, work.sensors, slot, p)
    store(work.sensors, slot, p, (z + work.residual[j]) * work.column[j])
    if rule.vanilla and move.split:
        noise = load(like, work.sensors, slot, rule.panel + p)
        store(work.sensors, slot, rule.panel + p, noise * work.column[j])


@inline
def _advance(
    like: Any,
    tables: Tables,
    work: Work,
    rule: Rule,
    move: Move,
    i: int,
    first: int,
    p: int,
    inflation: float,
) -> Any:
    """The new values of row i, and their fresh noise."""
    at = first + p
    x = load(like, move.state.values, i, at)
    drift = combine(like, tables.A, tables.A.value, i, move.drift, at)
    if inflation != 0.0:
        drift = fma(x - move.state.mean[i], inflation, drift)
    noise = combine(like, tables.F, tables.F.value, i, work.noise, p)
    pull = combine(like, tables.cross, work.cross, i, work.sensors, p)
    if move.preloaded:
        pull = pull + load(like, move.out.values, i, at)
    if move.split:
        if move.preloaded:
            noise = noise + load(like, move.kick.values, i, at)
        if rule.vanilla:
            noise = combine(noise, tables.cross, work.cross, i, work.sensors, rule.panel + p)
    return x + fma(drift, rule.dt, pull + noise), noise


@routine
def update(
    tables: Tables,
    work: Work,
    rule: Rule,
    move: Move,
    draw: Draw,
    scale: Floats,
    early: Floats,
    inflation: Floats,
) -> None:
    """x + (A x + inflation (x - m)) dt + F dW + K innovation, for every particle here."""
    x, out, kick = move.state.values, move.out, move.kick
    root = (rule.dt / draw.span) ** 0.5
    slope = -rule.dt if rule.vanilla else -rule.dt / 2
    share = 1.0 / rule.size
    beside = rule.panel if move.split else 0  # where dV is drawn: in place, unless it is kept apart
    for first in range(0, x.shape[1], rule.panel):
        width = min(rule.panel, x.shape[1] - first)
        live = min(rule.local - first, width)
        bulk = live - live % WIDE
        W = Draw(draw.seed, draw.tag + SIGNAL, draw.step, draw.span, draw.particle + first)
        V = Draw(draw.seed, draw.tag + SENSOR, draw.step, draw.span, draw.particle + first)
        for i in range(len(x)):
            feed = tables.noise
            for position in range(feed.due[i], feed.due[i + 1]):
                slot, group = int(feed.slot[position]), int(feed.group[position])
                draw_increment(work.noise, slot, 0, width, W, group, root, early[:0], False)
            feed = tables.sensors
            for position in range(feed.due[i], feed.due[i + 1]):
                slot, group = int(feed.slot[position]), int(feed.group[position])
                if rule.vanilla:
                    draw_increment(work.sensors, slot, beside, width, V, group, -root, early, False)
                for lane in range(min(GROUP, len(scale) - GROUP * group)):
                    j, row = GROUP * group + lane, slot + lane
                    s = slope * scale[j]
                    for p in range(0, bulk, WIDE):
                        _innovation(wide(), tables, work, rule, move, j, row, first, p, s)
                    for p in range(bulk, width, NARROW):
                        _innovation(narrow(), tables, work, rule, move, j, row, first, p, s)
            rate = inflation[i] if len(inflation) else 0.0
            sums = kicks = narrow()
            for p in range(0, bulk, WIDE):
                fetch_ahead(x, i, first + p, WIDE)
                fetch_ahead(out.values, i, first + p, WIDE)
                new, noise = _advance(wide(), tables, work, rule, move, i, first, p, rate)
                store(out.values, i, first + p, new)
                sums = sums + fold(new)
                if move.split:
                    fetch_ahead(kick.values, i, first + p, WIDE)
                    store(kick.values, i, first + p, noise)
                    kicks = kicks + fold(noise)
            for p in range(bulk, width, NARROW):
                rest, fresh = _advance(narrow(), tables, work, rule, move, i, first, p, rate)
                rest, fresh = keep(rest, live - p), keep(fresh, live - p)
                store(out.values, i, first + p, rest)
                sums = sums + rest
                if move.split:
                    store(kick.values, i, first + p, fresh)
                    kicks = kicks + fresh
            out.mean[i] = share * total(sums) + (out.mean[i] if first else 0.0)
            if move.split:
                kick.mean[i] = share * total(kicks) + (kick.mean[i] if first else 0.0)
