"""The nodes at which ensemble transforms are solved, and the weights that carry them to the states.

States at one position, a site, share a transform. Without a vertical radius a site is a column.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array

from hpc_enkbf.core.arrays import Floats, Indices, Ints
from hpc_enkbf.kernels.lattice import Cells
from hpc_enkbf.kernels.nearby import label_rows
from hpc_enkbf.space.bisection import Bisection
from hpc_enkbf.space.geometry import EARTH_RADIUS, placed
from hpc_enkbf.space.localization import Localization
from hpc_enkbf.space.space import Space

SPACING = 0.4
"""The distance between nodes, in radii. It is less where more of them cost little: half of it
below `_FEW` states, and three quarters if they would be more than `_SITES` sites apart."""
_FEW, _SITES = 20_000, 9.0
_SAMPLE = 2**16


class _Axis(NamedTuple):
    """`count` equal intervals from `start` on."""

    start: float
    length: Any
    count: Any

    def locate(self, values: Floats) -> tuple[Ints, Floats]:
        exact = (values - self.start) * (self.count / self.length)
        interval = np.minimum(exact.astype(np.int64), self.count - 1)
        return interval, exact - interval

    def at(self, lines: Ints) -> Floats:
        return self.start + lines * (self.length / self.count)


class Lattice:
    """It depends on the whole space, the taper and the `spacing` alone.

    On the sphere its lines are latitudes, each with as many nodes as fit. Where that would not
    save any solves, or `spacing` is 0, there is a node at every site.
    """

    def __init__(self, space: Space, taper: Localization, spacing: float | None) -> None:
        self._space, self._taper, self._sphere = space, taper, space.metric == "sphere"
        coords, count = space.coords, taper.axes(space)
        if taper.taper == "blocks":
            coords, spacing = taper.flat(coords, space)[0], 0.0
        self._labels, firsts = distinct(coords, count)
        self._sites = space.coords[:, :count]
        if len(firsts) < space.size:
            self._sites = self._sites[firsts]
        self._placed, self.sites = placed(self._sites), len(firsts)
        self.has_unplaced = not self._placed.all()
        self._axes: dict[int, _Axis] = {}
        usual = SPACING / 2 if space.size < _FEW else SPACING
        self.nodes = math.inf if spacing == 0 else self._lay_out(spacing or usual)
        """Roughly how many there are."""
        axes = sum(axis.count > 0 for axis in self._axes.values())
        if spacing is None and self.sites > _SITES**axes * self.nodes:
            self.nodes = self._lay_out(min(usual, 0.75 * SPACING))
        self.exact = self.nodes >= np.count_nonzero(self._placed)
        """Whether there is one at every site."""
        self.nodes = min(self.nodes, self.sites)

    def _lay_out(self, spacing: float) -> float:
        distance = spacing * self._taper.radius
        sites, space, nodes = self._sites, self._space, 1.0
        sites = sites if self._placed.all() else sites[self._placed]
        steps = distance / self._taper.stretch(space)
        if self._sphere:
            steps[:2] = self._degrees = min(30.0, math.degrees(distance / EARTH_RADIUS))
        self._period = np.zeros(len(steps)) if space.period is None else space.period
        for k in range(sites.shape[1] if len(sites) else 0):
            start, length = float(sites[:, k].min()), float(np.ptp(sites[:, k]))
            if self._period[k] and length:
                start, length = 0.0, self._period[k]
            self._axes[k] = _Axis(start, length or 1.0, math.ceil(length / steps[k] - 1e-9))
            if self._sphere and k == 0:
                length = min(length, float(np.ptp((sites[:, 0] + 180) % 360)))
                length *= math.cos(math.radians(np.abs(sites[:, 1]).mean()))
            lines = (
                len(np.unique(sites[:: 1 + len(sites) // _SAMPLE | 1, k])) if k > 1 else math.inf
            )
            nodes *= min(math.ceil(length / steps[k]) + 1, 2 * lines)
        keys = math.prod(axis.count + 4 for axis in self._axes.values())
        return nodes if keys * (720 / steps[0] if self._sphere else 1) < 2**62 else math.inf

    def cells(self, states: Any) -> tuple[Cells, Ints]:
        """For these `states` of the space, numbered in their order; and those with no position."""
        labels = self._labels[states]
        wanted = np.full(self.sites, len(labels) == len(self._labels))
        if len(labels) < len(self._labels):
            wanted[labels] = True
        return self._cells(self._sites, labels, np.flatnonzero(wanted & self._placed))

    def cells_at(self, coords: Floats) -> tuple[Cells, Ints]:
        """Likewise for any positions. One beyond the nodes counts as on their edge."""
        taper, count = self._taper, self._sites.shape[1]
        blocks = taper.taper == "blocks"
        labels, firsts = distinct(taper.flat(coords, self._space)[0] if blocks else coords, count)
        sites = coords[firsts, :count]
        for k, axis in () if self.exact else self._axes.items():
            if not (self._period[k] or (self._sphere and k == 0)):
                sites[:, k] = sites[:, k].clip(axis.start, axis.start + axis.length)
        return self._cells(sites, labels, np.arange(len(sites)))

    def _cells(self, every: Floats, labels: Any, numbers: Ints) -> tuple[Cells, Ints]:
        """For rows whose `labels` name one of `every` site. Those with these `numbers` count."""
        sites = every if len(numbers) == len(every) else every[numbers]
        order, starts, fractions, corners, factors, *stencils, nodes = (
            self._at_sites(sites) if self.exact or not len(sites) else self._between(sites)
        )
        ranks = np.full(len(every), len(order), np.int32)
        ranks[numbers[order]] = np.arange(len(order), dtype=np.int32)
        runs = _runs(ranks.take(labels), len(order) + 1)
        first, rows = runs.indptr.astype(np.uint32), runs.indices.astype(np.uint32)
        nodes = np.ascontiguousarray(self._taper.flat(nodes, self._space)[0])
        cells = Cells(
            starts, corners, first, rows, fractions, factors, stencils[0], stencils[1], nodes
        )
        return cells, rows[first[-2] :].astype(np.int64)

    def pieces(self, count: int) -> tuple[Ints, list[Floats]]:
        """Up to `count` compact ones of whole sites: each state's, and the flat box around each."""
        points = np.nan_to_num(self._taper.flat(self._sites, self._space)[0])
        owners = Bisection(points, count := min(count, self.sites), 0.003).owners
        parts = (points[owners == k] for k in range(count))
        return owners[self._labels], [np.array([one.min(axis=0), one.max(axis=0)]) for one in parts]

    def _at_sites(self, sites: Floats) -> tuple[Any, ...]:
        starts = np.arange(len(sites) + 1)
        own, none = starts[:-1, None].copy(), np.empty((1, 0), np.int64)
        return starts[:-1], starts, np.empty((0, 0)), own, none, own, np.ones(own.shape), sites

    def _between(self, sites: Floats) -> tuple[Any, ...]:
        """The sites in order of their cells, where each cell starts, and the rest of `Cells`."""
        key, lines, fractions = np.zeros(len(sites), np.int64), [], []
        for axis, values in self._crossed(sites):
            line, fraction = axis.locate(values)
            key *= int(np.max(axis.count))
            key += line
            lines.append(line.astype(np.int32))
            fractions.append(fraction)
        order = np.argsort(key, kind="stable")
        starts = np.flatnonzero(np.diff(key[order], prepend=-1, append=-1))
        del key
        table = np.empty((len(sites), len(fractions)))
        for k, fraction in enumerate(fractions):
            table[:, k] = fraction[order]
        return order, starts, table, *self._corners([line[order[starts[:-1]]] for line in lines])

    def _crossed(self, sites: Floats) -> Iterator[tuple[_Axis, Floats]]:
        """Each axis that has intervals. On the sphere: latitude, its two rings, and any height."""
        if self._sphere:
            latitude = self._latitude
            yield latitude, sites[:, 1]
            rings, longitude = latitude.locate(sites[:, 1])[0], sites[:, 0] % 360
            yield from ((self._ring(rings + side), longitude) for side in (0, 1))
        for k, axis in self._axes.items():
            if axis.count and k >= 2 * self._sphere:
                yield axis, sites[:, k] % self._period[k] if self._period[k] else sites[:, k]

    @property
    def _latitude(self) -> _Axis:
        axis = self._axes[1]
        return axis if axis.count else _Axis(axis.start, math.copysign(1e-6, -axis.start), 1)

    def _ring(self, rings: Ints) -> _Axis:
        latitudes = self._latitude.at(np.arange(self._latitude.count + 1))
        counts = np.ceil(360 * np.cos(np.radians(latitudes)) / self._degrees).astype(np.int64)
        return _Axis(0.0, 360.0, np.maximum(counts, 1)[rings])

    def _corners(self, lines: list[Any]) -> tuple[Any, ...]:
        """From each cell's intervals: its corners, their factors and stencils, and all nodes."""
        axes = [k for k, axis in self._axes.items() if axis.count and k >= 2 * self._sphere]
        axes, places, factors = [1, 0] * self._sphere + axes, [], []
        for sides in itertools.product((0, 1), repeat=len(axes)):
            crossed = list(range(len(lines)))
            if self._sphere:
                del crossed[2 - sides[0]]
            places.append([lines[k] + side for k, side in zip(crossed, sides, strict=True)])
            factors.append([2 * k + side for k, side in zip(crossed, sides, strict=True)])
        if not axes:
            places = [[np.zeros(1, np.int64)]]
        corners, own = _numbered(np.array(places, np.int64).transpose(1, 2, 0))
        around, weights = self._stencils(axes, own)
        stencils, found = _numbered(around)
        nodes = np.tile([axis.start for axis in self._axes.values()], (found.shape[1], 1))
        for k, line in zip(axes, found, strict=False):
            nodes[:, k] = self._along(k, found[0]).at(line)
        return corners, np.array(factors, np.int64), stencils, weights, nodes

    def _along(self, k: int, rings: Ints) -> _Axis:
        if self._sphere and k < 2:
            return self._latitude if k else self._ring(rings)
        return self._axes[k]

    def _stencils(self, axes: list[int], own: Ints) -> tuple[Ints, Floats]:
        """A corner takes its node's transform less a twelfth of the second differences there.

        Linear interpolation errs by that much on average, so this takes out most of its error.
        """
        around, weights = [own], [np.ones(own.shape[1])]
        for place, k in enumerate(axes):
            axis, closed = self._along(k, own[0]), self._period[k] or (self._sphere and k == 0)
            inside = (own[place] > 0) & (own[place] < axis.count)
            inside = np.broadcast_to(axis.count > 3, inside.shape) if closed else inside
            for side in -1, 1:
                beside = own + np.eye(len(own), dtype=int)[:, [place]] * side * inside
                weights[0] = weights[0] + inside / 12
                if self._sphere and k == 1:  # The next ring has its nodes at other longitudes.
                    longitude = self._ring(own[0]).at(own[1])
                    beside[1], share = self._ring(beside[0]).locate(longitude)
                    around += [beside, beside + np.eye(len(own), dtype=int)[:, [1]]]
                    weights += [inside * (share - 1) / 12, inside * share / -12]
                else:
                    around, weights = [*around, beside], [*weights, inside / -12]
        return np.stack(around, axis=2), np.column_stack(weights)


