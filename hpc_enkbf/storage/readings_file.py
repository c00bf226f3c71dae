"""A table of readings and their forecasts, as a CF netCDF file of points."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpc_enkbf.observations.placing import Status
from hpc_enkbf.space import Space

NAME = "readings.nc"
"""That in the folder of an analysis."""

_MEANINGS = {
    "time": "time of the reading",
    "field": "field that it reads",
    "value": "reading, in the unit of its field",
    "error": "standard deviation of its error",
    "forecast": "mean of what the members read before the analysis",
    "forecast_sd": "standard deviation of that over the members",
    "analysis": "mean of what they read after it",
    "used": "whether the analysis used it",
    "status": "whether it was used, or why not",
    "rank": "members that read less, each with an error drawn for it, or -1",
}
_ON_SPHERE = ("lon", "longitude", "degrees_east"), ("lat", "latitude", "degrees_north")


def write_readings(
    path: Path,
    table: Mapping[str, Any],
    space: Space,
    clock: Mapping[str, str],
    attributes: Mapping[str, Any],
) -> None:
    """`clock` has the CF attributes of the times, and `attributes` are the file's."""
    import netCDF4

    places = _places(space, table["coords"])
    columns = {name: table[name] for name in _MEANINGS if name in table}
    if "field" not in columns:
        columns["field"] = np.full(len(table["time"]), "".join(space.field_names[:1]) or "state")
    stated: dict[str, dict[str, Any]] = {
        "time": {"standard_name": "time", **clock},
        "used": {"dtype": "bool"},
        "field": {"_Encoding": "utf-8"},
        "status": {
            "flag_values": np.array(list(Status), np.int8),
            "flag_meanings": " ".join(one.name.lower() for one in Status),
        },
    }
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts({"Conventions": "CF-1.8", "featureType": "point", **attributes})
        file.field_units = " ".join(f"{name}: {unit};" for name, unit in space.units.items())
        file.createDimension("reading", len(table["time"]))
        for name, (values, own) in places.items():
            _add(file, name, values, own)
        for name, values in columns.items():
            at = {} if name == "time" else {"coordinates": " ".join(["time", *places])}
            _add(file, name, values, {"long_name": _MEANINGS[name], **at, **stated.get(name, {})})


def _places(space: Space, coords: Any) -> dict[str, tuple[Any, dict[str, str]]]:
    roles, found = space.roles or list("XYZ"[: space.coords.shape[1]]), {}
    for k, values in enumerate(coords.T):
        role = roles[k] if k < len(roles) else ""
        name, own = role.lower() or f"x{k}", {"axis": role, "units": space.axis_units[k]}
        if space.metric == "sphere" and k < 2:
            name, own["standard_name"], own["units"] = _ON_SPHERE[k]
        own["positive"] = space.positive * (role == "Z")
        found[name] = values, {key: value for key, value in own.items() if value}
    return found


def _add(file: Any, name: str, values: Any, attributes: Mapping[str, Any]) -> None:
    dims = ["reading"]
    if values.dtype.kind == "U":
        starts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
        names, runs = np.unique(values[starts], return_inverse=True)
        text = np.repeat(np.char.encode(names)[runs], np.diff(starts, append=len(values)))
        values = text[:, None].view("S1")
        dims.append(file.createDimension(f"{name}_letters", values.shape[1]).name)
    values = values.view(np.int8) if values.dtype == bool else values
    fill = np.nan if values.dtype.kind == "f" else False
    variable = file.createVariable(name, values.dtype, dims, fill_value=fill)
    variable[:] = values
    variable.setncatts(attributes)
