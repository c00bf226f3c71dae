"""A `Grid` from one variable of a netCDF file or an xarray object."""

from collections.abc import Sequence
from os import PathLike
from typing import Any

import numpy as np

from hpc_enkbf.core import InputError
from hpc_enkbf.io.netcdf.axes import is_time, meaning
from hpc_enkbf.io.netcdf.space import Variable, opened, space_of
from hpc_enkbf.space import Grid


def read_grid(source: Any, variable: str | None, fields: Sequence[str] | None) -> Grid:
    """See `Grid.of`."""
    with opened(source) as dataset:
        widest = max((one.ndim for one in dataset.data_vars.values()), default=0)
        names = (
            [variable]
            if variable
            else [k for k, v in dataset.data_vars.items() if v.ndim == widest]
        )
        if len(names) != 1 or names[0] not in dataset.variables:
            raise InputError(
                f"{source if isinstance(source, str | PathLike) else 'The dataset'} has "
                f"{', '.join(map(str, dataset.variables))}. Name the variable whose grid is meant."
            )
        array = dataset[names[0]]
        times = [dim for dim in array.dims if is_time(dataset, dim)]
        dims = [dim for dim in array.dims if dim not in times]
        axes = {dim: dataset[dim].values for dim in dims}  # Those with no coordinate count from 0.
        mask = np.zeros([len(one) for one in axes.values()], bool)
        step, count = 1 + 2**22 // mask.size, array.sizes[times[0]] if times else 1
        for top in range(0, count, step):
            block = array.isel({dim: slice(top, top + step) for dim in times[:1]})
            mask |= np.isfinite(block).any(times).values
        curved = any(
            one.ndim > 1 and meaning(one)[0] in ("lon", "lat") for one in array.coords.values()
        )
        if not curved and all(dim in dataset.variables for dim in dims):
            roles = {dim: meaning(dataset[dim])[0] for dim in dims}
            return Grid(
                axes,
                mask,
                fields,
                {k: {"lon": "X", "lat": "Y"}.get(v, v) for k, v in roles.items()},
            )
        space = space_of([Variable(dataset, names[0], (), None)], [mask], None)
        return Grid(axes, mask, fields).placed(space.coords, space.layouts[0].layout)
