"""Where the states lie, and what lies between them."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from hpc_enkbf.core import Floats, InputError, Ints, role_of
from hpc_enkbf.space.geometry import as_names, checked_coords, checked_fields, checked_period
from hpc_enkbf.space.grid import Grid
from hpc_enkbf.space.interpolation import Interpolation


class Space:
    """The position and the field of every state.

    Args:
        coords: Each state's position, shaped (d, k), or (d,) on a line. Longitude or x comes
            first, and the vertical last. A row of NaN is a state with no position.
        period: The length of each axis, shaped (k,), with 0 for one that is not periodic. By
            default none is.
        metric: "sphere" for longitude and latitude in degrees, with distances in km. By default
            it is "euclidean".
        fields: The name of each state's field, shaped (d,). By default there is one field.

    Attributes:
        size: The number of states, d.
        grid: The `Grid` that the states fill, or None.

    Example:
        >>> line = Space([0.0, 1.0, 2.0])
        >>> line.interpolate([10.0, 20.0, 40.0], [1.5, 7.0])
        array([30., nan])
    """

    def __init__(
        self, coords: Any, period: Any = None, metric: str | None = None, fields: Any = None
    ) -> None:
        self._place("coords", None, coords, period, metric, fields)

    def _place(
        self, name: str, count: int | None, coords: Any, period: Any, metric: Any, fields: Any
    ) -> Self:
        self.metric = metric or "euclidean"
        self.coords = checked_coords(name, coords, count, "state component", self.metric)
        self.size = len(self.coords)
        self.period = checked_period(period, self.metric, self.coords)
        self.fields = checked_fields(fields, self.size)
        self.grid: Grid | None = None
        self.vertical = self.metric == "sphere" and self.coords.shape[1] == 3
        return self

    @classmethod
    def on(cls, grid: Grid, period: Any = None, metric: str | None = None) -> Self:
        """That of the cells of a `grid`. `period` and `metric` are as above."""
        fields = grid.fields and np.repeat(grid.fields, grid.size // len(grid.fields))
        space = cls(grid.coords, period, metric, fields)
        space.grid = grid
        return space

    @classmethod
    def of(cls, source: Any, variables: Sequence[str] | str) -> "Space":
        """That of some variables of a file, on the sphere if they have longitude and latitude.

        Args:
            source: The path of a netCDF file, or an xarray Dataset.
            variables: Their names. Each is a field, and has a state wherever it has a value.
        """
        from hpc_enkbf.io.netcdf.grid import read_space

        return read_space(source, [variables] if isinstance(variables, str) else list(variables))

    def flatten(self, dataset: Any) -> Floats:
        """The states of an xarray `dataset`: (d,), or (d, N) if it has a dimension "member"."""
        grid, parts = self._gridded(), []
        for name in grid.fields or list(dataset.data_vars)[:1]:
            values = dataset[name].transpose(*grid.axes, ...).values[grid.mask]
            parts.append(values.reshape(len(values), *[-1] * ("member" in dataset[name].dims)))
        return np.concatenate(parts, dtype=np.float64)

    def unflatten(self, x: Any) -> Any:
        """The inverse: an xarray Dataset of the states `x`, with NaN where there is none."""
        import xarray

        grid, x = self._gridded(), self._checked(x)
        dims, names = ("member",) * (x.ndim - 1) + tuple(grid.axes), grid.fields or ["state"]
        cells = grid.unflatten(x.T).reshape(*x.shape[1:], len(names), *grid.shape)
        parts = zip(names, np.moveaxis(cells, x.ndim - 1, 0), strict=True)
        return xarray.Dataset({name: (dims, values) for name, values in parts}, grid.axes)

    def interpolate(self, x: Any, coords: Any, field: Any = None) -> Floats:
        """What `Points` at some positions would read of the states, or NaN outside the space.

        Args:
            x: The states, shaped (d,) or (d, N).
            coords: The positions, shaped (n, k).
            field: The field to read: a name, or one for each position. By default the only one.
        """
        coords = checked_coords("coords", coords, None, "reading", self.metric)
        fields = None if field is None else np.broadcast_to(as_names(field), len(coords))
        C = self.interpolator(coords, fields)
        values = C @ self._checked(x)
        values[np.diff(C.indptr) == 0] = np.nan
        return values

    @cached_property
    def interpolator(self) -> Interpolation:
        """From positions, and the field of each, to the sparse matrix that reads the states."""
        return Interpolation(self)

    @property
    def roles(self) -> list[str] | None:
        """What each coordinate is, such as "X", if that is known."""
        if self.grid is not None:
            return [role_of(name) for name in self.grid.coord_names]
        return list("XYZ"[: self.coords.shape[1]]) if self.metric == "sphere" else None

    def part(self, states: Ints) -> "Space":
        """The space of these `states` alone."""
        part = copy.copy(self)
        vars(part).pop("interpolator", None)
        part.coords, part.size, part.grid = self.coords[states], len(states), None
        part.fields = None if self.fields is None else self.fields[states]
        return part

    def __repr__(self) -> str:
        return f"Space({self.size} states, {self.coords.shape[1]} axes, {self.metric})"

    def _gridded(self) -> Grid:
        if self.grid is None:
            raise InputError("This space has coordinates but no grid. Make it with Space.of.")
        return self.grid

    def _checked(self, x: Any) -> Floats:
        x = np.asarray(x, np.float64)
        if x.ndim not in (1, 2) or len(x) != self.size:
            raise InputError(f"x has shape {x.shape}; expected ({self.size},) or ({self.size}, N).")
        return x


def space_for(dim: int, coords: Any, period: Any, metric: str, fields: Any) -> Space:
    """From the keywords of a model of `dim` states, which errors then name."""
    return Space.__new__(Space)._place("state_coords", dim, coords, period, metric, fields)
