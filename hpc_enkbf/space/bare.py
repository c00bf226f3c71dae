"""Interpolation among states of which only the coordinates are known, or those and a `Grid`."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from hpc_enkbf.core import Flags, Floats, InputError, Ints
from hpc_enkbf.space.cells.mesh import Mesh
from hpc_enkbf.space.geometry import in_space
from hpc_enkbf.space.layout import BEYOND_LEVELS, ON_LAND, OUTSIDE, Entries, Layout, Levels
from hpc_enkbf.space.neighbours import wrap

_SPARSEST_GRID = 16
"""States form a grid only if they fill one in this many of its cells."""
Reader = Callable[[Floats], Entries]


def method_for(coords: Floats, period: Floats, sphere: bool, lines: Any, vertical: bool) -> Reader:
    """A grid if it has `lines` or is beyond doubt; else columns; else a cloud."""
    count, found = len(coords), None
    own = [np.unique(column) for column in coords.T] if lines is None else lines
    cells = np.prod([len(one) for one in own], dtype=float)
    full = cells <= count or lines is not None
    if full or (cells <= _SPARSEST_GRID * count and max(map(len, own)) <= count / 2):
        found = _Grid(coords, period, sphere, own, vertical)
    if found is None or not (full or found.is_plain()):
        if coords.shape[1] == 3 and not period.any() and (columns := _columns(coords, sphere)):
            return columns
        found = _Scatter(coords, period, sphere)  # type: ignore[assignment]
    assert found is not None
    if found.distinct < 0.75 * count:
        raise InputError(
            f"The model has {count} states at {found.distinct} positions, so a position does not "
            "say which state a reading measures. Give the model state_fields, and each reading its "
            "field."
        )
    return found


def _columns(coords: Floats, sphere: bool) -> Reader | None:
    """If the states stand in columns, each at its own heights."""
    order = np.lexsort((np.abs(coords[:, 2]), coords[:, 1], coords[:, 0]))
    x, y, z = coords[order].T
    first = np.append(True, (np.diff(x) != 0) | (np.diff(y) != 0))
    if 2 * first.sum() > len(x) or first.sum() < 3 or (np.diff(z)[~first[1:]] == 0).any():
        return None
    column = np.cumsum(first) - 1
    if z.min() < 0 < z.max():
        order = order[np.lexsort((z, column))]
    level = np.arange(len(x)) - np.flatnonzero(first)[column]
    states = np.full((level.max() + 1, first.sum()), -1)
    states[level, column] = order
    heights = np.where(states >= 0, coords[states, 2], np.nan)
    layout = Layout(Mesh(x[first], y[first], sphere), Levels(heights), states)
    return lambda at: layout(*at.T)


def _entries(rows: Ints, columns: Ints, weights: Floats, count: int) -> Entries:
    return Entries(rows, columns, weights, OUTSIDE * (np.bincount(rows, minlength=count) == 0))


class _Axis:
    """The lines of a grid along one axis. It reaches half a cell beyond any edge."""

    def __init__(self, lines: Floats, period: float) -> None:
        self._period = period
        self.lines = np.unique(self._wrapped(lines))
        self._nodes, self._numbers = self.lines, np.arange(len(self.lines))
        if period:
            self._nodes = np.concatenate(
                [self.lines[-1:] - period, self.lines, self.lines[:1] + period]
            )
            self._numbers = np.arange(-1, len(self.lines) + 1) % len(self.lines)
        widths = np.diff(self._nodes)
        beside = np.pad(widths, 1) if len(widths) > 1 else np.tile(widths, 3)
        self._usual = np.maximum(beside[:-2], beside[2:])
        if period and len(widths) > 2:  # The first and the last are one cell.
            self._usual[[0, -1]] = self._usual[[0, -1]].max()
        self._hole = widths > 3.5 * self._usual
        self.closed = bool(period) and not self._hole.any()

    def _wrapped(self, values: Floats) -> Floats:
        return wrap(values[:, None], np.array([self._period]))[:, 0]

    def index(self, values: Floats) -> Ints:
        return np.searchsorted(self.lines, self._wrapped(values))

    def bracket(self, values: Floats) -> tuple[Ints, Ints, Floats, Flags]:
        """The lines on either side, the weight of the second, and whether each is inside."""
        nodes, values = self._nodes, self._wrapped(values)
        if len(nodes) == 1:
            zeros = np.zeros(len(values), np.int64)
            return zeros, zeros, 0.0 * values, np.isclose(values, nodes[0])
        cell = np.clip(np.searchsorted(nodes, values) - 1, 0, len(nodes) - 2)
        width, hole = nodes[cell + 1] - nodes[cell], self._hole[cell]
        exact = (values - nodes[cell]) / width
        share = np.clip(np.where(hole, np.rint(exact), exact), 0, 1)
        inside = np.abs(exact - share) * width <= 0.501 * np.where(hole, self._usual[cell], width)
        return self._numbers[cell], self._numbers[cell + 1], share, inside


class _Grid:
    """Absent corners pass their weight to the others. Beyond the last latitude lies its mean."""

    def __init__(
        self, coords: Floats, period: Floats, sphere: bool, lines: Any, vertical: bool
    ) -> None:
        self._vertical = vertical
        period = 360.0 * np.eye(len(period))[0] if sphere else period
        self._axes = [_Axis(*pair) for pair in zip(lines, period, strict=True)]
        self._state = np.full(
            [len(axis.lines) for axis in self._axes], -1, np.int32 if len(coords) < 2**31 else int
        )
        self._state[*map(_Axis.index, self._axes, coords.T)] = np.arange(len(coords))
        self.distinct = int(np.count_nonzero(self._state >= 0))
        self._has_caps = sphere and self._axes[0].closed and len(self._axes[1].lines) > 1

    def is_plain(self) -> bool:
        """Whether its gaps are like land, and not the lines that other states have brought in."""
        filled = self._state >= 0
        for k, axis in enumerate(self._axes[:2]):
            along = np.moveaxis(filled, k, 0)
            beside = np.roll(along, 1, axis=0) | np.roll(along, -1, axis=0)
            steps = np.diff(axis.lines)
            even = not len(steps) or np.ptp(steps) < 0.01 * steps.max()
            if np.count_nonzero(along & ~beside) > (0.15 if even else 0.04) * self.distinct:
                return False
        return True

    def __call__(self, coords: Floats) -> Entries:
        brackets = [axis.bracket(column) for axis, column in zip(self._axes, coords.T, strict=True)]
        polar = self._towards_pole(coords[:, 1]) if self._has_caps else np.zeros(len(coords))
        brackets[min(1, len(brackets) - 1)][3][polar > 0] = True
        rows = np.flatnonzero(np.all([inside for *_, inside in brackets], axis=0))
        parts, capped = [], np.flatnonzero(polar[rows] > 0)
        sides: list[Ints] = []
        for corner in itertools.product((0, 1), repeat=len(brackets)):
            lines: list[Any] = [
                bracket[side][rows] for bracket, side in zip(brackets, corner, strict=True)
            ]
            shares = [
                b[2][rows] if side else 1 - b[2][rows]
                for b, side in zip(brackets, corner, strict=True)
            ]
            parts.append((rows, self._state[*lines], np.prod(shares, axis=0) * (1 - polar[rows])))
            sides.append(np.full(len(rows), corner[-1]))
            if len(capped) and corner[0] == 0:
                ring = np.stack([own[*(line[capped] for line in lines[1:])] for own in self._state])
                weight = (np.prod(shares[1:], axis=0) * polar[rows])[capped] / len(ring)
                parts.append(
                    (np.tile(rows[capped], len(ring)), ring.ravel(), np.tile(weight, len(ring)))
                )
                sides.append(np.full(ring.size, corner[-1]))
        rows, columns, weights = map(np.concatenate, zip(*parts, strict=True))
        kept = (columns >= 0) & (weights > 1e-12)
        floored = np.zeros(len(coords), bool)
        if self._vertical:  # No corner has a state on the level nearest to it.
            *_, share, _ = brackets[-1]
            near = (np.concatenate(sides) == (share[rows] > 0.5)) | (share[rows] == 0.5)
            floored[rows[kept]] = True
            floored[rows[kept & near]] = False
            kept &= ~floored[rows]
        rows, columns, weights = rows[kept], columns[kept], weights[kept]
        found = _entries(rows, columns, weights / np.bincount(rows, weights)[rows], len(coords))
        found.reasons[(found.reasons > 0) & np.all([one[3] for one in brackets], axis=0)] = ON_LAND
        found.reasons[floored] = BEYOND_LEVELS
        return found

    def _towards_pole(self, latitude: Floats) -> Floats:
        """0 on the last latitude and 1 at the pole, if that is within about a cell of it."""
        lines, share = self._axes[1].lines, np.zeros(len(latitude))
        for sign, last, before in (1, lines[-1], lines[-2]), (-1, -lines[0], -lines[1]):
            if 0 < 90 - last <= 1.5 * (last - before):
                share += np.maximum(0, sign * latitude - last) / (90 - last)
        return share


class _Scatter:
    """A plane through the nearest states, weighted by inverse square distance."""

    def __init__(self, coords: Floats, period: Floats, sphere: bool) -> None:
        from scipy.spatial import KDTree

        self._sphere, self._period = sphere, np.zeros(len(period) + 1) if sphere else period
        self._stretch = np.ones(len(self._period))
        if sphere and coords.shape[1] == 3:  # Heights span as much as the surface does.
            extent = np.ptp(in_space(coords), axis=0)
            self._stretch[3] = extent[:3].max() / (extent[3] or 1)
        self._points = self._flat(coords)
        self._tree = KDTree(self._points, boxsize=self._period if self._period.any() else None)
        self._count = min(len(coords), 3 * coords.shape[1] + 2)
        self.distinct = len(np.unique(self._points, axis=0))
        plane = coords.shape[1] == 2 and not period.any()
        self._mesh = Mesh(coords[:, 0], coords[:, 1], sphere) if plane else None

    def _flat(self, coords: Floats) -> Floats:
        return wrap(in_space(coords) * self._stretch if self._sphere else coords, self._period)

    def __call__(self, coords: Floats) -> Entries:
        points, ranks = self._flat(coords), np.arange(1, self._count + 1)
        distance, near = self._tree.query(points, ranks)
        spacing = self._tree.query(self._points[near[:, 0]], ranks[-1:])[0][:, 0]
        rows = np.flatnonzero(distance[:, 0] <= spacing)
        distance, near = distance[rows] / distance[rows, -1:], near[rows]
        offsets = self._points[near] - points[rows, None]
        turns = np.rint(offsets / np.where(self._period, self._period, np.inf))
        offsets -= turns * self._period
        weights = 1 / (distance**2 + 1e-12)
        weights /= weights.sum(axis=1, keepdims=True)
        centre = np.einsum("rk,rka->ra", weights, offsets)
        offsets -= centre[:, None]
        # Directions in which the states hardly spread, such as out of a sphere, get no slope.
        moments = offsets.mT * weights[:, None] @ offsets
        spread = np.linalg.pinv(moments, 1e-3, hermitian=True)
        weights *= 1 - np.einsum("rka,rab,rb->rk", offsets, spread, centre)
        parts = [(np.repeat(rows, self._count), near.ravel(), weights.ravel())]
        if self._mesh is not None:  # Where a mesh is refined, the nearest may be few or in a line.
            doubt = np.ones(len(coords), bool)
            doubt[rows] = np.einsum("rab,rba->r", spread, moments) < 1.5
            if len(left := np.flatnonzero(doubt)):
                nodes, shares, found = self._mesh.locate(*coords[left].T)
                parts = [tuple(one[~np.isin(parts[0][0], left[found])] for one in parts[0])]  # type: ignore[list-item]
                parts.append(
                    (np.tile(left[found], 4), nodes[:, found].ravel(), shares[:, found].ravel())
                )
        rows, columns, weights = map(np.concatenate, zip(*parts, strict=True))
        return _entries(rows, columns, weights, len(coords))
