"""The matrix that interpolates the state to any positions."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import coo_array, csr_array

from hpc_enkbf.core import Flags, Floats, InputError, Ints
from hpc_enkbf.linalg import canonical
from hpc_enkbf.space.geometry import in_space, placed, require_on_sphere
from hpc_enkbf.space.neighbours import wrap

if TYPE_CHECKING:
    from hpc_enkbf.space.space import Space

Entries = tuple[Ints, Ints, Floats]
"""Rows, columns and weights."""

_SPARSEST_GRID = 16
"""States form a grid if they fill one in this many of its cells."""


class Interpolation:
    """Linear along each axis of a grid, or a local plane among scattered states."""

    def __init__(self, space: "Space") -> None:
        self._space, self._coords = space, space.coords
        self._fields: dict[str | None, tuple[Ints, _Grid | _Scatter]] = {}

    def __call__(self, coords: Floats, fields: Any = None) -> csr_array:
        """A row for each position. That of a position outside the domain is empty."""
        require_axes(coords, self._space)
        parts = []
        for name in [None] if fields is None else np.unique(fields).tolist():
            own = np.arange(len(coords)) if name is None else np.flatnonzero(fields == name)
            states, method = self._field(name)
            rows, columns, weights = method(coords[own])
            parts.append((own[rows], states[columns], weights))
        rows, columns, weights = map(np.concatenate, zip(*parts, strict=True))
        return canonical(coo_array((weights, (rows, columns)), (len(coords), len(self._coords))))

    def _field(self, name: str | None) -> tuple[Ints, "_Grid | _Scatter"]:
        if name not in self._fields:
            states, space = self._states(name), self._space
            coords, sphere = self._coords[states], space.metric == "sphere"
            period = np.zeros(coords.shape[1]) if space.period is None else space.period
            lines = [len(np.unique(column)) for column in coords.T]
            cells, count = np.prod(lines, dtype=float), len(states)
            if cells <= count or (cells <= _SPARSEST_GRID * count and max(lines) <= count / 2):
                method: _Grid | _Scatter = _Grid(coords, period, sphere)
            else:
                method = _Scatter(coords, period, sphere)
            if method.distinct < 0.75 * count:
                raise InputError(
                    f"The model has {count} states at {method.distinct} positions, so a position "
                    "does not say which state a reading measures. Give the model state_fields, and "
                    "each reading its field."
                )
            self._fields[name] = states, method
        return self._fields[name]

    def _states(self, name: str | None) -> Ints:
        labels, known = self._space.fields, placed(self._coords)
        names = [] if labels is None else np.unique(labels[known]).tolist()
        if name is None and len(names) > 1:
            raise InputError(f"The state has the fields {names}. Give each reading its field.")
        if name is not None and name not in names:
            raise InputError(
                f"A reading has the field {name!r}; expected one of the model's state_fields that "
                f"has positions: {names or 'it has none'}."
            )
        return np.flatnonzero(known if name is None else known & (labels == name))


def require_axes(coords: Floats, space: "Space") -> None:
    """Refuse readings' positions that are not in this space."""
    if coords.shape[1] != space.coords.shape[1]:
        raise InputError(
            f"The readings' coords have {coords.shape[1]} columns; expected "
            f"{space.coords.shape[1]}, as in the model's state_coords."
        )
    if space.metric == "sphere":
        require_on_sphere("coords", coords)


class _Axis:
    """The lines of a grid along one axis. It reaches half a cell beyond any edge."""

    def __init__(self, values: Floats, period: float) -> None:
        self._period = period
        self.lines, self.index = np.unique(self._wrapped(values), return_inverse=True)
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

    def __init__(self, coords: Floats, period: Floats, sphere: bool) -> None:
        period = 360.0 * np.eye(len(period))[0] if sphere else period
        self._axes = [_Axis(*pair) for pair in zip(coords.T, period, strict=True)]
        self._state = np.full([len(axis.lines) for axis in self._axes], -1)
        self._state[tuple(axis.index for axis in self._axes)] = np.arange(len(coords))
        self.distinct = int(np.count_nonzero(self._state >= 0))
        self._has_caps = sphere and self._axes[0].closed and len(self._axes[1].lines) > 1

    def __call__(self, coords: Floats) -> Entries:
        brackets = [axis.bracket(column) for axis, column in zip(self._axes, coords.T, strict=True)]
        polar = self._towards_pole(coords[:, 1]) if self._has_caps else np.zeros(len(coords))
        brackets[min(1, len(brackets) - 1)][3][polar > 0] = True
        rows = np.flatnonzero(np.all([inside for *_, inside in brackets], axis=0))
        parts, capped = [], np.flatnonzero(polar[rows] > 0)
        for corner in itertools.product((0, 1), repeat=len(brackets)):
            lines: list[Any] = [
                bracket[side][rows] for bracket, side in zip(brackets, corner, strict=True)
            ]
            shares = [
                b[2][rows] if side else 1 - b[2][rows]
                for b, side in zip(brackets, corner, strict=True)
            ]
            parts.append((rows, self._state[*lines], np.prod(shares, axis=0) * (1 - polar[rows])))
            if len(capped) and corner[0] == 0:
                ring = np.stack([own[*(line[capped] for line in lines[1:])] for own in self._state])
                weight = (np.prod(shares[1:], axis=0) * polar[rows])[capped] / len(ring)
                parts.append(
                    (np.tile(rows[capped], len(ring)), ring.ravel(), np.tile(weight, len(ring)))
                )
        rows, columns, weights = map(np.concatenate, zip(*parts, strict=True))
        kept = (columns >= 0) & (weights > 1e-12)
        rows, columns, weights = rows[kept], columns[kept], weights[kept]
        return rows, columns, weights / np.bincount(rows, weights)[rows]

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
        spread = np.linalg.pinv(offsets.mT * weights[:, None] @ offsets, 1e-3, hermitian=True)
        weights *= 1 - np.einsum("rka,rab,rb->rk", offsets, spread, centre)
        return np.repeat(rows, self._count), near.ravel(), weights.ravel()
