"""Estimates on the model's own grid, as an xarray Dataset and as a CF netCDF file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpc_enkbf.core import Floats, role_of
from hpc_enkbf.space import Grid, Space
from hpc_enkbf.storage.durable import replacing, storing
from hpc_enkbf.storage.on_grid import FILL, gridded

_MEANINGS = {
    "mean": "filter mean",
    "variance": "filter variance",
    "stderr": "Monte Carlo standard error of the filter mean",
    "truth": "simulated truth",
    "forecast_mean": "mean before the analysis",
    "forecast_variance": "variance before the analysis",
    "smoothed_mean": "smoother mean",
    "smoothed_variance": "smoother variance",
    "smoothed_stderr": "Monte Carlo standard error of the smoother mean",
}
_ON_SPHERE = {"X": ("longitude", "degrees_east"), "Y": ("latitude", "degrees_north")}


def grid_path(result: Path) -> Path:
    """Where the maps of a result go."""
    return result.with_name(f"{result.stem}-grid.nc")


def on_space(space: Space, estimates: Mapping[str, Floats]) -> Any:
    """A Dataset with `<field>_<name>` for each field and each estimate, shaped (time, d)."""
    maps = None
    for name, values in estimates.items():
        found = space.unflatten(values.T, dim="time").drop_vars("time", errors="ignore")
        fields = [key for key in found.data_vars if "time" in found[key].dims]
        maps = found.drop_vars(fields) if maps is None else maps
        for field in fields:
            one = found[field].variable.transpose("time", ...).copy(deep=False)
            one.attrs = _attributes(name, str(field), one.attrs)
            one.encoding = {k: v for k, v in one.encoding.items() if k == "grid_mapping"}
            maps[f"{field}_{name}"] = one
    assert maps is not None
    maps.attrs = {"Conventions": "CF-1.8"}
    return maps


def _attributes(name: str, field: str, own: Mapping[str, Any]) -> dict[str, Any]:
    """A field's attributes that still hold for an estimate of it."""
    kept = "units", "standard_name", "grid_mapping", "mesh", "location"
    found = {key: own[key] for key in kept if key in own}
    found["long_name"] = f"{own.get('long_name', field)}: {_MEANINGS[name]}"
    if name.endswith("variance"):
        found.pop("standard_name", None)
        if found.get("units", "") not in ("", "1"):
            found["units"] = f"({found['units']})^2"
    elif name.endswith("stderr") and "standard_name" in found:
        found["standard_name"] += " standard_error"
    return found


def _on_axes(grid: Grid, sphere: bool, estimates: Mapping[str, Floats]) -> Any:
    import xarray

    dims = "time", *grid.dimensions
    parts = {
        k: (dims, grid.unflatten(x), {"long_name": _MEANINGS[k]}) for k, x in estimates.items()
    }
    maps = xarray.Dataset(parts, grid.dimensions, {"Conventions": "CF-1.8"})
    for name in grid.axes if sphere else ():
        if known := _ON_SPHERE.get(role_of(name)):
            maps[name].attrs.update(standard_name=known[0], units=known[1])
    return maps


def write_grid_file(path: Path, cells: Grid | Space, sphere: bool, result: h5py.File) -> None:
    """Replace `path` by the maps of an open result, holding one output at a time."""
    import netCDF4

    def at(row: int) -> Any:
        found = {name: result[own][row : row + 1] for name, own in gridded(result).items()}
        return _on_axes(cells, sphere, found) if isinstance(cells, Grid) else on_space(cells, found)

    dated = result["date"] if "date" in result else result["time"]
    clock = {key: dated.attrs[key] for key in ("units", "calendar") if key in dated.attrs}
    clock |= {"standard_name": "time", "axis": "T"} if "since" in clock.get("units", "") else {}
    first = at(0).assign_coords(time=("time", dated[:1], clock))
    names = [name for name, one in first.data_vars.items() if "time" in one.dims]
    encoding = {name: {"_FillValue": None} for name in first.indexes}
    encoding |= {name: first[name].encoding | {"_FillValue": FILL} for name in names}
    with storing(f"the maps {path}"), replacing(path) as draft:
        first.to_netcdf(draft, engine="netcdf4", unlimited_dims=["time"], encoding=encoding)
        with netCDF4.Dataset(draft, "a") as file:
            file["time"][: len(dated)] = dated[:]
            for row in range(1, len(dated)):
                maps = at(row)
                for name in names:
                    file[name][row] = np.ma.masked_invalid(maps[name].values[0])