def _numbered(lines: Ints) -> tuple[Ints, Ints]:
    """For tuples along the first axis, from -1 on: the number of each, and the distinct ones."""
    shape = lines.max(axis=(1, 2)) + 2
    keys, numbers = np.unique(np.ravel_multi_index(tuple(lines + 1), shape), return_inverse=True)
    return numbers.reshape(lines.shape[1:]), np.array(np.unravel_index(keys, shape)) - 1


def lattice_of(space: Space, taper: Localization, spacing: float | None) -> Lattice:
    """The space keeps the last one."""
    if (taper, spacing) not in space.lattices:
        space.lattices = {(taper, spacing): Lattice(space, taper, spacing)}
    return space.lattices[taper, spacing]


def interpolated(cells: Cells, values: Floats, out: Floats) -> None:
    """Carry `values` at the nodes to the states of the cells."""
    at_sites = np.zeros(cells.sites[-1])
    for nodes, factors in zip(cells.corners.T, cells.factors, strict=True):
        share = np.repeat(values[cells.stencils[nodes, 0]], np.diff(cells.sites))
        for axis, side in zip(*np.divmod(factors, 2), strict=True):
            share *= cells.fractions[:, axis] if side else 1 - cells.fractions[:, axis]
        at_sites += share
    out[cells.rows[: cells.states[-2]]] = np.repeat(at_sites, np.diff(cells.states[:-1]))


def distinct(coords: Floats, axes: int) -> tuple[Indices, Indices]:
    """The number of each row among the distinct ones, and the first row with each number."""
    labels, firsts = np.empty(len(coords), np.uint32), np.empty(len(coords), np.uint32)
    table = np.zeros(1 << (3 * len(coords) // 2).bit_length(), np.uint32)
    bits = np.require(coords, np.float64, ["C", "W"]).view(np.int64)
    return labels, firsts[: label_rows(bits, axes, table, labels, firsts)].copy()


def _runs(groups: Any, count: int) -> csr_array:
    """The members of each group, by a counting sort."""
    members = np.arange(len(groups) + 1, dtype=np.int32)
    ones = np.ones(len(groups), bool)
    return csc_array((ones, groups, members), (count, len(groups))).tocsr()
