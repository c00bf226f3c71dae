"""A `Space` from the variables of a netCDF file or an xarray Dataset."""

import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hpc_enkbf.core import Flags, Floats, InputError, Ints
from hpc_enkbf.io.netcdf.axes import (
    DEGREES,
    Candidates,
    at_first,
    is_pressure,
    is_time,
    meaning,
    nemo_point,
    stated,
    unrotated,
)
from hpc_enkbf.io.netcdf.opening import open_netcdf
from hpc_enkbf.io.netcdf.vertical import described, destaggered, vertical
from hpc_enkbf.space import Space
from hpc_enkbf.space.cells.base import Horizontal
from hpc_enkbf.space.cells.curvilinear import Curvilinear
from hpc_enkbf.space.cells.mesh import Mesh
from hpc_enkbf.space.cells.rectilinear import Rectilinear
from hpc_enkbf.space.fields import Field
from hpc_enkbf.space.geometry import checked_period
from hpc_enkbf.space.layout import Layout, Levels

UNWRITTEN = 9.9e36
"""netCDF's own code for a float that was never written lies just above this."""
_MASKS = r"mask_(rho|u|v|psi)|wet(_[uvc])?|[tuv]mask"
_KEPT = "units", "standard_name", "long_name", "positive", "axis"


@contextmanager
def opened(source: Any) -> Iterator[Any]:
    """A Dataset, whatever `source` is."""
    import xarray

    if not isinstance(source, str | os.PathLike):
        if not isinstance(source, xarray.Dataset | xarray.DataArray):
            raise InputError(f"source is a {type(source).__name__}; expected a path or a Dataset.")
        yield (
            source
            if isinstance(source, xarray.Dataset)
            else source.to_dataset(name=source.name or "state")
        )
        return
    try:
        store = xarray.backends.NetCDF4DataStore(open_netcdf(Path(source)))
    except OSError as error:
        raise InputError(f"{source} cannot be read as netCDF ({error}). Check the path.") from error
    with xarray.open_dataset(store, decode_times=False, decode_timedelta=False) as dataset:
        yield dataset


