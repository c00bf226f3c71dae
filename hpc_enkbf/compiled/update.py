"""The second pass of a step: drift, noise and gain times innovation, with noise drawn in cache."""

from typing import Any, NamedTuple

from ..arrays import Floats
from .covariance import observed_anomaly
from .draw import GROUP, Draw, draw_increment
from .jit import inline, routine
from .rows import STRIDE, combine, each, fetch_ahead, fetch_due, fetch_entries, fetch_numbers
from .simd import (
    NARROW,
    TWIN,
    WIDE,
    extra_rows,
    fma,
    fold,
    keep,
    load,
    narrow,
    store,
    total,
    twin,
    wide,
)
from .tables import Batch, Feed, Rule, Tables, Work

SIGNAL, SENSOR = 1, 2
"""The streams of W and V, added to an ensemble's tag."""


class Move(NamedTuple):
    """The arrays of one update."""

    state: Batch
    drift: Floats  # what A acts on
    forcing: Floats  # b, or empty
    observed: Floats  # what H acts on
    out: Batch  # receives the new particles, and this rank's share of their mean
    kick: Batch  # with `split`, likewise receives the fresh noise n
    split: bool
    adding: bool  # `out` and `kick` already hold terms that were computed elsewhere


_Step = tuple[Tables, Work, Rule, Move]


@inline
def innovation_slope(rule: Rule) -> float:
    """The factor on H (x - m) in a particle's innovation."""
    return -rule.slope * rule.dt


@inline
def streams(draw: Draw, first: int) -> tuple[Draw, Draw]:
    """The addresses of W and V for the panel that starts at this rank's particle `first`."""
    seed, tag, step, span, particle = draw
    W = Draw(seed, tag + SIGNAL, step, span, particle + first)
    return W, Draw(seed, tag + SENSOR, step, span, particle + first)


@inline
def draw_due(
    rows: Floats, feed: Feed, i: int, width: int, draw: Draw, root: float, first_share: Floats
) -> None:
    """Draw the increments that state i is the first to use."""
    for position in range(feed.due[i], feed.due[i + 1]):
        slot, group = int(feed.slot[position]), int(feed.group[position])
        draw_increment(rows, slot, 0, width, draw, group, root, first_share, False)


@inline
def _innovation(
    like: Any, step: _Step, j: int, slot: int, first: int, p: int, slope: float, scale: Floats
) -> None:
    """Store y - H m dt - slope H (x - m), times the gain's column factor; likewise -dV."""
    tables, work, rule, move = step
    mean, column = each(like, work.predicted, j), each(like, work.column, j)
    factor = each(like, scale, j) * slope
    z = observed_anomaly(like, tables.H, j, move.observed, first + p, mean, factor)
    if rule.perturbed and not move.split:
        z = z + load(like, work.sensors, slot, p)
    store(work.sensors, slot, p, (z + each(like, work.residual, j)) * column)
    if rule.perturbed and move.split:
        noise = load(like, work.sensors, slot, rule.panel + p)
        store(work.sensors, slot, rule.panel + p, noise * column)


@inline
def _advance(like: Any, step: _Step, i: int, first: int, p: int, inflation: Floats) -> Any:
    """The new values of row i, and their fresh noise."""
    tables, work, rule, move = step
    at = first + p
    noise = combine(like, tables.F, tables.F.value, i, work.noise, p)
    if move.split:
        if move.adding:
            noise = noise + load(like, move.kick.values, i, at)
        if rule.perturbed:
            noise = combine(noise, tables.cross, work.cross, i, work.sensors, rule.panel + p)
    change = combine(noise, tables.cross, work.cross, i, work.sensors, p)
    if move.adding:
        change = change + load(like, move.out.values, i, at)
    drift = combine(like, tables.A, tables.A.value, i, move.drift, at)
    x = load(like, move.state.values, i, at)
    if len(move.forcing):
        drift = drift + each(like, move.forcing, i)
    if len(inflation):
        drift = fma(x - each(like, move.state.mean, i), each(like, inflation, i), drift)
    return x + fma(drift, rule.dt, change), noise


@inline
def fetch_particles(move: Move, i: int, rows: int, at: int, lanes: int) -> None:
    """Ask for the memory that the same particles will need, in the `rows` some way after i."""
    for row in range(i, i + rows):
        fetch_ahead(move.state.values, row, at, lanes)
        fetch_ahead(move.out.values, row, at, lanes)
        if move.split:
            fetch_ahead(move.kick.values, row, at, lanes)


@inline
def fetch_dynamics(tables: Tables, i: int, states: int) -> None:
    """Ask for later rows of A and F."""
    fetch_entries(tables.A, tables.A.value, i, states)
    fetch_entries(tables.F, tables.F.value, i, states)


