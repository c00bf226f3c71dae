"""A result as an xarray Dataset."""

from collections.abc import Mapping
from typing import Any

from hpc_enkbf.core import Floats, Reckoning
from hpc_enkbf.space import Grid, Space
from hpc_enkbf.storage.axes import Axes
from hpc_enkbf.storage.grid_file import on_space
from hpc_enkbf.storage.on_grid import gridded


def as_dataset(
    time: Floats, fields: Mapping[str, Floats], axes: Axes, grid: Grid | Space | None
) -> Any:
    """With dates if the data had them, and on the `grid` if there is one. Levels are left out."""
    import xarray

    reckoning = Reckoning.of(axes.time)
    coords: dict[str, Any] = {
        "time": reckoning.dates(time) if reckoning.epoch else time,
        **axes.labels,
    }
    coords |= {name: ("state", values) for name, values in axes.places.items()}
    variables: dict[str, Any] = {
        name: (("time", axes.axis_of(name))[: values.ndim], values)
        for name, values in fields.items()
        if "/" not in name
    }
    if isinstance(grid, Space) and len(states := axes.labels["state"]) == grid.size:
        maps = on_space(grid, {name: fields[name][:, states.argsort()] for name in gridded(fields)})
        rest = {name: one for name, one in variables.items() if "state" not in one[0]}
        dims = {"time", *(dim for dims, _ in rest.values() for dim in dims)}
        return maps.assign(rest).assign_coords({k: v for k, v in coords.items() if k in dims})
    if isinstance(grid, Grid) and ("grid_mean" in fields or len(axes.labels["state"]) == grid.size):
        coords = {
            name: values for name, values in coords.items() if name not in axes.places
        } | grid.dimensions
        for name, source in gridded(fields).items():
            if source != name:  # A reduced model's own states stay beside their map.
                variables[f"state_{name}"] = variables[name]
                del variables[source]
            values = (
                fields[source]
                if source != name
                else fields[source][:, axes.labels["state"].argsort()]
            )
            variables[name] = ("time", *grid.dimensions), grid.unflatten(values)
    used = {"time", *(dim for dims, _ in variables.values() for dim in dims)}
    return xarray.Dataset(
        variables,
        {k: v for k, v in coords.items() if (v[0] if isinstance(v, tuple) else k) in used},
    )
