"""The matrix that interpolates the state to any positions."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import coo_array, csr_array

from hpc_enkbf.core import Floats, InputError, Ints
from hpc_enkbf.linalg import canonical
from hpc_enkbf.space.bare import Reader, method_for
from hpc_enkbf.space.geometry import placed, require_on_sphere
from hpc_enkbf.space.layout import Entries

if TYPE_CHECKING:
    from hpc_enkbf.space.space import Space


class Interpolation:
    """Each field is read on its own grid, if the space knows that."""

    def __init__(self, space: "Space") -> None:
        self._space, self._coords = space, space.coords
        self._fields: dict[str | None, tuple[Any, Reader]] = {}

    def __call__(self, coords: Floats, fields: Any = None) -> csr_array:
        """A row for each position. That of a position which cannot be read is empty."""
        rows, columns, weights, _ = self._entries(coords, fields)
        return canonical(coo_array((weights, (rows, columns)), (len(coords), len(self._coords))))

    def reasons(self, coords: Floats, fields: Any = None) -> Any:
        """For each position, the number in `REASONS` of why it cannot be read, or 0."""
        return self._entries(coords, fields).reasons

    def completed(self, coords: Floats, fields: Any) -> Floats:
        """Readings of a field of one level need no vertical coordinate, and get that field's."""
        space = self._space
        if not (space.vertical and coords.shape[1] == space.coords.shape[1] - 1):
            return coords
        heights = np.empty(len(coords))
        for name, rows in _by_field(fields, len(coords)):
            own = self._coords[self._field(name)[0], -1]
            if np.ptp(own):
                raise InputError(
                    f"The readings have no vertical coordinate, but {name or 'the state'} has "
                    "several levels. Give them one, such as a depth of 0 for the surface."
                )
            heights[rows] = own[0]
        return np.column_stack([coords, heights])

    def _entries(self, coords: Floats, fields: Any) -> Entries:
        coords = self.completed(coords, fields)
        require_axes(coords, self._space)
        parts, reasons = [], np.zeros(len(coords), np.int64)
        for name, own in _by_field(fields, len(coords)):
            states, method = self._field(name)
            rows, columns, weights, reasons[own] = method(coords[own])
            numbers = columns + (states.start if isinstance(states, slice) else 0)
            parts.append(
                (own[rows], numbers if isinstance(states, slice) else states[numbers], weights)
            )
        rows, columns, weights = map(np.concatenate, zip(*parts, strict=True))
        return Entries(rows, columns, weights, reasons)

    def _field(self, name: str | None) -> tuple[Any, Reader]:
        """Its states, and what reads them as they are numbered among themselves."""
        if name not in self._fields:
            space, grid = self._space, self._space.grid
            known = {one.name: one for one in space.layouts if one.layout}
            if known:
                own = known[_chosen(name, list(known))]
                self._fields[name] = own.states, partial(_on_layout, own.layout, space.roles)
                return self._fields[name]
            states = self._states(name)
            period = np.zeros(self._coords.shape[1]) if space.period is None else space.period
            plain = grid is not None and not grid.curved
            lines = [grid.axes[axis] for axis in grid.coord_names] if grid and plain else None
            vertical = space.vertical or (space.roles or [""])[-1] == "Z"
            shape = period, space.metric == "sphere", lines, vertical
            self._fields[name] = states, method_for(self._coords[states], *shape)
        return self._fields[name]

    def _states(self, name: str | None) -> Any:
        labels, wanted = self._space.fields, placed(self._coords)
        changes = None if labels is None else np.append(True, labels[1:] != labels[:-1])
        starts = wanted & np.append(True, ~wanted[:-1])
        names = [] if labels is None else np.unique(labels[wanted & (changes | starts)]).tolist()
        if _chosen(name, names):
            wanted &= labels == _chosen(name, names)
        states = np.flatnonzero(wanted)
        run = len(states) and states[-1] - states[0] < len(states)
        return slice(int(states[0]), int(states[-1]) + 1) if run else states


def _on_layout(layout: Any, roles: Any, coords: Floats) -> Entries:
    column = dict(zip(roles, np.ascontiguousarray(coords.T), strict=True))
    zeros = np.zeros(len(coords))
    return layout(column.get("X", zeros), column.get("Y", zeros), column.get("Z"))


def _by_field(fields: Any, count: int) -> Iterator[tuple[str | None, Ints]]:
    for name in [None] if fields is None else np.unique(fields).tolist():
        yield name, np.arange(count) if name is None else np.flatnonzero(fields == name)


def _chosen(name: str | None, names: list[str]) -> str:
    if name is None and len(names) > 1:
        raise InputError(f"The state has the fields {names}. Give each reading its field.")
    if name is not None and name not in names:
        raise InputError(
            f"A reading has the field {name!r}; expected one of the model's state_fields that "
            f"has positions: {names or 'it has none'}."
        )
    return name or "".join(names)


def require_axes(coords: Floats, space: "Space") -> None:
    """Refuse readings' positions that are not in this space."""
    if coords.shape[1] != space.coords.shape[1]:
        raise InputError(
            f"The readings' coords have {coords.shape[1]} columns; expected "
            f"{space.coords.shape[1]}, as in the model's state_coords."
        )
    if space.metric == "sphere":
        require_on_sphere("coords", coords)
