"""The first pass of a step for a model of dense tiles: P, and from it P H^T and H P H^T."""

from ..arrays import Floats
from .covariance import four_products, put_anomalies
from .jit import inline, routine
from .rows import fetch_ahead, fetch_entries, tile_extent
from .simd import NARROW, keep, load, narrow, store
from .strips import multiply
from .tables import Batch, Rule, Tables, Work


@inline
def _gram(
    work: Work,
    state: Batch,
    kick: Batch,
    i: int,
    states: int,
    panel: tuple[int, ...],
    in_parts: bool,
) -> None:
    """Put a panel's sums of products of anomalies, for the states from i on, in `work.small[0]`."""
    P, rows, (first, width, live) = work.small[0], work.states, panel
    for r in range(states):
        mean, shift = state.mean[i + r], kick.mean[i + r]
        for p in range(0, width, NARROW):
            x = n = keep(load(narrow(), state.values, i + r, first + p) - mean, live - p)
            if in_parts:
                n = keep(load(x, kick.values, i + r, first + p) - shift, live - p)
            put_anomalies(rows, r, p, width, x, n, in_parts)
    both = 2 * width if in_parts else width
    for r in range(states):
        # Requests to memory go between the products, which leave it idle.
        fetch_ahead(state.values, i + r, first, width)
        if in_parts:
            fetch_ahead(kick.values, i + r, first, width)
        for k in range(0, r + 1, 4):
            store(P, r, k, four_products(rows, r, (k, k + 1, k + 2, k + 3), both))
    for r in range(states):
        for k in range(r):
            P[k, r] = P[r, k]


@inline
def _observe(tables: Tables, work: Work, tile: int, scale: Floats, tamed: bool, add: bool) -> None:
    """Put or add the tile's P H^T in `work.cross` and, if `tamed`, its H P H^T in `work.inner`."""
    tiles, inner = tables.tiles, tables.inner
    i, states, j, sensors = tile_extent(tiles, tile)
    P, H, Ht, PHt = work.small[0], work.small[1], work.small[2], work.small[3]
    fetch_entries(tables.H, tables.H.value, j, sensors)
    fetch_entries(tables.cross, work.cross, i, states)
    for s in range(sensors):
        entries = tables.H.value[tables.H.start[j + s] :]
        for r in range(states):
            H[s, r] = Ht[r, s] = scale[j + s] * entries[r]
    multiply(PHt, int(states), int(sensors), P, Ht, tiles.counting[:states])
    for r in range(states):
        sums = work.cross[tables.cross.start[i + r] :]
        for s in range(sensors):
            sums[s] = PHt[r, s] + (sums[s] if add else 0.0)
    if tamed:
        S = P  # which is no longer needed
        multiply(S, int(sensors), int(sensors), H, PHt, tiles.counting[:states])
        for s in range(sensors):
            for entry in range(inner.start[j + s], inner.start[j + s + 1]):
                before = work.inner[entry] if add else 0.0
                work.inner[entry] = before + S[s, tables.partner[entry] - j]


@routine
def measure_tiles(
    tables: Tables, work: Work, rule: Rule, state: Batch, kick: Batch, scale: Floats, in_parts: bool
) -> None:
    """What `measure` computes, without applying H to any particle."""
    tiles, padded = tables.tiles, state.values.shape[1]
    for first in range(0, padded, rule.panel):
        panel = first, min(rule.panel, padded - first), rule.local - first
        for tile in range(len(tiles.state) - 1):
            i, states, _, _ = tile_extent(tiles, tile)
            _gram(work, state, kick, int(i), int(states), panel, in_parts)
            _observe(tables, work, tile, scale, rule.tamed, first > 0)
