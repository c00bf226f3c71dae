"""The grid on which a model's states lie, so that results can come back on it."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpc_enkbf.arrays import Floats
from hpc_enkbf.cf import Reckoning, attributes_of, open_netcdf, role_of
from hpc_enkbf.errors import InputError
from hpc_enkbf.model.geometry import as_names
from hpc_enkbf.model.operators import Operator, checked_matrix, finite_array

_ORDER = {"X": 0, "Y": 1, "Z": 2}


class Grid:
    """Named `axes`, slowest first. A state has each of `fields` in turn, at the cells in `mask`.

    Attributes:
        size: The number of states.
        coords, coord_names: Each state's position, with longitude or x first if there is such.
    """

    def __init__(
        self, axes: Mapping[str, Any], mask: Any = None, fields: Sequence[str] | None = None
    ) -> None:
        self.axes = {
            str(name): finite_array(f"grid axis {name}", values) for name, values in axes.items()
        }
        if not self.axes or any(
            one.ndim != 1 or len(np.unique(one)) < len(one) for one in self.axes.values()
        ):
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
        self.coord_names = sorted(self.axes, key=lambda name: _ORDER.get(role_of(name), 3))
        cells = dict(zip(self.axes, np.nonzero(self.mask), strict=True))
        coords = np.column_stack([self.axes[name][cells[name]] for name in self.coord_names])
        self.coords: Floats = np.tile(coords, (len(self.fields or [0]), 1))

    @classmethod
    def of(
        cls, source: Any, variable: str | None = None, fields: Sequence[str] | None = None
    ) -> "Grid":
        """That of a netCDF `variable` or a DataArray, less the cells that are always empty."""
        if not isinstance(source, str | os.PathLike):
            data = source[variable] if variable else source
            places = {dim: data[dim] for dim in data.dims if dim in data.coords}
            return cls._along(data, data.dims, places, fields)
        try:
            with open_netcdf(Path(source)) as file:
                widest = max(one.ndim for one in file.variables.values())
                names = (
                    [variable]
                    if variable
                    else [k for k, one in file.variables.items() if one.ndim == widest]
                )
                if len(names) != 1 or names[0] not in file.variables:
                    raise InputError(
                        f"{source} has {', '.join(file.variables)}. Name the variable whose grid "
                        "is meant."
                    )
                return cls._along(file[names[0]], file[names[0]].dimensions, file.variables, fields)
        except OSError as error:
            raise InputError(
                f"{source} cannot be read as netCDF ({error}). Check the path."
            ) from error

    @classmethod
    def _along(cls, data: Any, dimensions: Any, places: Mapping[str, Any], fields: Any) -> "Grid":
        def timed(name: str) -> bool:
            dated = name in places and (
                np.dtype(places[name].dtype).kind == "M"
                or Reckoning.of(attributes_of(places[name])).epoch
            )
            return name == "time" or bool(dated)

        clock = next((k for k, name in enumerate(dimensions) if timed(name)), None)
        for name in dimensions:
            if name not in places and not timed(name):
                raise InputError(
                    f"The dimension {name} has no coordinate. Make the Grid from its axes."
                )
        axes = {name: np.asarray(places[name][:]) for name in dimensions if not timed(name)}
        mask, step = (
            np.zeros([len(one) for one in axes.values()], bool),
            1 + 2**22 // math.prod(map(len, axes.values())),
        )
        for top in range(0, 1 if clock is None else data.shape[clock], step):
            block = (
                data[...]
                if clock is None
                else data[(slice(None),) * clock + (slice(top, top + step),)]
            )
            seen = ~np.ma.getmaskarray(block) & np.isfinite(np.asarray(block))
            mask |= seen if clock is None else seen.any(axis=clock)
        return cls(axes, mask, fields)

    @property
    def dimensions(self) -> dict[str, Any]:
        """Those of `unflatten`, with their labels."""
        return ({"field": np.array(self.fields)} if self.fields else {}) | self.axes

    def unflatten(self, states: Any, fill: float = np.nan) -> Floats:
        """An array whose last axis is the states, with `dimensions` in its place."""
        lead = np.shape(states)[:-1] + ((len(self.fields),) if self.fields else ())
        out = np.full(lead + self.shape, fill)
        out[..., self.mask] = np.reshape(states, (*lead, -1))
        return out

    def store(self, group: Any) -> None:
        """Into an empty HDF5 group."""
        group.update(self.axes, mask=self.mask)
        group.attrs["axes"] = list(self.axes)
        if self.fields:
            group.attrs["fields"] = self.fields

    @classmethod
    def load(cls, group: Any) -> "Grid":
        """The inverse."""
        axes = {name: group[name][()] for name in as_names(group.attrs["axes"]).tolist()}
        return cls(
            axes,
            group["mask"][()].astype(bool) if "mask" in group else None,
            group.attrs.get("fields"),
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


def places_read(C: Any, grid: Grid, to_grid: Any) -> Floats | None:
    """The sensors' positions, if each reads one cell of the grid."""
    if to_grid is not None:
        same = C.shape == to_grid.shape and not callable(to_grid) and abs(C - to_grid).max() == 0
        return grid.coords if same else None
    rows, cells = C.nonzero()
    return grid.coords[cells] if np.array_equal(rows, np.arange(C.shape[0])) else None
