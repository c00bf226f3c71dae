"""The second pass of a step for a model of dense tiles.

Within a tile, the drift and the gain fold into one matrix M and one vector c:

    x <- x + (F dW - K dV) + M x + c
"""

from typing import Any

from ..arrays import Floats
from .draw import Draw
from .jit import inline, routine
from .rows import tile_extent
from .simd import NARROW, WIDE, broadcast, fold, keep, load, narrow, store, wide
from .strips import STRIP, accumulate, filled, multiply
from .tables import Batch, Rule, Tables, Work
from .target import WIDE_REGISTERS
from .update import (
    Move,
    add_to_means,
    draw_due,
    fetch_dynamics,
    fetch_gain,
    fetch_particles,
    innovation_slope,
    streams,
)

_F, _K, _M, _H = range(4)
"""Which matrix of `work.small` holds what. Once M is made, c takes column 0 of H's place."""


@inline
def _fold_tile(
    tables: Tables, work: Work, rule: Rule, move: Move, tile: int, scale: Floats, inflation: Floats
) -> None:
    """Fill `work.small` with the tile's F, K, M and c."""
    tiles, dt = tables.tiles, rule.dt
    i, states, j, sensors = tile_extent(tiles, tile)
    F, K, M, H = work.small[_F], work.small[_K], work.small[_M], work.small[_H]
    slope = innovation_slope(rule)
    for s in range(sensors):
        entries, factor = tables.H.value[tables.H.start[j + s] :], slope * scale[j + s]
        for r in range(states):
            H[s, r] = factor * entries[r]
    for r in range(states):
        sums = work.cross[tables.cross.start[i + r] :]
        for s in range(sensors):
            K[r, s] = sums[s] * work.column[j + s]
    multiply(M, int(states), int(states), K, H, tiles.counting[:sensors])
    for r in range(states):
        drift, root = (
            tables.A.value[tables.A.start[i + r] :],
            tables.F.value[tables.F.start[i + r] :],
        )
        for k in range(states):
            M[r, k] += dt * drift[k]
            F[r, k] = root[k]
        c = dt * move.forcing[i + r] if len(move.forcing) else 0.0
        for s in range(sensors):
            c += K[r, s] * (work.residual[j + s] - slope * scale[j + s] * work.predicted[j + s])
        if len(inflation):
            M[r, r] += dt * inflation[i + r]
            c -= dt * inflation[i + r] * move.state.mean[i + r]
        H[r, 0] = c


@inline
def _put(batch: Batch, sums: Floats, i: int, r: int, at: int, live: int, values: Any) -> None:
    """Store row i + r of `batch`, and add it to row r of `sums`."""
    values = keep(values, live)
    store(batch.values, i + r, at, values)
    store(sums, r, 0, load(narrow(), sums, r, 0) + fold(values)[0])


@inline
def _advance(
    like: Any, step: Any, i: int, row: int, states: int, first: int, p: int, lanes: int
) -> None:
    """Move one vector of particles in a strip of the tile that starts at state i."""
    work, rule, move, (own, noise, sensors) = step
    small, x, at, live = work.small, move.state.values, first + p, rule.local - first - p
    fetch_particles(move, i + row, STRIP, at, lanes)
    strip = accumulate(filled(like), small[_F], row, work.noise, noise, p)
    if rule.perturbed:
        strip = accumulate(strip, small[_K], row, work.sensors, sensors, p)
    if move.split:
        for k in range(STRIP):
            if row + k < states:
                _put(move.kick, work.totals[1], i, row + k, at, live, strip[k])
    strip = accumulate(strip, small[_M], row, x, own, at)
    for k in range(STRIP):
        r = row + k
        if r < states:
            new = load(like, x, i + r, at) + (strip[k] + broadcast(like, small[_H], r, 0))
            _put(move.out, work.totals[0], i, r, at, live, new)


@inline
def _move_tile(
    tables: Tables, work: Work, rule: Rule, move: Move, i: int, states: int, first: int, width: int
) -> None:
    """Move a panel of particles, and add them to this rank's share of the means."""
    A, F, cross = tables.A, tables.F, tables.cross
    columns = (
        A.column[A.start[i] : A.start[i + 1]],
        F.column[F.start[i] : F.start[i + 1]],
        cross.column[cross.start[i] : cross.start[i + 1]],
    )
    step, share = (work, rule, move, columns), 1.0 / rule.size
    bulk = width - width % WIDE if WIDE_REGISTERS else 0
    for r in range(states):
        store(work.totals[0], r, 0, narrow())
        store(work.totals[1], r, 0, narrow())
    for row in range(0, states, STRIP):
        for p in range(0, bulk, WIDE):
            _advance(wide(), step, i, row, states, first, p, WIDE)
        for p in range(bulk, width, NARROW):
            _advance(narrow(), step, i, row, states, first, p, NARROW)
    for r in range(states):
        sums, kicks = load(narrow(), work.totals[0], r, 0), load(narrow(), work.totals[1], r, 0)
        add_to_means(move, i + r, share, sums, kicks, first)


@routine
def update_tiles(
    tables: Tables,
    work: Work,
    rule: Rule,
    move: Move,
    draw: Draw,
    scale: Floats,
    first_share: Floats,
    inflation: Floats,
) -> None:
    """What `update` computes, with three products for each particle in place of four."""
    tiles, padded = tables.tiles, move.state.values.shape[1]
    root = (rule.dt / draw.span) ** 0.5
    for first in range(0, padded, rule.panel):
        width, (W, V) = min(rule.panel, padded - first), streams(draw, first)
        for tile in range(len(tiles.state) - 1):
            i, states, j, sensors = tile_extent(tiles, tile)
            # Requests to memory go before the draws, which leave it idle.
            fetch_dynamics(tables, i, states)
            draw_due(work.noise, tables.noise, i, width, W, root, first_share[:0])
            fetch_gain(tables, work, scale, i, states, j, sensors)
            if rule.perturbed:
                draw_due(work.sensors, tables.sensors, i, width, V, -root, first_share)
            _fold_tile(tables, work, rule, move, tile, scale, inflation)
            _move_tile(tables, work, rule, move, int(i), int(states), first, width)
