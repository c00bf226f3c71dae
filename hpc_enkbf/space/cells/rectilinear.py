"""A grid along two axes, each with any spacing and direction, and perhaps of length one."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hpc_enkbf.core import Floats, Ints
from hpc_enkbf.space.cells.base import POLAR, Horizontal, Stencil
from hpc_enkbf.space.cells.mesh import Seams


class _Line:
    """The nodes of one axis in rising order. One that goes all the way round repeats its first."""

    def __init__(self, values: Floats, period: float) -> None:
        values = np.unwrap(values, period=period) if period else values
        self.numbers, self._period = np.argsort(values), period
        self.place, self._nodes = np.argsort(self.numbers), values[self.numbers]
        gap = self._nodes[0] + period - self._nodes[-1]
        self.closed = bool(period) and gap <= 1.5 * np.diff(self._nodes).max(initial=0.0)
        if self.closed and gap > 1e-6 * period:
            self._nodes = np.append(self._nodes, self._nodes[0] + period)
            self.numbers = np.append(self.numbers, self.numbers[0])

    def cell(self, values: Floats) -> Ints:
        middle = (self._nodes[0] + self._nodes[-1]) / 2
        return np.searchsorted(self._nodes, self._near(values, middle)) - 1

    def bracket(self, values: Floats, cell: Ints) -> tuple[Ints, Ints, Floats]:
        """The nodes of each cell, and how far across it each value lies."""
        nodes, cells = self._nodes, len(self._nodes) - 1
        if not cells:
            on = np.isclose(self._near(values, nodes[0]), nodes[0], 1e-6, 1e-9)
            return 0 * cell, 0 * cell, np.where(on, 0.0, 9.0)
        cell = cell % cells if self.closed else cell.clip(0, cells - 1)
        low, high = nodes[cell], nodes[cell + 1]
        share = (self._near(values, (low + high) / 2) - low) / (high - low)
        return self.numbers[cell], self.numbers[cell + 1], share

    def _near(self, values: Floats, middle: Any) -> Floats:
        turns = np.rint((values - middle) / self._period) if self._period else 0.0
        return values - turns * self._period


class Rectilinear(Horizontal):
    """Node j len(x) + i lies at `x[i]` and `y[j]`."""

    def __init__(self, x: Floats, y: Floats, sphere: bool, period: Sequence[float]) -> None:
        self._x, self._y, self._sphere = x, y, sphere
        self._lines = _Line(x, 360.0 if sphere else period[0]), _Line(y, period[1])

    def locate(self, x: Floats, y: Floats) -> Stencil:
        found = self._in(x, y, self._lines[0].cell(x), self._lines[1].cell(y))
        if self._sphere and self._lines[0].closed and len(self._y) > 1:
            beyond = (y > self._y.max()) | (y < self._y.min())
            if len(rows := np.flatnonzero(beyond & (np.abs(y) > POLAR))):
                found.adopt(rows, self._caps.locate(x[rows], y[rows]))
        return found

    def around(self, x: Floats, y: Floats, nodes: Ints) -> Iterator[Stencil]:
        j, i = np.divmod(nodes, len(self._x))
        i, j = self._lines[0].place[i], self._lines[1].place[j]
        return (self._in(x, y, i - a, j - b) for a in (0, 1) for b in (0, 1))

    @cached_property
    def _caps(self) -> Seams:
        return Seams(*np.meshgrid(self._x, self._y), sphere=True)

    def _in(self, x: Floats, y: Floats, i: Ints, j: Ints) -> Stencil:
        (*columns, u), (*rows, v) = self._lines[0].bracket(x, i), self._lines[1].bracket(y, j)
        return Stencil.bilinear([b * len(self._x) + a for b in rows for a in columns], u, v)