class Variable:
    """Where the cells of one variable lie. `places` are its coordinates: X, Y and Z, or None."""

    def __init__(self, dataset: Any, name: str, given: Sequence[str], metric: str | None) -> None:
        if lacking := [one for one in (name, *given) if one not in dataset.variables]:
            raise InputError(
                f"There is no {lacking[0]}; found {', '.join(map(str, dataset.variables))}."
            )
        self._dataset, self.name, self.array = dataset, name, dataset[name]
        self.sizes = dict(at_first(dataset, self.array).sizes)
        self._candidates = Candidates(dataset, name, list(self.sizes))
        named = [destaggered(at_first(dataset, dataset[one]), self.sizes) for one in given]
        x, y = (*named, None)[:2] if named else self._horizontal()
        self.sphere = self._on_sphere(x, y, metric)
        if self.sphere:
            x, y = (_in_degrees(one, attrs) for one, attrs in zip((x, y), DEGREES, strict=True))
        self.flat = [
            dim for dim in self.sizes if any(one is not None and dim in one.dims for one in (x, y))
        ]
        self.places: list[Any] = [x, y, described(named[2]) if len(named) > 2 else self._vertical()]
        if x is None and self.places[2] is None:
            raise InputError(f'{name} has no coordinates. Name them, as in coords=["x", "y"].')

    def _horizontal(self) -> tuple[Any, Any]:
        best, dataset = self._candidates.best, self._dataset
        (lon, lat), (x, y) = map(best, ("lon", "lat")), map(best, "XY")
        if lon is not None and lat is not None:
            return lon, lat
        if x is not None and y is not None and stated(x, "standard_name") == "grid_longitude":
            if (mapping := stated(self.array, "grid_mapping")) not in dataset.variables:
                raise InputError(f"{self.name} is on a rotated grid, but has no grid_mapping.")
            lon, lat = unrotated(x, y, dataset[mapping].attrs)
            lon.attrs, lat.attrs = map(dict, DEGREES)
            return lon.rename("lon"), lat.rename("lat")
        found = [
            one for one in (x if lon is None else lon, y if lat is None else lat) if one is not None
        ]
        if not found and len(self.sizes) == 1 and best("Z") is None:
            found = [dataset[dim] for dim in self.sizes if dim in dataset.variables]
        x, y, *_ = *found, None, None
        return x, y

    def _on_sphere(self, x: Any, y: Any, metric: str | None) -> bool:
        if metric is not None or x is None or y is None:
            return metric == "sphere" and y is not None
        if (meaning(x)[0], meaning(y)[0]) != ("lon", "lat"):
            return False
        if not re.match("deg|rad|$", units := stated(x, "units"), re.IGNORECASE):
            raise InputError(
                f"{x.name} is named like a longitude, but its units are {units}. Say "
                'metric="sphere" if it holds degrees, or metric="euclidean" if it holds lengths.'
            )
        return True

    def _vertical(self) -> Any:
        others = sorted(
            (dim for dim in self.sizes if dim not in self.flat), key=lambda dim: -self.sizes[dim]
        )
        found = {dim: vertical(self._dataset, self._candidates, dim) for dim in others}
        known = [dim for dim in others if found[dim] is not None][:1]
        for dim in (dim for dim in others if dim not in known and self.sizes[dim] > 1):
            raise InputError(
                f"The dimension {dim} of {self.name} has no coordinate that says where its cells "
                "lie. Select one entry along it, give the grid's file as grid=, or name the "
                'coordinates, as in coords=["lon", "lat", "depth"].'
            )
        return destaggered(found[known[0]], self.sizes) if known else None

    def mask(self, named: str | None) -> Flags:
        """The cells that ever hold a value and that the file's mask, if it has one, calls wet."""
        dataset, array = self._dataset, self.array
        others = [dim for dim in array.dims if dim not in self.sizes]
        first = array.isel(
            {dim: slice(1 + 2**26 // array.size * array.sizes[dim]) for dim in others}
        )
        mask = (np.abs(first) < UNWRITTEN).any(others).variable
        if named is not None and named not in dataset.variables:
            raise InputError(f"mask is {named}, but there is no such variable.")
        for name in [named] if named else self._masks():
            wet = at_first(dataset, dataset[name]).variable.fillna(0) != 0
            wet = wet.isel({dim: 0 for dim in wet.dims if dim not in self.sizes})
            mask = mask & (
                ~wet
                if stated(dataset[name], "standard_name") == "land_binary_mask" and named
                else wet
            )
        if not mask.any():
            raise InputError(f"{self.name} has no value in any cell.")
        return mask.transpose(*self.sizes).values

    def _masks(self) -> list[str]:
        def fits(name: str) -> bool:
            array, nemo = self._dataset[name], re.fullmatch("[tuv]mask", name)
            known = (
                re.fullmatch(_MASKS, name) or stated(array, "standard_name") == "sea_binary_mask"
            )
            placed = set(self.flat) <= set(array.dims) and (
                not nemo or name[0] == nemo_point(self.name)
            )
            return bool(known and placed and name != self.name)

        return [name for name in map(str, self._dataset.variables) if fits(name)]

    def spread(self, array: Any, dims: Sequence[str]) -> Floats:
        """A coordinate as a view along these dimensions."""
        variable = array.variable.astype(np.float64)
        return variable.set_dims({dim: self.sizes[dim] for dim in dims}).transpose(*dims).values

    def field(self, mask: Flags, first: int, period: Floats) -> Field:
        """With the states from `first` on."""
        (x, y, z), dims, flat = self.places, list(self.sizes), self.flat
        apart = y is None or not set(x.dims) & set(y.dims)
        if apart and all(one is None or one.ndim < 2 for one in (x, y)):
            flat = [dim for one in (y, x) if one is not None for dim in one.dims]
            a, b = (np.zeros(1) if one is None else _axis(one) for one in (x, y))
            horizontal: Horizontal = Rectilinear(a, b, self.sphere, period[:2].tolist())
        else:
            horizontal = self._irregular(mask, period)
        rest = [dim for dim in dims if dim not in flat]
        states: Any = np.full(mask.shape, -1, np.int32 if mask.size < 2**31 else np.int64)
        states[mask] = np.arange(np.count_nonzero(mask))
        count, levels = math.prod(self.sizes[dim] for dim in rest), None
        states = states.transpose([dims.index(dim) for dim in rest + flat]).reshape(count, -1)
        if z is not None:
            values = self.spread(z, rest + flat * bool(set(z.dims) & set(flat))).reshape(count, -1)
            levels = Levels(_monotonic(z.name, values), _is_air_pressure(z))
        attrs = {key: self.array.attrs[key] for key in _KEPT[:3] if key in self.array.attrs}
        layout = Layout(horizontal, levels, states)
        return Field(self.name, tuple(dims), mask, first, layout, attrs, self._coords())

    def _irregular(self, mask: Flags, period: Floats) -> Horizontal:
        if self.places[1] is None or len(self.flat) > 2 or period.any():
            raise InputError(
                f"The coordinates of {self.name} lie along {self.flat}; expected two dimensions at "
                "most, and a period only for plain axes. Use Space(coords)."
            )
        x, y = (np.array(self.spread(one, self.flat), order="C") for one in self.places[:2])
        if min(x.shape) < 2 or x.ndim == 1:
            return Mesh(x.ravel(), y.ravel(), self.sphere, self._triangles())
        wet = mask.any(axis=tuple(k for k, dim in enumerate(self.sizes) if dim not in self.flat))
        junk = ~wet & (x == y) & np.isin(x, (0, -1))  # NEMO's, where no process had any sea
        x[junk & (np.count_nonzero(junk) > 2)] = np.nan
        return Curvilinear(x, y, self.sphere)

    def _triangles(self) -> Ints | None:
        """Those of a UGRID mesh, for values on its nodes. A polygon is a fan of them."""
        mesh, dataset = stated(self.array, "mesh"), self._dataset
        if stated(self.array, "location") != "node" or mesh not in dataset.variables:
            return None
        if (name := stated(dataset[mesh], "face_node_connectivity")) not in dataset.variables:
            return None
        faces = dataset[name].transpose(
            stated(dataset[mesh], "face_dimension") or dataset[name].dims[0], ...
        )
        nodes = np.nan_to_num(faces.values - int(stated(faces, "start_index") or 0), nan=-1)
        fans = np.vstack([nodes[:, [0, k, k + 1]] for k in range(1, nodes.shape[1] - 1)])
        return fans[(fans >= 0).all(axis=1)].astype(np.int64)

    def _coords(self) -> dict[str, Any]:
        found = [self._dataset[dim] for dim in self.sizes if dim in self._dataset.variables]
        coords: dict[str, Any] = {}
        for one in (one for one in (*found, *self.places) if one is not None):
            if one.name in coords and not np.array_equal(coords[one.name][1], one.values):
                continue  # An axis in radians stays so, as `flatten` meets it.
            derived = one.name not in self._dataset.variables and one is self.places[2]
            attrs = {key: one.attrs[key] for key in _KEPT if one.attrs.get(key)}
            coords[f"{one.name}_of_{self.name}" if derived else one.name] = (
                one.dims,
                one.values,
                attrs,
            )
        return coords


def _in_degrees(array: Any, attrs: dict[str, str]) -> Any:
    radians = stated(array, "units").lower().startswith("rad")
    return (np.degrees(array) if radians else array).assign_attrs(attrs)


def _axis(array: Any) -> Floats:
    values = np.atleast_1d(array.values).astype(np.float64)
    if not np.isfinite(values).all() or len(np.unique(values)) < len(values):
        raise InputError(f"The axis {array.name} has a gap or a repeat; expected distinct numbers.")
    return values


def _monotonic(name: str, values: Floats) -> Floats:
    steps = np.diff(values, axis=0)
    if (steps > 0).any() and (steps < 0).any():
        raise InputError(f"The levels of {name} go up and down; expected them in order. Sort them.")
    return values


def read_space(
    source: Any, names: Sequence[str], grid: Any, coords: Any, mask: Any, metric: Any, period: Any
) -> Space:
    """See `Space.of`."""

    def own(choice: Any, name: str) -> Any:
        return choice.get(name) if isinstance(choice, Mapping) else choice

    if not names or len(set(names)) < len(names):
        raise InputError(f"variables is {list(names)}; expected one name or more, each once.")
    with opened(source) as dataset, opened(dataset if grid is None else grid) as other:
        dataset = dataset if grid is None else _with_grid(dataset, other)
        single = [n for n in names if n in dataset and not at_first(dataset, dataset[n]).sizes]
        gridded = [name for name in names if name not in single] or names
        found = [Variable(dataset, name, own(coords, name) or (), metric) for name in gridded]
        parameters = [dataset[name] for name in names if name not in gridded]
        return space_of(found, [one.mask(own(mask, one.name)) for one in found], period, parameters)


def _with_grid(dataset: Any, other: Any) -> Any:
    """Dimensions of the grid's file that have other names are matched by their unique lengths."""
    lengths, names = list(dataset.sizes.values()), dict[str, str]()
    for dim, size in other.sizes.items():
        if dim not in dataset.sizes and size > 1 and lengths.count(size) == 1:
            partner = next(one for one in dataset.sizes if dataset.sizes[one] == size)
            names |= {} if partner in other.sizes else {dim: partner}
        elif dataset.sizes.get(dim, size) != size and not is_time(other, dim):
            raise InputError(
                f"The grid has {size} cells along {dim}; expected {dataset.sizes[dim]}."
            )
    extra = {
        name: at_first(other, other[name]).variable
        for name in other.variables
        if name not in dataset.variables
    }
    for name, one in extra.items():
        extra[name] = one = one.to_base_variable()
        one.dims = tuple(names.get(dim, dim) for dim in one.dims)
    return dataset.assign(
        {name: one for name, one in extra.items() if one.ndim or name not in dataset.dims}
    )


def space_of(
    found: Sequence[Variable], masks: Sequence[Flags], period: Any, parameters: Sequence[Any] = ()
) -> Space:
    """The states of these variables, one field after the other, and then the `parameters`."""
    roles = [k for k in range(3) if any(one.places[k] is not None for one in found)]
    layered = [one.places[2] for one in found if one.places[2] is not None]
    kinds = {(one.sphere, one.places[0] is None, one.places[1] is None) for one in found}
    verticals = {(stated(z, "units").lower()[:1], stated(z, "positive")) for z in layered}
    if len(kinds) > 1 or len(verticals) > 1:
        raise InputError(
            f"{', '.join(one.name for one in found)} have different kinds of coordinates, or "
            "vertical axes of different units or directions. Name alike ones in coords=."
        )
    counts = [int(np.count_nonzero(mask)) for mask in masks]
    coords = np.empty((sum(counts) + len(parameters), len(roles)))
    turns, first, fields = np.zeros(3), 0, []
    metric = "sphere" if found[0].sphere else "euclidean"
    if (period := checked_period(period, metric, coords)) is not None:
        turns[roles] = period
    for one, mask, count in zip(found, masks, counts, strict=True):
        for column, place in enumerate(one.places[k] for k in roles):
            values = (
                _surface(layered[0]) if place is None else one.spread(place, list(one.sizes))[mask]
            )
            coords[first : first + count, column] = values
        fields.append(one.field(mask, first, turns))
        first += count
    coords[first:] = np.nan
    for k, array in enumerate(parameters, first):
        attrs = {key: array.attrs[key] for key in _KEPT[:3] if key in array.attrs}
        fields.append(Field(array.name, (), np.array(True), k, attrs=attrs))
    space = Space(coords, period, metric)
    axes = [*found[0].places[:2], *layered[:1]]
    space.layouts, space.roles = fields, ["XYZ"[k] for k in roles]
    space.vertical = bool(layered) and len(roles) > 1
    space.axis_units = [stated(axes[k], "units") for k in roles]
    space.positive = stated(layered[0], "positive") if layered else ""
    return space


def _is_air_pressure(z: Any) -> bool:
    units, name = stated(z, "units").lower(), stated(z, "standard_name")
    return is_pressure(z) and not (units.startswith("d") or "sea" in name)


def _surface(z: Any) -> float:
    """Where a 2-D field lies among such levels."""
    return float(z.max()) if _is_air_pressure(z) else 0.0
