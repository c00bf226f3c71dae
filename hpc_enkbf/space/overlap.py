"""The matrix that carries the states of one space to another that covers the same region."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array

from hpc_enkbf.core import Flags, Floats, InputError, Ints
from hpc_enkbf.linalg import canonical
from hpc_enkbf.space.cells.base import POLAR
from hpc_enkbf.space.columns import Columns
from hpc_enkbf.space.geometry import placed
from hpc_enkbf.space.layout import OUTSIDE
from hpc_enkbf.space.space import Space

_REACH = 1.5
"""A state that cannot be interpolated to takes its nearest neighbour within this many cells."""
_FITTED, _LARGEST = 2.5, 6.0
"""A plane is fitted to the columns within so many cells, if its weights add to less in size."""
_PIECE = 2**15


def alike(a: Space, b: Space) -> bool:
    """Whether they have the same states in the same order."""
    same = np.array_equal(a.coords, b.coords, equal_nan=True)
    unnamed = len(a.field_names) + len(b.field_names) < 2
    return same and _kind(a) == _kind(b) and (unnamed or np.array_equal(a.fields, b.fields))


def carried(source: Space, target: Space) -> csr_array:
    """Interpolates each field. The row of a state that `source` does not reach is empty.

    Nothing is carried across the land of either mask. States with no position are paired in their
    order, within each field.
    """
    if _kind(source) != _kind(target):
        raise InputError(
            f"one has {_kind(source)}, and the other {_kind(target)}. Place them in one space"
        )
    upright = any(one.vertical or (one.roles or [""])[-1] == "Z" for one in (source, target))
    parts, axes = [], max(1, source.coords.shape[1] - upright)
    for name, own, theirs in _common_fields(source, target):
        here, there = placed(source.coords[own]), placed(target.coords[theirs])
        if (~here).sum() == (~there).sum():
            parts.append((np.ones((~here).sum()), theirs[~there], own[~here]))
        if here.any() and there.any():
            ends = (source, own[here]), (target, theirs[there])
            found = _interpolated(*(Columns(one, name, states, axes) for one, states in ends))
            parts.append((found.data, theirs[there][found.row], found.col))
    anywhere = placed(source.coords).any() and placed(target.coords).any()
    if not any((placed(target.coords[rows]) | (not anywhere)).any() for _, rows, _ in parts):
        raise InputError(
            f"they do not overlap: one has {_extent(source)}, and the other {_extent(target)}. "
            "Give them the same units and names of fields"
        )
    weights, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return canonical(coo_array((weights, (rows, columns)), (target.size, source.size)))


def _kind(space: Space) -> str:
    kind = f"{space.coords.shape[1]} {space.metric} coordinate(s)"
    if space.period is None or not space.period.any():
        return kind
    return f"{kind}, with the period {np.round(space.period, 9).tolist()}"


def _common_fields(source: Space, target: Space) -> Iterator[tuple[Any, Ints, Ints]]:
    """Each one's name in `source`, and its states in both. A sole field needs no name."""
    own, theirs = source.field_names, target.field_names
    if len(own) < 2 and len(theirs) < 2 and not (own and theirs):
        yield None, np.arange(source.size), np.arange(target.size)
    for name in sorted({*own} & {*theirs}):
        yield name, np.flatnonzero(source.fields == name), np.flatnonzero(target.fields == name)


def _interpolated(source: Columns, target: Columns) -> Any:
    """As the source reads any point, but for rows that cross land, are not exact or are empty."""
    points = target.coords
    found = source.read(points).tocoo()
    column = np.zeros(source.space.size, np.int64)
    column[source.states] = source.labels
    crossing = _parted(source, target, found.row, column[found.col])
    empty = np.bincount(found.row, minlength=len(points)) == 0
    crosses = np.bincount(found.row, crossing, len(points)) > 0
    rough = np.zeros(len(points), bool) if source.exact else _rough(source, points, found)

    rows = np.flatnonzero(empty | crosses | rough)
    rows = rows[source.nearest(points[rows], 1)[0][:, 0] <= _reach(source, target, rows, empty)]
    kept, parts = ~crosses, []
    for some in np.split(rows, range(_PIECE, len(rows), _PIECE)) if len(rows) else ():
        weights, places, exact = _mended(source, target, some, empty)
        weights[~(exact | empty[some] | crosses[some])] = 0.0
        kept[some[exact]], (row, k) = False, np.nonzero(weights)
        if len(row):
            blend = weights[row, k], (some[row], np.arange(len(row)))
            parts.append(coo_array(blend, (len(points), len(row))) @ source.read(places[row, k]))
    found.data *= kept[found.row]
    total = csr_array(sum(parts, found.tocsr()))
    total.eliminate_zeros()
    return total.tocoo()


