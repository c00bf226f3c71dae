"""The labels of variables, whether they are netCDF4's, xarray's or pandas'."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpc_enkbf.core import InputError, attributes_of, role_of
from hpc_enkbf.observations.labels import Labels
from hpc_enkbf.observations.validate import as_floats
from hpc_enkbf.space import as_names


class Coordinate(NamedTuple):
    """A variable that labels another."""

    dimensions: tuple[str, ...]
    values: Any
    attributes: Mapping[str, Any]


def labels_along(sizes: Mapping[str, int], coordinates: Mapping[str, Coordinate]) -> Labels:
    """For the columns that come from flattening these dimensions, the last fastest."""
    places: dict[str, Any] = {}
    names: tuple[str, ...] = ()
    for name, (dimensions, values, attributes) in coordinates.items():
        if not dimensions or not set(dimensions) <= set(sizes):
            continue
        order = np.argsort([list(sizes).index(one) for one in dimensions])
        shape = [size if one in dimensions else 1 for one, size in sizes.items()]
        turned = np.transpose(as_floats(values) if values.dtype.kind in "iuf" else values, order)
        flat = np.broadcast_to(turned.reshape(shape), tuple(sizes.values())).ravel()
        role, own = role_of(name, attributes), dimensions == (name,)
        is_axis = own and (len(sizes) > 1 or values.dtype.kind == "f")
        if values.dtype.kind in "OSUT" or "cf_role" in attributes:
            if len(sizes) == 1 and (own or "cf_role" in attributes or not names):
                texts = flat.astype(object) if values.dtype.kind == "T" else flat
                names = tuple(as_names(texts).tolist())
        elif values.dtype.kind in "iuf" and (role in ("X", "Y", "Z") or is_axis):
            if role not in places or not own:  # A longitude for each cell beats an index x.
                places[role] = flat
        elif own and values.dtype.kind in "iu" and not names:
            names = tuple(as_names(flat).tolist())
    coords = np.column_stack(list(places.values())) if places else None
    return Labels(names, coords, tuple(places))


def side_by_side(
    parts: Sequence[Labels], variables: Sequence[str], widths: Sequence[int]
) -> Labels:
    """The labels of several variables' columns. One with a single column is named after itself."""
    triples = zip(parts, variables, widths, strict=True)
    names = [part.names or (name,) * (width == 1) for part, name, width in triples]
    coords, axes = None, parts[0].axes
    if axes and all(sorted(part.axes) == sorted(axes) for part in parts):
        tables = [np.asarray(part.coords)[:, [*map(part.axes.index, axes)]] for part in parts]
        coords = np.vstack(tables)
    return Labels(sum(names, ()) if all(names) else (), coords, axes, np.repeat(variables, widths))


def with_labels(table: Any, origin: str) -> tuple[Any, Labels]:
    """A DataFrame or DataArray as an array with a row for each time. Anything else as it is."""
    if hasattr(table, "columns") and hasattr(table, "iloc"):
        numbered = list(table.columns) == list(range(table.shape[1]))
        return table, Labels(() if numbered else tuple(map(str, table.columns)))
    if not (hasattr(table, "dims") and hasattr(table, "coords")):
        return table, Labels()
    dated = [dim for dim in table.coords if table[dim].dtype.kind == "M"]
    timed = [dim for dim in table.dims if dim == "time" or dim in dated]
    if not timed and table.ndim > 2:
        raise InputError(f"{origin}: the dimensions are {table.dims}. Name one of them time.")
    table = table.transpose([*timed, *table.dims][0], ...)
    sizes = dict(list(table.sizes.items())[1:])
    coords = table.coords.items()
    found = {name: Coordinate(one.dims, one.to_numpy(), attributes_of(one)) for name, one in coords}
    rows = table.to_numpy().reshape(len(table), math.prod(sizes.values()))
    return rows, labels_along(sizes, found)
