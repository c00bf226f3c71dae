"""The first pass of a step for a model of dense tiles: P, and from it P H^T and H P H^T."""

from typing import Any

import numpy as np

from ..core.arrays import Floats
from .jit import inline
from .rows import LOOKAHEAD
from .simd import NARROW, fma, keep, load, narrow, prefetch, store, totals
from .strips import multiply
from .tables import Batch, Move, Rule, Tiles, Work


@inline
def extent(state: Any, sensor: Any, tile: int) -> tuple[int, int, int, int]:
    """A tile's first state and number of states, then the same for its sensors."""
    i, j = np.int64(state[tile]), np.int64(sensor[tile])
    return i, state[tile + 1] - i, j, sensor[tile + 1] - j  # type: ignore[return-value]


@inline
def fetch_tile(values: Floats, start: Any, tile: int) -> None:
    """Ask for a later tile's entries. There are more streams than the processor can follow."""
    later = min(tile + 2, len(start) - 2)
    for entry in range(start[later], start[later + 1], NARROW):
        prefetch(values, 0, entry)


def predict(tables: Tiles, mean: Floats, out: Floats) -> None:
    """`out = H mean`."""
    for tile in range(len(tables.state) - 1):
        i, states, j, sensors = extent(tables.state, tables.sensor, tile)
        for s in range(sensors):
            result = 0.0
            for r in range(states):
                result += tables.H[tables.oblong[tile] + s * states + r] * mean[i + r]
            out[j + s] = result


@inline
def _gram(
    P: Floats, rows: Floats, state: Batch, kick: Batch, i: int, states: int, panel: Any
) -> None:
    """Put a panel's sums of products of anomalies, for the states from i on, in P."""
    first, width, live, in_parts = panel
    for r in range(states):
        mean, shift = state.mean[i + r], kick.mean[i + r]
        for p in range(0, width, NARROW):
            x = keep(load(narrow(), state.values, i + r, first + p) - mean, live - p)
            if in_parts:
                n = keep(load(x, kick.values, i + r, first + p) - shift, live - p)
                store(rows, r, width + p, n)
                x = x - n
            store(rows, r, p, x)
    for r in range(states):
        for p in range(0, width, NARROW):  # between the products, which leave memory idle
            prefetch(state.values, i + r + LOOKAHEAD, first + p)
            if in_parts:
                prefetch(kick.values, i + r + LOOKAHEAD, first + p)
        for k in range(0, r + 1, 4):
            a = b = c = d = narrow()
            for p in range(0, 2 * width if in_parts else width, NARROW):
                factor = load(a, rows, r, p)
                a, b = fma(load(a, rows, k, p), factor, a), fma(load(a, rows, k + 1, p), factor, b)
                c = fma(load(a, rows, k + 2, p), factor, c)
                d = fma(load(a, rows, k + 3, p), factor, d)
            store(P, r, k, totals(a, b, c, d))
    for r in range(states):
        for k in range(r):
            P[k, r] = P[r, k]


@inline
def _keep(sums: Floats, at: int, matrix: Floats, height: int, width: int, add: bool) -> None:
    for r in range(height):
        for s in range(width):
            sums[at + r * width + s] = matrix[r, s] + (sums[at + r * width + s] if add else 0.0)


def measure(tables: Tiles, work: Work, rule: Rule, move: Move) -> None:
    """Fill `work.cross` and `work.inner`, without applying H to any particle."""
    padded = move.state.values.shape[1]
    P, H, Ht, PHt = work.small[0], work.small[1], work.small[2], work.small[3]
    for first in range(0, padded, rule.panel):
        panel = first, min(rule.panel, padded - first), rule.local - first, move.in_parts
        for tile in range(len(tables.state) - 1):
            i, states, j, sensors = extent(tables.state, tables.sensor, tile)
            _gram(P, work.centred, move.state, move.kick, i, states, panel)
            fetch_tile(tables.H, tables.oblong, tile)
            fetch_tile(work.cross, tables.oblong, tile)
            for s in range(sensors):
                for r in range(states):
                    entry = tables.H[tables.oblong[tile] + s * states + r]
                    H[s, r] = Ht[r, s] = move.scale[j + s] * entry
            multiply(PHt, states, sensors, P, Ht, tables.counting[:states])
            _keep(work.cross, tables.oblong[tile], PHt, states, sensors, first > 0)
            if rule.tamed:  # P is no longer needed.
                multiply(P, sensors, sensors, H, PHt, tables.counting[:states])
                _keep(work.inner, tables.inner[tile], P, sensors, sensors, first > 0)


def finish(tables: Tiles, work: Work, rule: Rule, move: Move) -> None:
    """See `taming.finish`."""
    for tile in range(len(tables.state) - 1):
        _, _, j, sensors = extent(tables.state, tables.sensor, tile)
        for s in range(sensors):
            size = 0.0
            for k in range(sensors if rule.tamed else 0):
                size += abs(work.inner[tables.inner[tile] + s * sensors + k])
            work.column[j + s] = 1.0 / (rule.size - 1 + rule.dt * size)