def _parted(source: Columns, target: Columns, rows: Ints, columns: Ints) -> Flags:
    """Whether land, on either grid, parts each of the target's `rows` from a source's column."""
    if not (source.has_land or target.has_land):
        return np.zeros(len(rows), bool)
    pairs, back = np.unique(target.labels[rows] * len(source.places) + columns, return_inverse=True)
    start = target.places[pairs // len(source.places)]
    end = source.places[pairs % len(source.places)]
    return (source.parted(start, end) | target.parted(start, end))[back]


def _rough(source: Columns, points: Floats, found: Any) -> Flags:
    """The rows that are wrong for a linear field, as at an edge or a coast."""
    rough, share = np.zeros(len(points), bool), 0.02 if source.sphere else 1e-6
    for offset in source.offsets(points[found.row], source.space.coords[found.col]).T:
        moments = found.data * offset
        error, size = (np.bincount(found.row, m, len(points)) for m in (moments, abs(moments)))
        rough |= np.abs(error) > share * size + 1e-12 * np.abs(points).max()
    return rough & (np.abs(points[:, 1]) < POLAR if source.sphere else True)


def _reach(source: Columns, target: Columns, rows: Ints, empty: Flags) -> Floats:
    """How far the nearest column may be. Only on land does the target's own cell count."""
    points = target.coords[rows]
    reach = _REACH * source.spacing[source.nearest(points, 1)[1][:, 0]]
    if len(rows):
        inside = source.reasons(points) != OUTSIDE
        reach = np.maximum(reach, _REACH / 2 * target.spacing[target.labels[rows]] * inside)
    return np.where(empty[rows], reach, np.inf)


def _mended(
    source: Columns, target: Columns, rows: Ints, empty: Flags
) -> tuple[Floats, Floats, Flags]:
    """Weights on places in the columns nearby that no land hides, and which rows are exact.

    They are those of a plane where the source has a cell, and else the nearest has them all.
    """
    points, axes = target.coords[rows], source.axes
    distance, near = source.nearest(points, 3**axes + 3)
    hidden = _parted(source, target, np.repeat(rows, near.shape[1]), near.ravel())
    level = usable = ~hidden.reshape(near.shape)
    places = source.places[near]
    if axes < points.shape[1]:
        (low, high, step), z = source.heights, points[:, -1:]
        places[..., -1] = np.clip(z, low[near], high[near])
        level = usable & (places[..., -1] == np.clip(z, low.min(), high.max()))
        if step.any() or np.ptp(target.coords[:, -1]):
            usable = usable & (np.abs(places[..., -1] - z) <= _REACH * step[near])
    cell = np.maximum(source.spacing[near[:, :1]], distance[:, :1])
    close = level & (distance <= _FITTED * cell) & ~empty[rows, None]
    weights, exact = _plane(source.offsets(points[:, None], places), distance / cell, close)
    reach = np.minimum(_reach(source, target, rows, empty), _FITTED * cell[:, 0])
    usable = usable & (distance <= reach[:, None])
    first = usable & (np.cumsum(usable, axis=1) == 1)
    return np.where(exact[:, None], weights, first), places, exact


def _plane(offsets: Floats, distance: Floats, used: Flags) -> tuple[Floats, Flags]:
    """The weights that give a fitted plane's value at no offset, and where those are sound."""
    size = np.abs(offsets).max(axis=1, keepdims=True)
    terms = np.dstack([np.ones(used.shape), offsets / np.where(size > 0, size, 1.0)])
    roots = used / (distance**2 + 0.05)
    weights = np.linalg.pinv(terms * roots[..., None], 1e-8)[:, 0] * roots
    error = np.einsum("rk,rka->ra", weights, terms) - np.eye(terms.shape[2])[0]
    return weights, (np.abs(error).max(axis=1) < 1e-9) & (np.abs(weights).sum(axis=1) < _LARGEST)


def _extent(space: Space) -> str:
    known = space.coords[placed(space.coords)]
    if not len(known):
        return "no positions"
    spans = " by ".join(f"{column.min():g} to {column.max():g}" for column in known.T)
    return f"{', '.join(space.field_names) or 'states'} at {spans}"
