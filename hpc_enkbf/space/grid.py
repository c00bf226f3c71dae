"""The grid on which a model's states lie, so that results can come back on it."""

from collections.abc import Mapping, Sequence
from typing import Any, Self, cast

import numpy as np

from hpc_enkbf.core import Floats, InputError, role_of
from hpc_enkbf.linalg import Operator, checked_matrix, finite_array
from hpc_enkbf.space.geometry import as_names

_ORDER = {"X": 0, "Y": 1, "Z": 2}


class Grid:
    """The cells on which states lie. The states hold each field in turn, at the unmasked cells.

    Args:
        axes: The coordinates along each axis, a flat array by its name, slowest axis first.
        mask: Booleans, shaped as the axes, that are true where there is a state. By default all.
        fields: The fields' names. By default there is one field.
        roles: "X", "Y" or "Z" by the name of an axis. By default the names themselves tell.

    Attributes:
        size: The number of states, d.
        coords, coord_names: Their positions, (d, k), with longitude or x first if there is such.
    """

    def __init__(
        self,
        axes: Mapping[str, Any],
        mask: Any = None,
        fields: Sequence[str] | None = None,
        roles: Mapping[str, str] | None = None,
    ) -> None:
        self.axes = {str(key): finite_array(f"grid axis {key}", one) for key, one in axes.items()}
        distinct = (one.ndim == 1 and len(np.unique(one)) == len(one) for one in self.axes.values())
        if not self.axes or not all(distinct):
            raise InputError(
                "The grid's axes must each be a flat list of distinct numbers, by name."
            )
        self.shape = tuple(map(len, self.axes.values()))
        self.mask = np.ones(self.shape, bool) if mask is None else np.array(mask)
        if self.mask.shape != self.shape or self.mask.dtype != bool or not self.mask.any():
            raise InputError(
                f"The grid's mask has {self.mask.dtype} values of shape {self.mask.shape}; "
                f"expected Booleans of shape {self.shape}, which are true where there is a state."
            )
        self.fields = None if fields is None else as_names(fields).tolist()
        self.size = int(self.mask.sum()) * len(self.fields or [0])
        known = {name: (roles or {}).get(name) or role_of(name) for name in self.axes}
        self.coord_names = sorted(self.axes, key=lambda name: _ORDER.get(known[name], 3))
        self.curved = False
        self.roles, self.layout = [known[name] for name in self.coord_names], cast(Any, None)
        cells = dict(zip(self.axes, np.nonzero(self.mask), strict=True))
        coords = np.column_stack([self.axes[name][cells[name]] for name in self.coord_names])
        self.coords: Floats = np.tile(coords, (len(self.fields or [0]), 1))

    @classmethod
    def of(
        cls, source: Any, variable: str | None = None, fields: Sequence[str] | None = None
    ) -> "Grid":
        """That of a variable, less its time and the cells that are always empty.

        Args:
            source: The path of a netCDF file, or an xarray object.
            variable: Its name. By default a DataArray itself, or the file's with the most axes.
            fields: The fields' names. By default there is one field.
        """
        from hpc_enkbf.io.netcdf.grid import read_grid

        return read_grid(source, variable, fields)

    def placed(self, coords: Floats, layout: Any = None) -> Self:
        """Itself, with the cells of each field at `coords`, as on a curvilinear `layout`."""
        self.coords, self.layout = np.tile(coords, (len(self.fields or [0]), 1)), layout
        self.roles, self.curved = list("XYZ"[: coords.shape[1]]), True
        self.coord_names = [role.lower() for role in self.roles]
        return self

    @property
    def dimensions(self) -> dict[str, Any]:
        """Those of `unflatten`, with their labels."""
        return ({"field": np.array(self.fields)} if self.fields else {}) | self.axes

    def unflatten(self, states: Any, fill: float = np.nan) -> Floats:
        """`states`, shaped (..., d), along `dimensions`. Masked cells get `fill` (default NaN)."""
        lead = np.shape(states)[:-1] + ((len(self.fields),) if self.fields else ())
        out = np.full(lead + self.shape, fill)
        out[..., self.mask] = np.reshape(states, (*lead, -1))
        return out

    def store(self, group: Any) -> None:
        """Into an empty HDF5 group."""
        group.update(self.axes, mask=self.mask)
        group.attrs["axes"] = list(self.axes)
        if not self.curved:
            group.attrs["roles"] = [self.roles[self.coord_names.index(name)] for name in self.axes]
        else:
            group["coords"] = self.coords[: int(self.mask.sum())]
        if self.fields:
            group.attrs["fields"] = self.fields

    @classmethod
    def load(cls, group: Any) -> "Grid":
        """The inverse."""
        axes = {name: group[name][()] for name in as_names(group.attrs["axes"]).tolist()}
        mask = group["mask"][()].astype(bool) if "mask" in group else None
        roles = dict(zip(axes, as_names(group.attrs.get("roles", [])).tolist(), strict=False))
        grid = cls(axes, mask, group.attrs.get("fields"), roles)
        return (
            grid.placed(group["coords"][()]) if "coords" in group and "coords" not in axes else grid
        )


def checked_map(grid: Grid | None, to_grid: Any, dim: int) -> Operator | None:
    """The matrix from a reduced model's states to its grid, if it has one."""
    if grid is None:
        if to_grid is not None:
            raise InputError("The model has to_grid but no grid. Add the grid, or remove to_grid.")
        return None
    matrix = None if to_grid is None else checked_matrix("to_grid", to_grid)
    if ((dim, dim) if matrix is None else matrix.shape) != (grid.size, dim):
        found = (
            f"The model has {dim} states" if matrix is None else f"to_grid has shape {matrix.shape}"
        )
        raise InputError(
            f"{found}, and its grid has {grid.size}. Give a state for each field and unmasked "
            f"cell, or a matrix to_grid of shape ({grid.size}, {dim})."
        )
    return matrix


def places_read(C: Any, grid: Any, to_grid: Any) -> Floats | None:
    """The sensors' positions, if each reads one cell of the grid."""
    if to_grid is not None:
        same = C.shape == to_grid.shape and not callable(to_grid) and abs(C - to_grid).max() == 0
        return grid.coords if same else None
    rows, cells = C.nonzero()
    return grid.coords[cells] if np.array_equal(rows, np.arange(C.shape[0])) else None
