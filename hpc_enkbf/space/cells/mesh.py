"""Triangles: a file's own, or those of Delaunay that are not so long as to span a gap."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from hpc_enkbf.core import Floats, Ints
from hpc_enkbf.space.cells.base import SLACK, Horizontal, Stencil, embedded, offsets, tree_of

_LONGEST = 3.5
"""In the spacing of a triangle's nodes."""


class Mesh(Horizontal):
    """Of the nodes at `x` and `y`. `spacing` is each one's usual distance from the next."""

    def __init__(
        self, x: Floats, y: Floats, sphere: bool, triangles: Any = None, spacing: Any = None
    ) -> None:
        self._x, self._y, self._sphere = x, y, sphere
        self._given, self._spacing = triangles, spacing

    @cached_property
    def _triangles(self) -> tuple[Ints, Any]:
        """Shaped (3, count), and a tree of their centres."""
        points = embedded(self._x, self._y, self._sphere)
        triangles = self._delaunay(points) if self._given is None else self._given
        return triangles.T, tree_of(points[triangles].mean(axis=1))

    def _delaunay(self, points: Floats) -> Ints:
        from scipy.spatial import ConvexHull, Delaunay, QhullError

        try:
            if self._sphere:
                hull = ConvexHull(np.vstack([points, np.zeros(3)]))
                triangles = hull.simplices[(hull.simplices < len(points)).all(axis=1)]
            else:
                triangles = Delaunay(points - points.mean(axis=0)).simplices
        except (QhullError, ValueError):  # They lie on a line, and enclose nothing.
            return np.empty((0, 3), np.int64)
        spacing = self._spacing
        if spacing is None:
            spacing = tree_of(points).query(points, [min(4, len(points))])[0][:, 0]
        edges = np.linalg.norm(points[triangles] - points[np.roll(triangles, 1, axis=1)], axis=2)
        return triangles[edges.max(axis=1) <= _LONGEST * spacing[triangles].max(axis=1)]

    def locate(self, x: Floats, y: Floats) -> Stencil:
        (triangles, tree), found = self._triangles, Stencil.empty(len(x))
        rows, most = np.arange(len(x)), triangles.shape[1]
        for first, stop in (0, 2), (2, 12), (12, 96), (96, 768):
            if not len(rows) or first >= most or (first == 96 and self._spacing is None):
                break
            ranks = np.arange(first, min(stop, most)) + 1
            distance, near = tree.query(embedded(x[rows], y[rows], self._sphere), ranks)
            for candidates in near.T:
                left = ~found.found[rows]
                at = rows[left]
                found.adopt(at, self._weights(triangles[:, candidates[left]], x[at], y[at]))
            rows = rows[~found.found[rows] & (distance[:, -1] <= self._reach)]
        return found

    @cached_property
    def _reach(self) -> float:
        """No triangle reaches further from its centre."""
        corners = embedded(self._x, self._y, self._sphere)[self._triangles[0]]
        return 1.1 * float(np.linalg.norm(corners - corners.mean(axis=0), axis=2).max())

    def _weights(self, nodes: Ints, x: Floats, y: Floats) -> Stencil:
        a, b = offsets(self._x[nodes], self._y[nodes], x, y, self._sphere)
        areas = np.roll(a, 1, 0) * np.roll(b, 2, 0) - np.roll(a, 2, 0) * np.roll(b, 1, 0)
        with np.errstate(all="ignore"):
            weights = areas / areas.sum(axis=0)
        inside = (weights >= -SLACK).all(axis=0)
        if self._sphere:  # Edges are great circles, from which those of that plane stray.
            corners = embedded(self._x[nodes].ravel(), self._y[nodes].ravel(), True).reshape(
                3, -1, 3
            )
            normals = np.cross(np.roll(corners, 1, 0), np.roll(corners, 2, 0))
            at = embedded(x, y, True)
            volumes, wide = (normals * at).sum(axis=2), np.ptp(a, axis=0) > 30
            with np.errstate(all="ignore"):
                exact = volumes / volumes.sum(axis=0)
            facing = (corners.sum(axis=0) * at).sum(axis=1) > 0
            inside = (inside & ~wide) | ((exact >= -SLACK).all(axis=0) & facing)
            weights = np.where(wide | ~(np.abs(weights) < 2).all(axis=0), exact, weights)
        return Stencil(nodes[[0, 1, 2, 0]], np.vstack([weights, 0 * x]), inside)


class Seams:
    """The gaps where the edges of a grid meet each other: a date line, a fold or a pole."""

    def __init__(self, x: Floats, y: Floats, sphere: bool) -> None:
        numbers, points = np.arange(x.size).reshape(x.shape), partial(embedded, sphere=sphere)
        edges = np.concatenate([numbers[0], numbers[-1], numbers[:, 0], numbers[:, -1]])
        j, i = np.divmod(np.unique(edges), x.shape[1])
        j, i = j[known := np.isfinite(x[j, i] + y[j, i])], i[known]
        self.nodes, own = numbers[j, i], points(x[j, i], y[j, i])
        beside = (np.abs(j - 1), i), (j, np.abs(i - 1))
        spacing = np.fmax(*(np.linalg.norm(points(x[k], y[k]) - own, axis=1) for k in beside))
        self._mesh = Mesh(x[j, i], y[j, i], sphere, spacing=0.7 * np.nan_to_num(spacing))

    def locate(self, x: Floats, y: Floats) -> Stencil:
        """Those positions that lie in a gap."""
        found = self._mesh.locate(x, y)
        return found._replace(nodes=self.nodes[found.nodes])
