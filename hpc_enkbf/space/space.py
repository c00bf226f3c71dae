"""Where the states lie, and what lies between them."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse import vstack

from hpc_enkbf.core import Floats, InputError, Ints
from hpc_enkbf.space.bounds import Bounds, checked_bounds
from hpc_enkbf.space.fields import Field, fields_of
from hpc_enkbf.space.geometry import as_names, checked_coords, checked_fields, checked_period
from hpc_enkbf.space.grid import Grid
from hpc_enkbf.space.interpolation import Interpolation

_PIECE = 2**15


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
        bounds: The limits that no member may leave, such as (0.0, None), or such a pair by the
            name of each field that has any. By default there are none.

    Attributes:
        size: The number of states, d.
        roles, axis_units: What each coordinate is, such as "X", and its unit, where known.
        vertical, positive: Whether the last is known to be vertical, and "up" or "down".

    Example:
        >>> line = Space([0.0, 1.0, 2.0])
        >>> line.interpolate([10.0, 20.0, 40.0], [1.5, 7.0])
        array([30., nan])
    """

    bounds: Bounds | None = None

    def __init__(
        self,
        coords: Any,
        period: Any = None,
        metric: str | None = None,
        fields: Any = None,
        bounds: Any = None,
    ) -> None:
        self._place("coords", None, coords, period, metric, fields)
        self.bounds = checked_bounds(bounds, self.size, lambda: self.fields)

    def _place(
        self, name: str, count: int | None, coords: Any, period: Any, metric: Any, fields: Any
    ) -> Self:
        self.metric = metric or "euclidean"
        self.coords = checked_coords(name, coords, count, "state component", self.metric)
        self.size = len(self.coords)
        self.period = checked_period(period, self.metric, self.coords)
        if fields is not None:
            self.fields = checked_fields(fields, self.size)
        self.grid: Grid | None = None
        self.layouts: list[Field] = []
        self.lattices: dict[Any, Any] = {}
        axes, sphere = self.coords.shape[1], self.metric == "sphere"
        self.roles: list[str] | None = list("XYZ"[:axes]) if sphere else None
        self.vertical, self.positive, self.axis_units = sphere and axes == 3, "", [""] * axes
        return self

    @classmethod
    def of(
        cls,
        source: Any,
        variables: Sequence[str] | str,
        *,
        grid: Any = None,
        coords: Sequence[str] | Mapping[str, Sequence[str]] | None = None,
        mask: str | Mapping[str, str] | None = None,
        metric: str | None = None,
        period: Any = None,
        bounds: Any = None,
    ) -> "Space":
        """That of some variables of a file, on the sphere if they have longitude and latitude.

        The keywords answer what a file leaves open, and by default the file's attributes do.

        Args:
            source: The path of a netCDF file, or an xarray Dataset.
            variables: Their names. Each is a field, and has a state wherever it has a value.
                One that is a single number is a parameter: it has no position, and comes last.
            grid: Another such source, with coordinates and masks that the first lacks.
            coords: The names of the coordinates, X first and any vertical third; or such a list
                by the name of each variable.
            mask: The name of a variable that is 0 on land; or one by the name of each variable.
            metric: "sphere" or "euclidean".
            period, bounds: As for `Space`.
        """
        from hpc_enkbf.io.netcdf.space import read_space

        names = [variables] if isinstance(variables, str) else list(variables)
        space = read_space(source, names, grid, coords, mask, metric, period)
        space.bounds = checked_bounds(bounds, space.size, lambda: space.fields)
        return space

    @cached_property
    def fields(self) -> Any:
        """The name of each state's field, or None. Those of a file are spelt out on first use."""
        if self.grid or not self.layouts:
            return None
        counts = [one.states.stop - one.first for one in self.layouts]
        return np.repeat(self.field_names, counts)

    @property
    def field_names(self) -> list[str]:
        """The distinct ones, if the fields have names."""
        if self.layouts and not self.grid:
            return [one.name for one in self.layouts]
        if (names := self.fields) is None:
            return []
        return np.unique(names[np.append(True, names[1:] != names[:-1])]).tolist()

    @property
    def gridded(self) -> bool:
        """Whether it knows the arrays that its states come from, and so can `flatten` them."""
        return bool(self.layouts)

    @property
    def units(self) -> dict[str, str]:
        """Those that the file states, by field."""
        return {one.name: one.attrs["units"] for one in self.layouts if "units" in one.attrs}

    def flatten(self, dataset: Any) -> Floats:
        """The states of an xarray `dataset`: (d,), or (d, N) if it has a dimension "member"."""
        parts = [one.flatten(dataset) for one in self._fields()]
        if len({part.shape[1:] for part in parts}) > 1:
            raise InputError("Some of the fields have a dimension member, and others do not.")
        return np.concatenate(parts, dtype=np.float64)

    def unflatten(self, x: Any, dim: str = "member") -> Any:
        """The inverse: a Dataset of the states `x`, NaN on land. `dim` names their second axis."""
        import xarray

        x = self._checked(x)
        fields = {one.name: one.unflatten(x, dim) for one in self._fields()}
        return xarray.Dataset(fields, attrs={"Conventions": "CF-1.8"})

    def interpolate(self, x: Any, coords: Any, field: Any = None) -> Floats:
        """What `Points` at some positions would read of the states, or NaN outside the space.

        Args:
            x: The states, shaped (d,) or (d, N).
            coords: The positions, shaped (n, k).
            field: The field to read: a name, or one for each position. By default the only one.
        """
        coords = checked_coords("coords", coords, None, "reading", self.metric)
        fields = None if field is None else np.broadcast_to(as_names(field), len(coords))
        pieces = (slice(top, top + _PIECE) for top in range(0, len(coords), _PIECE))
        C = vstack(
            [self.interpolator(coords[k], None if fields is None else fields[k]) for k in pieces]
        )
        values = C @ self._checked(x)
        values[np.diff(C.indptr) == 0] = np.nan
        return values

    @cached_property
    def interpolator(self) -> Interpolation:
        """From positions, and the field of each, to the sparse matrix that reads the states."""
        return Interpolation(self)

    def part(self, states: Ints) -> "Space":
        """The space of these `states` alone."""
        part = copy.copy(self)
        vars(part).pop("interpolator", None)
        part.coords, part.size, part.grid = self.coords[states], len(states), None
        part.layouts, part.lattices = [], {}
        part.fields = None if self.fields is None else self.fields[states]
        part.bounds = self.bounds and self.bounds.part(states)
        return part

    def repeated(self, times: int) -> "Space":
        """The positions of the states at several `times`, one after the other."""
        if times == 1:
            return self
        whole = Space(np.tile(self.coords, (times, 1)), self.period, self.metric)
        whole.vertical = self.vertical
        whole.bounds = self.bounds and self.bounds.part(np.tile(np.arange(self.size), times))
        return whole

    def __repr__(self) -> str:
        return f"Space({self.size} states, {self.coords.shape[1]} axes, {self.metric})"

    def _fields(self) -> list[Field]:
        if not self.layouts:
            raise InputError("This space has coordinates but no grid. Make it with Space.of.")
        return self.layouts

    def _checked(self, x: Any) -> Floats:
        x = np.asarray(x, np.float64)
        if x.ndim not in (1, 2) or len(x) != self.size:
            raise InputError(f"x has shape {x.shape}; expected ({self.size},) or ({self.size}, N).")
        return x


def space_for(
    dim: int, coords: Any, period: Any, metric: str, fields: Any, grid: Grid | None
) -> Space:
    """From the keywords of a model of `dim` states, which errors then name."""
    space = Space.__new__(Space)._place("state_coords", dim, coords, period, metric, fields)
    if grid is not None and coords is grid.coords:
        space.grid, space.layouts, space.roles = grid, fields_of(grid), grid.roles
    return space