@inline
def fetch_gain(
    tables: Tables, work: Work, scale: Floats, i: int, states: int, j: int, sensors: int
) -> None:
    """Ask for what the gain and the innovation need of later states and sensors."""
    fetch_entries(tables.cross, work.cross, i, states)
    fetch_entries(tables.H, tables.H.value, j, sensors)
    for numbers in (work.predicted, work.residual, work.column, scale):
        fetch_numbers(numbers, j)


@inline
def add_to_means(move: Move, i: int, share: float, sums: Any, kicks: Any, first: int) -> None:
    """Count a panel's lane-by-lane sums of row i. The panel at particle 0 starts the means anew."""
    out, kick = move.out.mean, move.kick.mean
    out[i] = share * total(sums) + (out[i] if first else 0.0)
    if move.split:
        kick[i] = share * total(kicks) + (kick[i] if first else 0.0)


@inline
def _keep_bulk(move: Move, i: int, at: int, lanes: int, new: Any, noise: Any) -> None:
    """Store whole vectors from `_advance`, and ask for the memory of later rows."""
    fetch_particles(move, i, 1 + extra_rows(new), at, lanes)
    store(move.out.values, i, at, new)
    if move.split:
        store(move.kick.values, i, at, noise)


@routine
def update(
    tables: Tables,
    work: Work,
    rule: Rule,
    move: Move,
    draw: Draw,
    scale: Floats,
    first_share: Floats,
    inflation: Floats,
) -> None:
    """x + (A x + b + inflation (x - m)) dt + F dW + K innovation, for every particle here."""
    x, out, kick = move.state.values, move.out, move.kick
    root = (rule.dt / draw.span) ** 0.5
    slope = innovation_slope(rule)
    step, share = (tables, work, rule, move), 1.0 / rule.size
    beside = rule.panel if move.split else 0  # where dV is drawn: in place, unless it is kept apart
    for first in range(0, x.shape[1], rule.panel):
        width = min(rule.panel, x.shape[1] - first)
        live = min(rule.local - first, width)
        bulk = live - live % WIDE
        W, V = streams(draw, first)
        next_sums = next_kicks = narrow()  # what a twin vector has summed for its second row
        for i in range(len(x)):
            if fetch_due(i, len(x)):
                fetch_dynamics(tables, i, STRIDE)
                fetch_gain(tables, work, scale, i, STRIDE, GROUP * tables.sensors.due[i], STRIDE)
                fetch_numbers(tables.noise.due, i)
                fetch_numbers(tables.sensors.due, i)
                fetch_numbers(out.mean, i)
            draw_due(work.noise, tables.noise, i, width, W, root, first_share[:0])
            feed = tables.sensors
            for position in range(feed.due[i], feed.due[i + 1]):
                slot, group = int(feed.slot[position]), int(feed.group[position])
                if rule.perturbed:
                    draw_increment(
                        work.sensors, slot, beside, width, V, group, -root, first_share, False
                    )
                for lane in range(min(GROUP, len(scale) - GROUP * group)):
                    j, row = GROUP * group + lane, slot + lane
                    if not tables.H.paired[j]:
                        for p in range(0, bulk, WIDE):
                            _innovation(wide(), step, j, row, first, p, slope, scale)
                    elif j % 2 == 0:
                        for p in range(0, bulk, TWIN):
                            _innovation(twin(), step, j, row, first, p, slope, scale)
                    for p in range(bulk, width, NARROW):
                        _innovation(narrow(), step, j, row, first, p, slope, scale)
            sums, kicks = next_sums, next_kicks
            next_sums = next_kicks = narrow()
            if not (tables.A.paired[i] and tables.F.paired[i] and tables.cross.paired[i]):
                for p in range(0, bulk, WIDE):
                    new, noise = _advance(wide(), step, i, first, p, inflation)
                    _keep_bulk(move, i, first + p, WIDE, new, noise)
                    sums = sums + fold(new)[0]
                    if move.split:
                        kicks = kicks + fold(noise)[0]
            elif i % 2 == 0:
                for p in range(0, bulk, TWIN):
                    two, noises = _advance(twin(), step, i, first, p, inflation)
                    _keep_bulk(move, i, first + p, TWIN, two, noises)
                    sums, next_sums = sums + fold(two)[0], next_sums + fold(two)[1]
                    if move.split:
                        kicks, next_kicks = kicks + fold(noises)[0], next_kicks + fold(noises)[1]
            for p in range(bulk, width, NARROW):
                rest, fresh = _advance(narrow(), step, i, first, p, inflation)
                rest, fresh = keep(rest, live - p), keep(fresh, live - p)
                store(out.values, i, first + p, rest)
                sums = sums + rest
                if move.split:
                    store(kick.values, i, first + p, fresh)
                    kicks = kicks + fresh
            add_to_means(move, i, share, sums, kicks, first)
