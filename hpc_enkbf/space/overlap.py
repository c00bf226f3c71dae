"""The matrix that carries the states of one space to another that covers the same region."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.spatial import KDTree

from hpc_enkbf.core import Floats, InputError, Ints
from hpc_enkbf.linalg import canonical
from hpc_enkbf.space.geometry import placed
from hpc_enkbf.space.localization import Localization
from hpc_enkbf.space.space import Space

_REACH = 1.5
"""A state that cannot be interpolated to takes its nearest neighbour within this many cells."""
_DISTANCES = Localization("gaspari-cohn", 1.0)


def alike(a: Space, b: Space) -> bool:
    """Whether they have the same states in the same order."""
    same = np.array_equal(a.coords, b.coords, equal_nan=True)
    return same and (len(a.field_names) < 2 or np.array_equal(a.fields, b.fields))


def carried(source: Space, target: Space) -> csr_array:
    """Interpolates each field. The row of a state that `source` does not reach is empty.

    States with no position are paired in their order, within each field.
    """
    _require_one_kind(source, target)
    parts = []
    for name, own, theirs in _common_fields(source, target):
        here, there = placed(source.coords[own]), placed(target.coords[theirs])
        if (~here).sum() == (~there).sum():
            parts.append((np.ones((~here).sum()), theirs[~there], own[~here]))
        if here.any() and there.any():
            found = _interpolated(source, name, source.coords[own[here]], target, theirs[there])
            parts.append((found.data, theirs[there][found.row], found.col))
    if not any(len(weights) and placed(target.coords[rows]).any() for weights, rows, _ in parts):
        raise InputError(
            f"they do not overlap: one has {_extent(source)}, and the other {_extent(target)}. "
            "Give them the same units and names of fields"
        )
    weights, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return canonical(coo_array((weights, (rows, columns)), (target.size, source.size)))


def _require_one_kind(a: Space, b: Space) -> None:
    def kind(space: Space) -> str:
        period = space.period is not None and space.period.any() and space.metric != "sphere"
        ring = f", with the period {np.round(space.period, 9).tolist()}" if period else ""  # type: ignore[arg-type]
        return f"{space.coords.shape[1]} {space.metric} coordinate(s){ring}"

    if kind(a) != kind(b):
        raise InputError(f"one has {kind(a)}, and the other {kind(b)}. Place them in one space")


def _common_fields(source: Space, target: Space) -> Iterator[tuple[Any, Ints, Ints]]:
    """Each one's name in `source`, and its states in both. A sole field needs no name."""
    own, theirs = source.field_names, target.field_names
    if len(own) < 2 and len(theirs) < 2 and not (own and theirs):
        yield None, np.arange(source.size), np.arange(target.size)
    for name in sorted({*own} & {*theirs}):
        yield name, np.flatnonzero(source.fields == name), np.flatnonzero(target.fields == name)


def _interpolated(source: Space, name: Any, known: Floats, target: Space, states: Ints) -> Any:
    def read(points: Floats) -> csr_array:
        return source.interpolator(points, None if name is None else np.full(len(points), name))

    points = target.coords[states]
    found = read(points)
    if len(lost := np.flatnonzero(np.diff(found.indptr) == 0)):
        near, moved = _nearest(source, known, points, points[lost])
        if near.any():
            rows = lost[near], np.arange(near.sum())
            found += coo_array((np.ones(near.sum()), rows), (len(points), near.sum())) @ read(moved)
    return found.tocoo()


def _nearest(space: Space, known: Floats, wanted: Floats, lost: Floats) -> tuple[Any, Floats]:
    """Which `lost` points are near a column of the `known`, and their closest places in that."""
    axes = _DISTANCES.axes(space)

    def tree(points: Floats) -> Any:
        flat, period = _DISTANCES.flat(points, space)
        return KDTree(flat, boxsize=period if period.any() else None)

    def spacing(columns: Any, at: Floats) -> Floats:
        return np.nan_to_num(columns.query(at, 2)[0][:, 1], posinf=0.0)

    _, firsts, labels = np.unique(known[:, :axes], axis=0, return_index=True, return_inverse=True)
    columns, queries = tree(known[firsts]), _DISTANCES.flat(lost, space)[0]
    distance, column = columns.query(queries)
    others = tree(wanted[np.unique(wanted[:, :axes], axis=0, return_index=True)[1]])
    cell = np.maximum(spacing(columns, columns.data[column]), spacing(others, queries))
    near = distance <= _REACH * cell
    moved = known[firsts[column[near]]]
    if axes < known.shape[1]:
        low, high = np.full((2, len(firsts)), np.inf) * [[1], [-1]]
        np.minimum.at(low, labels.ravel(), known[:, -1])
        np.maximum.at(high, labels.ravel(), known[:, -1])
        moved[:, -1] = np.clip(lost[near, -1], low[column[near]], high[column[near]])
    return near, moved


def _extent(space: Space) -> str:
    known = space.coords[placed(space.coords)]
    if not len(known):
        return "no positions"
    spans = " by ".join(f"{column.min():g} to {column.max():g}" for column in known.T)
    return f"{', '.join(space.field_names) or 'states'} at {spans}"
