"""The transform analysis: walk the cells of a lattice, solve each node once, and move the states.

Cells and nodes are in one order, so that only a window of transforms is held at a time.
"""

from typing import NamedTuple

from ..core.arrays import Floats, Indices, Ints
from .blocks import PATCH, each, put, take
from .dense import copy, four, tile
from .jit import Kernel, inline, routine
from .nearby import Buckets, find_near
from .simd import NARROW, fma, keep, load, narrow, prefetch, store, total
from .transform import Scratch, Seen, solve

ROWS = 32
"""States that are moved at a time."""
_SHARED = 4
"""A site with this many states gets a transform of its own, blended from its corners'."""
State = tuple[Floats, Floats, Floats, Floats]
"""The particles and their mean; and the same of any past copies, one below the other."""


class Cells(NamedTuple):
    """Each cell has a run of sites, and each site a run of states that share one transform."""

    sites: Ints  # where each cell's run starts
    corners: Ints  # those of each cell, by number
    states: Indices  # where each site's run starts
    rows: Indices  # the states
    fractions: Floats  # how far each site lies across its cell
    factors: Ints  # a corner's weight is a product of fractions f: 2 k is 1 - f[k], 2 k + 1 is f[k]
    stencils: Ints  # for each corner, the node that it lies at and those around that
    sharpening: Floats  # their weights
    nodes: Floats


class Transforms(NamedTuple):
    """What one thread holds. Node k has row k of `nodes`, modulo its length; corners likewise."""

    transforms: Floats  # T - I, one below the other
    nodes: Ints  # which is held, and where its transform starts, or -1 if that is zero
    corners: Ints
    terms: Ints  # where the transforms of a sum start
    factors: Floats
    anomalies: Floats
    change: Floats
    shares: Floats  # of each corner, for each of the states in hand
    rows: Ints
    places: Ints  # where the transform of each corner of the cell starts, and that of a blend


@inline
def _share(cells: Cells, site: int, corner: int) -> float:
    share = 1.0
    for axis in range(cells.factors.shape[1]):
        factor = cells.factors[corner, axis]
        fraction = cells.fractions[site, factor >> 1]
        share *= fraction if factor & 1 else 1 - fraction
    return share


@routine
def _move(state: State, size: int, held: Transforms, count: int, first: int, stop: int) -> None:
    """The states in hand, by the transforms from `places[first]` to `places[stop - 1]`."""
    x, mean, past, means = state
    _move_copy(x, mean, past, size, held, count, (first, stop))
    for top in range(0, len(past), len(x)):
        _move_copy(past[top:], means[top:], past[top + len(x) :], size, held, count, (first, stop))


@routine
def _move_copy(
    x: Floats, mean: Floats, ahead: Floats, size: int, held: Transforms, count: int, span: tuple
) -> None:
    """Meanwhile it fetches the same rows of the copy `ahead`, if that has any."""
    width, change, (first, stop) = x.shape[1], held.change, span
    for i in range(count):
        for j in range(0, width, NARROW):
            store(held.anomalies, i, j, load(narrow(), x, held.rows[i], j) - mean[held.rows[i]])
            store(change, i, j, narrow())
    for corner in range(first, stop):
        top, shares = held.places[corner], held.shares[corner]
        for j in range(0, width if top >= 0 else 0, NARROW):
            for i in range(0, count, PATCH):
                for k in range(i, min(i + PATCH, count) if len(ahead) else 0):
                    prefetch(ahead, held.rows[k], j)
                block = tile(held.anomalies, i, held.transforms, j, 0, size, top)
                block = block * each(block, shares, four(i)) + take(block, change, four(i), j)
                put(change, four(i), j, block)
    for i in range(count):
        sums, row = narrow(), held.rows[i]
        for j in range(0, width, NARROW):
            step = keep(load(sums, change, i, j), size - j)
            store(x, row, j, load(sums, x, row, j) + step)
            sums = sums + step
        mean[row] += total(sums) / size


