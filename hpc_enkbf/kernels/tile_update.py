"""The second pass of a step for a model of dense tiles.

Within a tile, the drift and the gain fold into one matrix M and one vector c:

    x <- x + (F dW - K dV) + M x + c
"""

import math
from typing import Any

from ..core.arrays import Floats
from .blocks import addresses, run_of
from .draw import Draw, draw_due, streams
from .jit import inline
from .rows import LOOKAHEAD
from .simd import NARROW, WIDE, broadcast, fold, keep, load, narrow, prefetch, store, total, wide
from .strips import STRIP, accumulate, filled, multiply
from .tables import Move, Rule, Tiles, Work
from .target import WIDE_REGISTERS
from .tile_covariance import extent, fetch_tile

_F, _K, _M, _H, _SUMS, _KICKS = range(6)
"""Which matrix of `work.small` holds what. Once M is made, c takes column 0 of H's place."""


@inline
def _fold_tile(tiles: Tiles, work: Work, rule: Rule, move: Move, tile: int) -> None:
    """Fill `work.small` with the tile's F, K, M and c."""
    i, states, j, sensors = extent(tiles.state, tiles.sensor, tile)
    F, K, M, H = work.small[_F], work.small[_K], work.small[_M], work.small[_H]
    dt, slope, square = rule.dt, -rule.slope * rule.dt, tiles.square[tile]
    oblong = tiles.oblong[tile]
    for s in range(sensors):
        factor = slope * move.scale[j + s]
        for r in range(states):
            H[s, r] = factor * tiles.H[oblong + s * states + r]
    for r in range(states):
        for s in range(sensors):
            K[r, s] = work.cross[oblong + r * sensors + s] * work.column[j + s]
    multiply(M, states, states, K, H, tiles.counting[:sensors])
    for r in range(states):
        for k in range(states):
            M[r, k] += dt * tiles.A[square + r * states + k]
            F[r, k] = tiles.F[square + r * states + k]
        c = dt * move.forcing[i + r] if len(move.forcing) else 0.0
        for s in range(sensors):
            c += K[r, s] * (
                work.residual[j + s] - slope * move.scale[j + s] * work.predicted[j + s]
            )
        if len(move.inflation):
            M[r, r] += dt * move.inflation[i + r]
            c -= dt * move.inflation[i + r] * move.state.mean[i + r]
        H[r, 0] = c


@inline
def _put(
    out: Floats, sums: Floats, i: int, r: int, at: int, live: int, values: Any, stored: bool
) -> None:
    """Add row i + r to row r of `sums`, and perhaps store it."""
    values = keep(values, live)
    if stored:
        store(out, i + r, at, values)
    store(sums, r, 0, load(narrow(), sums, r, 0) + fold(values))


@inline
def _advance(
    like: Any, given: Any, rule: Rule, tile: Any, row: int, first: int, p: int, lanes: int
) -> None:
    """Move one vector of particles in a strip of the tile that starts at state i."""
    (small, W, V, x, out, kick, split), (i, own, noise, errors) = given, tile
    at, live = first + p, rule.local - first - p
    for later in range(i + row + LOOKAHEAD, i + row + LOOKAHEAD + STRIP):
        for line in range(at, at + lanes, NARROW):
            prefetch(x, later, line)
            prefetch(out, later, line)
            if split:
                prefetch(kick, later, line)
    strip = accumulate(filled(like), small[_F], row, W, noise, p)
    strip = accumulate(strip, small[_K], row, V, errors, p)
    if split or rule.centred:
        for k in range(STRIP):
            if row + k < len(own):
                _put(kick, small[_KICKS], i, row + k, at, live, strip[k], split)
    strip = accumulate(strip, small[_M], row, x, own, at)
    for k in range(STRIP):
        r = row + k
        if r < len(own):
            new = load(like, x, i + r, at) + (strip[k] + broadcast(like, small[_H], r, 0))
            _put(out, small[_SUMS], i, r, at, live, new, True)


def update(tables: Tiles, work: Work, rule: Rule, move: Move, draw: Draw) -> None:
    """What `update.update` computes, with three products for each particle in place of four."""
    small, errors, out, kick = work.small, tables.errors, move.out, move.kick
    shares, members = move.first_share, errors.members
    given = small, work.noise, work.errors, move.state.values, out.values, kick.values, move.split
    root, share, padded = math.sqrt(rule.dt / draw.span), 1.0 / rule.size, out.values.shape[1]
    for first in range(0, padded, rule.panel):
        width, (W, V) = min(rule.panel, padded - first), streams(draw, first)
        bulk = width - width % WIDE if WIDE_REGISTERS else 0
        for k in range(len(tables.state) - 1):
            i, states, j, sensors = extent(tables.state, tables.sensor, k)
            # Requests to memory go before the draws, which leave it idle.
            fetch_tile(tables.A, tables.square, k)
            fetch_tile(tables.F, tables.square, k)
            later = run_of(i + LOOKAHEAD, len(out.values))
            soon = addresses(move.state.values, later, first), addresses(out.values, later, first)
            draw_due(work.noise, tables.noise, k, width, W, root, shares[:0], members, soon[0])
            fetch_tile(tables.H, tables.oblong, k)
            fetch_tile(work.cross, tables.oblong, k)
            if rule.perturbed:
                draw_due(work.errors, errors.feed, k, width, V, -root, shares, members, soon[1])
            _fold_tile(tables, work, rule, move, k)
            error_rows = errors.row[j : j + sensors * rule.perturbed]
            tile = i, tables.counting[i : i + states], tables.noise_row[i : i + states], error_rows
            for r in range(states):
                store(small[_SUMS], r, 0, narrow())
                store(small[_KICKS], r, 0, narrow())
            for row in range(0, states, STRIP):
                for p in range(0, bulk, WIDE):
                    _advance(wide(), given, rule, tile, row, first, p, WIDE)
                for p in range(bulk, width, NARROW):
                    _advance(narrow(), given, rule, tile, row, first, p, NARROW)
            for r in range(states):
                sums = load(narrow(), small[_SUMS], r, 0)
                kicks = load(narrow(), small[_KICKS], r, 0)
                out.mean[i + r] = share * total(sums) + (out.mean[i + r] if first else 0.0)
                if move.split or rule.centred:
                    kick.mean[i + r] = share * total(kicks) + (kick.mean[i + r] if first else 0.0)
