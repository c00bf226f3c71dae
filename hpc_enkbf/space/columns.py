"""One field of a space as seen from above: where its columns stand, and what land parts them."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.ndimage import binary_erosion
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from hpc_enkbf.core import Flags, Floats, Ints
from hpc_enkbf.space.geometry import in_space
from hpc_enkbf.space.layout import ON_LAND
from hpc_enkbf.space.neighbours import wrap
from hpc_enkbf.space.space import Space

_STEP, _MOST_STEPS, _WIDTH = 0.25, 128, 0.2
"""In cells: a path is searched for land in such steps, and must be this wide to either side."""


class Columns:
    """Of the `states` of the field `name`, which have positions. The first `axes` are level."""

    def __init__(self, space: Space, name: str | None, states: Ints, axes: int) -> None:
        self.space, self.states, self.axes, self._name = space, states, axes, name
        self.coords = space.coords[states]
        order = np.lexsort(self.coords.T[::-1])
        first = np.append(True, np.diff(self.coords[order, :axes], axis=0).any(axis=1))
        self._order, self._starts = order, np.flatnonzero(first)
        self.labels = np.empty(len(states), np.int64)
        self.labels[order] = np.cumsum(first) - 1
        self.places = self.coords[order[first]]
        self.sphere, self._period = space.metric == "sphere", np.zeros(axes)
        if self.sphere:
            self._period[0] = 360.0
        elif space.period is not None:
            self._period = space.period[:axes]
        self._field = next((one for one in space.layouts if name in (one.name, None)), None)
        self.has_land = self._coast is not None
        self.exact = bool(self._field and self._field.layout)
        """Whether `read` is exact for a linear field wherever the land allows that."""

    def read(self, points: Floats) -> csr_array:
        """From all states of the space."""
        return self.space.interpolator(points, self._names(points))

    def reasons(self, points: Floats) -> Any:
        """Why each cannot be read, or 0."""
        return self.space.interpolator.reasons(points, self._names(points))

    def nearest(self, points: Floats, count: int) -> tuple[Floats, Ints]:
        """So many columns for each point, if there are as many, and how far they are."""
        ranks = np.arange(1, min(count, len(self.places)) + 1)
        return self._tree.query(self._flat(points)[0], ranks)

    @cached_property
    def spacing(self) -> Floats:
        """From each column to the next."""
        return self.nearest(self.places, 2)[0][:, -1]

    @cached_property
    def heights(self) -> tuple[Floats, Floats, Floats]:
        """The two ends of each column, and its largest step, or at least a usual column's."""
        z = self.coords[self._order, -1]
        steps = np.diff(z, prepend=0.0)
        steps[self._starts] = 0.0
        steps = np.maximum.reduceat(steps, self._starts)
        high = np.maximum.reduceat(z, self._starts)
        return z[self._starts], high, np.maximum(steps, np.median(steps))

    def offsets(self, start: Floats, end: Floats) -> Floats:
        """Along the level axes, the short way round."""
        found = end[..., : self.axes] - start[..., : self.axes]
        return found - self._period * np.rint(found / np.where(self._period, self._period, np.inf))

    def parted(self, start: Floats, end: Floats) -> Flags:
        """Whether the straight path from each start to its end has land between two waters."""
        found = np.zeros(len(start), bool)
        if self._coast is None or not len(start):
            return found
        here, there = self._flat(start)[0], self._flat(end)[0]
        offsets, cell = self.offsets(start, end), float(np.median(self.spacing))
        length = np.linalg.norm(here - there if self.sphere else offsets, axis=1)
        near = self._coast.query(here)[0] <= 2 * (length + cell)
        rows = np.flatnonzero(near & (length > cell / 2))
        if not len(rows) or not cell:
            return found
        start, offsets, length = start[rows], offsets[rows], length[rows, None]
        count = min(int(length.max() / cell / _STEP) + 2, _MOST_STEPS)
        aside = offsets[:, ::-1] * [1, -1] * _WIDTH * cell / length if self.axes == 2 else None
        water, beyond = np.zeros((2, len(rows)), bool)
        for share in np.linspace(0, 1, count):
            dry = self._dry(start, share * offsets)
            if aside is not None:  # Cells of land that touch at a corner let nothing through.
                left = np.flatnonzero(self._dry(start, share * offsets + aside) & ~dry)
                dry[left] = self._dry(start[left], share * offsets[left] - aside[left])
            found[rows] |= beyond & ~dry
            beyond |= water & dry
            water |= ~dry
        return found

    def _names(self, points: Floats) -> Any:
        return None if self._name is None else np.full(len(points), self._name)

    def _flat(self, points: Floats) -> tuple[Floats, Floats]:
        if self.sphere:
            return in_space(points[:, :2]), np.zeros(3)
        return wrap(points[:, : self.axes], self._period), self._period

    def _tree_of(self, points: Floats) -> Any:
        flat, period = self._flat(points)
        return KDTree(flat, boxsize=period if period.any() else None)

    @cached_property
    def _tree(self) -> Any:
        return self._tree_of(self.places)

    @cached_property
    def _coast(self) -> Any:
        """A tree of the columns that stand beside land. Only a mask tells where that is."""
        if (
            self._field is None
            or (mask := self._field.mask).all()
            or mask.sum() != len(self.states)
        ):
            return None
        inner = binary_erosion(mask, border_value=1)[mask]
        return self._tree_of(self.places[np.bincount(self.labels, inner) == 0])

    def _dry(self, start: Floats, offsets: Floats) -> Flags:
        points, grid = start.copy(), self.space.grid
        points[:, : self.axes] += offsets
        if not len(points):
            return np.zeros(0, bool)
        if self.sphere:
            points[:, 1] = points[:, 1].clip(-90, 90)
        if grid is None or grid.curved:
            return self.reasons(points) == ON_LAND
        cells = {}
        for k, name in enumerate(grid.coord_names[: self.axes]):
            period = self._period[k : k + 1]
            lines = KDTree(wrap(grid.axes[name][:, None], period), boxsize=period[0] or None)
            cells[name] = lines.query(wrap(points[:, k : k + 1], period))[1]
        upright = tuple(k for k, name in enumerate(grid.axes) if name not in cells)
        wet = np.asarray(grid.mask.any(axis=upright))
        return ~wet[*(cells[name] for name in grid.axes if name in cells)]
