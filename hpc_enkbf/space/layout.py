"""One field on its grid: a horizontal grid times a vertical axis, with a mask."""

from typing import Any, NamedTuple

import numpy as np

from hpc_enkbf.core import Flags, Floats, Ints
from hpc_enkbf.space.cells.base import Horizontal

REASONS = np.array(["", "outside the domain", "on land", "below the floor or above the top"])
"""Why a position cannot be read."""
OUTSIDE, ON_LAND, BEYOND_LEVELS = 1, 2, 3
_SURFACE = 10.0


class Entries(NamedTuple):
    """Of the matrix that reads the states, and for each position any reason why it has none."""

    rows: Ints
    columns: Ints
    weights: Floats
    reasons: Any


class Levels:
    """The vertical coordinate, shaped (levels, 1) or (levels, nodes). NaN is no level.

    The surface is at the end nearest to 0, or with `air_pressure` at the other. The level there
    also stands for what lies between it and the surface. Nothing is read beyond the other end.
    """

    def __init__(self, values: Floats, air_pressure: bool = False) -> None:
        ends = np.nanmean(values[0]), np.nanmean(values[np.isfinite(values).any(axis=1)][-1])
        self._turned = (abs(ends[0]) > abs(ends[1])) != air_pressure
        self._sign = np.sign(ends[1] - ends[0]) * (-1 if self._turned else 1) or 1.0
        self.values = values[::-1] if self._turned else values
        """From the surface on."""

    def bracket(self, z: Floats, nodes: Ints) -> tuple[Ints, Ints, Floats]:
        """In the column of each node: two levels, and the second's weight, or NaN for none."""
        values, count, z = self.values, len(self.values), self._sign * z
        nodes = nodes if values.shape[1] > 1 else np.zeros((1, len(z)), np.int64)

        def at(level: Any) -> Floats:
            return self._sign * values[level, nodes]

        low, top = np.zeros(nodes.shape, np.int64), at(0)
        if count == 1:
            both = (np.abs(top) <= _SURFACE) & (np.abs(z) <= _SURFACE)
            return low, low, np.where(both | np.isclose(z, top, 1e-3), 0.0, np.nan)
        for bit in reversed(range(count.bit_length())):
            higher = np.minimum(low + (1 << bit), count - 2)
            low = np.where(at(higher) < z, higher, low)
        with np.errstate(all="ignore"):
            share = (z - at(low)) / (at(low + 1) - at(low))
        shallow = (share >= -1) | ((z >= 0) & (top <= 5 * _SURFACE))
        share = np.where(shallow & (share <= 1 + 1e-6), share.clip(0, 1), np.nan)
        share = np.where(share < 1e-6, 0.0, np.where(share > 1 - 1e-6, 1.0, share))
        return (count - 1 - low, count - 2 - low, share) if self._turned else (low, low + 1, share)


class Layout:
    """`states` has the number among its states at each level and node, or -1.

    A position is read if the node nearest to it has a state at that height. Where another corner
    of its cell has none, it is extrapolated from a whole cell at that node, so nothing is read
    across land. Only a channel that has no such cell gives up being exact for a linear field.
    """

    def __init__(self, horizontal: Horizontal, levels: Levels | None, states: Any) -> None:
        self._horizontal, self._levels, self._states = horizontal, levels, states

    @property
    def kind(self) -> str:
        """That of its horizontal grid, such as "curvilinear"."""
        return type(self._horizontal).__name__.lower()

    def __call__(self, x: Floats, y: Floats, z: Floats | None) -> Entries:
        cell, every = self._horizontal.locate(x, y), np.arange(len(x))
        heaviest = cell.weights.argmax(axis=0)
        own = cell.nodes[heaviest, every]
        *_, wet = self._column(cell.nodes, z)
        read = cell.found & wet[heaviest, every]
        coast = np.flatnonzero(read & (~wet & (np.abs(cell.weights) > 1e-9)).any(axis=0))
        least, heights = np.full(len(coast), np.inf), None if z is None else z[coast]
        for other in self._horizontal.around(x[coast], y[coast], own[coast]) if len(coast) else ():
            reach = np.abs(other.weights).sum(axis=0)
            whole = other.found & self._column(other.nodes, heights)[-1].all(axis=0)
            better = whole & (reach < least - 1e-9)
            least[better] = reach[better]
            cell.adopt(coast, other._replace(found=better))
        low, high, share, wet = self._column(cell.nodes, z)
        weights, channel = np.where(wet & read, cell.weights, 0.0), coast[np.isinf(least)]
        beside = wet[:, channel] & (cell.nodes[:, channel] != own[channel])
        across = (beside.sum(axis=0) == 1) & beside[3 - heaviest[channel], np.arange(len(channel))]
        weights[:, channel] = weights[:, channel].clip(0) * ~(beside & across)  # a diagonal of land
        weights /= np.where(read, weights.sum(axis=0), 1.0)
        parts = np.array([weights * (1 - share), weights * share])
        kept = np.abs(parts) > 1e-12
        reasons = np.where(read, 0, np.where(cell.found, ON_LAND, OUTSIDE))
        dry = np.flatnonzero(reasons == ON_LAND)
        reasons[dry[(self._states[:, own[dry]] >= 0).any(axis=0)]] = BEYOND_LEVELS
        rows = np.broadcast_to(every, kept.shape)[kept]
        return Entries(rows, np.array([low, high])[kept], parts[kept], reasons)

    def _column(self, nodes: Ints, z: Floats | None) -> tuple[Ints, Ints, Floats, Flags]:
        """The states above and below, the second's weight, and whether those that count exist."""
        if self._levels is None or z is None:
            states = self._states[0, nodes]
            return states, states, np.zeros(nodes.shape), states >= 0
        *levels, share = self._levels.bracket(z, nodes)
        low, high = (self._states[level, nodes] for level in levels)
        wet = ((low >= 0) | (share == 1)) & ((high >= 0) | (share == 0)) & ~np.isnan(share)
        return low, high, np.nan_to_num(share), wet
