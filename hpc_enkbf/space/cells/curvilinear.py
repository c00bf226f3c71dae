"""A grid of rows and columns whose nodes lie anywhere: rotated, stretched or tripolar."""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from hpc_enkbf.core import Flags, Floats, Ints
from hpc_enkbf.space.cells.base import SLACK, Horizontal, Stencil, embedded, offsets, tree_of
from hpc_enkbf.space.cells.mesh import Seams

_MOST_STARTS, _MOST_STEPS, _NEWTON = 2**18, 12, 4


class Curvilinear(Horizontal):
    """A search starts at a node nearby, and walks the way that each cell's own map points."""

    def __init__(self, x: Floats, y: Floats, sphere: bool) -> None:
        self._x, self._y, self._sphere = x, y, sphere
        self._stride = math.ceil(math.sqrt(x.size / _MOST_STARTS))

    def locate(self, x: Floats, y: Floats) -> Stencil:
        found, inside = self._walk(x, y, self._starts)
        if len(rows := np.flatnonzero(~inside)):  # It may have started across a seam.
            again, inside = self._walk(x[rows], y[rows], self._edges)
            found.adopt(rows, again._replace(found=inside | (again.found & ~found.found[rows])))
            if self._sphere and len(rows := rows[~inside]):
                found.adopt(rows, self._seams.locate(x[rows], y[rows]))
        return found

    def around(self, x: Floats, y: Floats, nodes: Ints) -> Iterator[Stencil]:
        j, i = np.divmod(nodes, self._x.shape[1])
        for a, b in itertools.product((0, 1), repeat=2):
            yield Stencil.bilinear(*self._inverse(x, y, *self._clipped(i - a, j - b)))

    @cached_property
    def _starts(self) -> tuple[Ints, Any]:
        (height, width), step = self._x.shape, self._stride
        return self._index(
            np.add.outer(np.arange(0, height, step) * width, np.arange(0, width, step))
        )

    @cached_property
    def _edges(self) -> tuple[Ints, Any]:
        return self._index(self._seams.nodes)

    @cached_property
    def _seams(self) -> Seams:
        return Seams(self._x, self._y, self._sphere)

    def _index(self, nodes: Ints) -> tuple[Ints, Any]:
        x, y = self._x.take(nodes := nodes.ravel()), self._y.take(nodes)
        known = np.isfinite(x + y)
        return nodes[known], tree_of(embedded(x[known], y[known], self._sphere))

    def _clipped(self, i: Ints, j: Ints) -> tuple[Ints, Ints]:
        return i.clip(0, self._x.shape[1] - 2), j.clip(0, self._x.shape[0] - 2)

    def _walk(self, x: Floats, y: Floats, starts: tuple[Ints, Any]) -> tuple[Stencil, Flags]:
        """Also says which lie in a cell, and not just beside one."""
        found, inside, rows = Stencil.empty(len(x)), np.zeros(len(x), bool), np.arange(len(x))
        if not len(starts[0]):
            return found, inside
        near = starts[0][starts[1].query(embedded(x, y, self._sphere), eps=0.3)[1]]
        i, j = self._clipped(*np.divmod(near, self._x.shape[1])[::-1])
        for step in range(_MOST_STEPS):
            nodes, u, v = self._inverse(x[rows], y[rows], i, j)
            found.adopt(rows, Stencil.bilinear(nodes, u, v))
            inside[rows] = here = np.maximum(abs(u - 0.5), abs(v - 0.5)) <= 0.5 + SLACK
            # A cell with a node that has no position says nothing, so try the others at that node.
            most, turn = 2 * self._stride + 1, (-1, 0, 1, 0, -1)[step % 4 :]
            moves = (
                np.floor(np.nan_to_num(w, nan=k).clip(-most, most))
                for w, k in zip((u, v), turn, strict=False)
            )
            a, b = self._clipped(
                *(own + w.astype(int) for own, w in zip((i, j), moves, strict=True))
            )
            going = ~here & ((a != i) | (b != j))
            rows, i, j = rows[going], a[going], b[going]
            if not len(rows):
                break
        return found, inside

    def _inverse(self, x: Floats, y: Floats, i: Ints, j: Ints) -> tuple[Ints, Floats, Floats]:
        """The corners of each cell, and where its bilinear map gives the position."""
        width = self._x.shape[1]
        nodes = j * width + i + np.array([[0], [1], [width], [width + 1]])
        both = offsets(self._x.take(nodes), self._y.take(nodes), x, y, self._sphere)
        (p, pu, pv, puv), (q, qu, qv, quv) = (
            (z[0], z[1] - z[0], z[2] - z[0], z[3] - z[2] - z[1] + z[0]) for z in both
        )
        u = v = np.full(len(x), 0.5)
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON):
                s, t = u.clip(-1, 2), v.clip(-1, 2)  # Far from the cell, its map folds over.
                a, b, c, d = pu + puv * t, pv + puv * s, qu + quv * t, qv + quv * s
                f, g, det = p + s * a + t * pv, q + s * c + t * qv, a * d - b * c
                u, v = s - (d * f - b * g) / det, t - (a * g - c * f) / det
        return nodes, u, v
