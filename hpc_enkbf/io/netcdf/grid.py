"""Grids and spaces, from netCDF files and xarray objects."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpc_enkbf.core import InputError, Reckoning, attributes_of
from hpc_enkbf.io.netcdf.opening import open_netcdf
from hpc_enkbf.space import Grid, Space


def read_grid(source: Any, variable: str | None, fields: Sequence[str] | None) -> Grid:
    """See `Grid.of`."""
    if not isinstance(source, str | os.PathLike):
        data = source[variable] if variable else source
        places = {dim: data[dim] for dim in data.dims if dim in data.coords}
        return _along(data, data.dims, places, fields)
    try:
        with open_netcdf(Path(source)) as file:
            widest = max(one.ndim for one in file.variables.values())
            candidates = [k for k, one in file.variables.items() if one.ndim == widest]
            names = [variable] if variable else candidates
            if len(names) != 1 or names[0] not in file.variables:
                raise InputError(
                    f"{source} has {', '.join(file.variables)}. Name the variable whose grid "
                    "is meant."
                )
            return _along(file[names[0]], file[names[0]].dimensions, file.variables, fields)
    except OSError as error:
        raise InputError(f"{source} cannot be read as netCDF ({error}). Check the path.") from error


def _along(data: Any, dimensions: Any, places: Mapping[str, Any], fields: Any) -> Grid:
    def timed(name: str) -> bool:
        if name == "time" or name not in places:
            return name == "time"
        place = places[name]
        return np.dtype(place.dtype).kind == "M" or bool(Reckoning.of(attributes_of(place)).epoch)

    clock = next((k for k, name in enumerate(dimensions) if timed(name)), None)
    for name in dimensions:
        if name not in places and not timed(name):
            raise InputError(
                f"The dimension {name} has no coordinate. Make the Grid from its axes."
            )
    axes = {name: np.asarray(places[name][:]) for name in dimensions if not timed(name)}
    mask = np.zeros([len(one) for one in axes.values()], bool)
    step = 1 + 2**22 // math.prod(map(len, axes.values()))
    for top in range(0, 1 if clock is None else data.shape[clock], step):
        rows = ... if clock is None else (slice(None),) * clock + (slice(top, top + step),)
        block = data[rows]
        seen = ~np.ma.getmaskarray(block) & np.isfinite(np.asarray(block))
        mask |= seen if clock is None else seen.any(axis=clock)
    return Grid(axes, mask, fields)


def read_space(source: Any, variables: Sequence[str]) -> Space:
    """See `Space.of`."""
    grids = [read_grid(source, name, variables) for name in variables]
    for name, grid in zip(variables, grids, strict=True):
        if list(grid.axes) != list(grids[0].axes) or not np.array_equal(grid.mask, grids[0].mask):
            raise InputError(
                f"{name} and {variables[0]} have different dimensions or masks; expected one grid."
            )
    names = {name.lower()[:3] for name in grid.coord_names[:2]}
    return Space.on(grid, metric="sphere" if names == {"lon", "lat"} else None)
