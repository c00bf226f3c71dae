"""Find the points within a radius of other points, without trying every pair."""

from typing import TYPE_CHECKING, Protocol

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.core import Floats, Ints

if TYPE_CHECKING:
    from scipy.spatial import KDTree


class Search(Protocol):
    """A fixed set of points, prepared for queries of shape (n, k)."""

    def counts(self, queries: Floats) -> Ints:
        """How many points lie within the radius of each query."""

    def distances(self, queries: Floats) -> csr_array:
        """Distances to those points, one row per query. A distance of zero is stored too."""


def search_among(points: Floats, radius: float, period: Floats) -> Search:
    """The fastest search for (n, k) ``points``. A period of 0 leaves that axis open."""
    kind = _LineSearch if points.shape[1] == 1 else _TreeSearch
    return kind(points, radius, period)


def wrap(points: Floats, period: Floats) -> Floats:
    """A copy of ``points`` with each periodic coordinate in [0, period)."""
    wrapped = np.array(points, dtype=np.float64)
    for axis in np.flatnonzero(period):
        column = wrapped[:, axis]
        column %= period[axis]
        column[column == period[axis]] = 0  # a tiny negative number rounds up to the period
    return wrapped


class _LineSearch:
    """On a line, the neighbours of a query are a run of the sorted points."""

    def __init__(self, points: Floats, radius: float, period: Floats) -> None:
        self.radius, self.period, self.size = radius, period, len(points)
        line = wrap(points, period)[:, 0]
        self.order = np.argsort(line, kind="stable")
        self.line = line[self.order]
        if period[0]:
            # One copy on each side unrolls the ring; half a turn each way reaches every point.
            self.line = np.concatenate([self.line - period[0], self.line, self.line + period[0]])
            self.order = np.tile(self.order, 3)

    def counts(self, queries: Floats) -> Ints:
        return self._runs(wrap(queries, self.period)[:, 0])[1]

    def distances(self, queries: Floats) -> csr_array:
        centres = wrap(queries, self.period)[:, 0]
        first, counts = self._runs(centres)
        indptr = np.concatenate([[0], np.cumsum(counts)])
        found = np.arange(indptr[-1]) + np.repeat(first - indptr[:-1], counts)
        gaps = np.abs(self.line[found] - np.repeat(centres, counts))
        return csr_array((gaps, self.order[found], indptr), shape=(len(centres), self.size))

    def _runs(self, centres: Floats) -> tuple[Ints, Ints]:
        behind = min(self.radius, self.period[0] / 2 or np.inf)
        first = np.searchsorted(self.line, centres - behind, side="left")
        last = np.searchsorted(self.line, centres + self.radius, side="right")
        return first, np.minimum(last - first, self.size)


class _TreeSearch:
    """In two or more dimensions, a k-d tree."""

    def __init__(self, points: Floats, radius: float, period: Floats) -> None:
        self.radius, self.period = radius, period
        self.tree = self._tree(points)

    def counts(self, queries: Floats) -> Ints:
        centres = wrap(queries, self.period)
        return self.tree.query_ball_point(centres, self.radius, return_length=True)

    def distances(self, queries: Floats) -> csr_array:
        tree = self._tree(queries)
        pairs = tree.sparse_distance_matrix(self.tree, self.radius, output_type="ndarray")
        return csr_array((pairs["v"], (pairs["i"], pairs["j"])), shape=(tree.n, self.tree.n))

    def _tree(self, points: Floats) -> "KDTree":
        from scipy.spatial import KDTree

        box = self.period if self.period.any() else None
        return KDTree(wrap(points, self.period), boxsize=box, balanced_tree=False)