@routine
def _add_up(held: Transforms, count: int, own: int, size: int, width: int) -> None:
    """This many terms, four at a time."""
    T, terms, factors = held.transforms, held.terms, held.factors
    for k in range(count, count + 3):
        terms[k], factors[k] = terms[0], 0.0
    for k in range(0, count, 4):
        a, b, c, d = terms[k], terms[k + 1], terms[k + 2], terms[k + 3]
        wa, wb, wc, wd = factors[k], factors[k + 1], factors[k + 2], factors[k + 3]
        for i in range(size):
            for j in range(0, width, NARROW):
                one = fma(load(narrow(), T, a + i, j), wa, load(narrow(), T, b + i, j) * wb)
                one = fma(load(one, T, c + i, j), wc, fma(load(one, T, d + i, j), wd, one))
                store(T, own + i, j, one + load(one, T, own + i, j) if k else one)


@routine
def _blend(cells: Cells, site: int, held: Transforms, size: int, width: int) -> None:
    corners, count = cells.corners.shape[1], 0
    for corner in range(corners):
        held.terms[count], held.factors[count] = held.places[corner], _share(cells, site, corner)
        count += held.places[corner] >= 0
    _add_up(held, count, held.places[corners], size, width)


@routine
def _move_cell(cells: Cells, cell: int, state: State, size: int, held: Transforms) -> None:
    corners, count, width = cells.corners.shape[1], 0, state[0].shape[1]
    for site in range(cells.sites[cell], cells.sites[cell + 1]):
        first, stop = int(cells.states[site]), int(cells.states[site + 1])
        blended = corners > 1 and stop - first >= _SHARED
        if blended and count:
            _move(state, size, held, count, 0, corners)
            count = 0
        for k in range(first, stop):
            held.rows[count] = cells.rows[k]
            for j in range(0, width, NARROW):
                prefetch(state[0], cells.rows[k], j)
            for corner in range(0 if blended else corners):
                held.shares[corner, count] = _share(cells, site, corner)
            count += 1
            if blended and (count == ROWS or k == stop - 1):
                if k - first < ROWS:
                    _blend(cells, site, held, size, width)
                _move(state, size, held, count, corners, corners + 1)
                count = 0
            elif count == ROWS:
                _move(state, size, held, count, 0, corners)
                count = 0
    if count:
        _move(state, size, held, count, 0, corners)


@routine
def _corner(
    cells: Cells,
    corner: int,
    buckets: Buckets,
    keys: Ints,
    seen: Seen,
    work: Scratch,
    held: Transforms,
) -> int:
    """Where its transform starts, or -1. Any of its nodes that is not held is solved."""
    size, width, count = seen.size, seen.anomalies.shape[1], 0
    slot = corner % len(held.corners)
    if held.corners[slot, 0] != corner:
        for k in range(cells.stencils.shape[1]):
            node = cells.stencils[corner, k]
            place = node % len(held.nodes)
            if held.nodes[place, 0] != node:
                found = find_near(
                    buckets, cells.nodes, node, keys[node], work.numbers, work.weights
                )
                held.nodes[place, 0], held.nodes[place, 1] = node, -1
                if solve(seen, work, found):
                    held.nodes[place, 1] = place * size
                    copy(held.transforms, place * size, 0, work.X, size, width)
            held.terms[count] = held.nodes[place, 1]
            held.factors[count] = cells.sharpening[corner, k]
            count += held.terms[count] >= 0 and held.factors[count] != 0
        own = (len(held.nodes) + slot) * size
        held.corners[slot, 0], held.corners[slot, 1] = corner, own if count else -1
        _add_up(held, count, own, size, width)
    return held.corners[slot, 1]


def _transform_cells(
    cells: Cells,
    span: tuple[int, int],
    buckets: Buckets,
    keys: Ints,
    seen: Seen,
    state: State,
    work: Scratch,
    held: Transforms,
) -> None:
    """Update the states in this `span` of cells."""
    for cell in range(span[0], span[1]):
        moves = False
        for k in range(cells.corners.shape[1]):
            held.places[k] = _corner(cells, cells.corners[cell, k], buckets, keys, seen, work, held)
            moves |= held.places[k] >= 0
        if moves:
            _move_cell(cells, cell, state, seen.size, held)


transform_cells = Kernel(_transform_cells, "the transform analysis")
