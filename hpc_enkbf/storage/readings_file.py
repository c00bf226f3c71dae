"""A table of readings and their forecasts, as a CF netCDF file of points."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from hpc_enkbf.core import Floats, InputError, Reckoning
from hpc_enkbf.core.cf import SECONDS, attributes_of
from hpc_enkbf.core.time_axis import on_axis
from hpc_enkbf.io.netcdf.opening import open_netcdf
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
    "cycle": "number of its analysis, from 0",
    "sensor": "number of its sensor, from 0",
}
_ON_SPHERE = ("lon", "longitude", "degrees_east"), ("lat", "latitude", "degrees_north")
_SCORED = "time", "value", "error", "forecast", "forecast_sd", "analysis", "status", "rank"
_PIECE = 2**18


def readings_path(result: Path) -> Path:
    """Where the table of a run goes."""
    return result.with_name(f"{result.stem}-{NAME}")


def write_readings(
    path: Path,
    table: Mapping[str, Any],
    space: Space | None,
    clock: Mapping[str, str],
    attributes: Mapping[str, Any],
    more: Iterable[Mapping[str, Any]] = (),
) -> None:
    """`clock` has the CF attributes of the times, and `attributes` are the file's.

    The rows of any `more` tables follow.
    """
    import netCDF4

    places, names = _places(space, table["coords"].shape[1]), space.field_names if space else []
    usual = "".join(names[:1]) or "state"
    axis = _decodable(own := Reckoning.of(clock), table["time"])
    stated: dict[str, dict[str, Any]] = {
        "time": {"standard_name": "time", **clock, **(axis.attributes() if axis != own else {})},
        "used": {"dtype": "bool"},
        "field": {"_Encoding": "utf-8"},
        "status": {
            "flag_values": np.array(list(Status), np.int8),
            "flag_meanings": " ".join(one.name.lower() for one in Status),
        },
    }
    for name, meaning in _MEANINGS.items():
        at = {} if name == "time" else {"coordinates": " ".join(["time", *places])}
        stated[name] = {"long_name": meaning, **at, **stated.get(name, {})}
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts({"Conventions": "CF-1.8", "featureType": "point", **attributes})
        units = space.units if space else {}
        file.field_units = " ".join(f"{name}: {unit};" for name, unit in units.items())
        rows = file.createDimension("reading", None)
        for part in chain([table], more):
            top, fields = len(rows), part.get("field", np.full(len(part["time"]), usual))
            columns = dict(zip(places, part["coords"].T, strict=True))
            columns |= {name: part[name] for name in _MEANINGS if name in part}
            columns["time"] = on_axis(part["time"], axis, "time", own)
            for name, values in (columns | {"field": _letters(fields)}).items():
                values = values.view(np.int8) if values.dtype == bool else values
                if name not in file.variables:
                    _create(file, name, values, (places | stated)[name])
                file[name][top : top + len(values), *map(slice, values.shape[1:])] = values


def _decodable(axis: Reckoning, times: Floats) -> Reckoning:
    """xarray cannot open modern times that have a gap and an early epoch, such as DART's 1601."""
    if not axis.epoch or axis.unit not in SECONDS or not len(known := times[times == times]):
        return axis
    year, since = axis.origin().year, known[0] * SECONDS[axis.unit] / (365.25 * 86400)
    return axis._replace(epoch="1970-01-01") if year < 1678 < year + since else axis


def _places(space: Space | None, count: int) -> dict[str, dict[str, str]]:
    roles, found = (space and space.roles) or list("XYZ"[:count]), {}
    for k in range(count):
        role = roles[k] if k < len(roles) else ""
        name, own = role.lower() or f"x{k}", {"axis": role}
        if space:
            own |= {"units": space.axis_units[k], "positive": space.positive * (role == "Z")}
            if space.metric == "sphere" and k < 2:
                name, own["standard_name"], own["units"] = _ON_SPHERE[k]
        found[name] = {key: value for key, value in own.items() if value}
    return found


def _runs(values: Any) -> tuple[Any, Any]:
    """The distinct values and the number of each, quickly if equal ones come together."""
    starts = np.flatnonzero(np.append(True, values[1:] != values[:-1])[: len(values)])
    names, runs = np.unique(values[starts], return_inverse=True)
    return names, np.repeat(runs, np.diff(starts, append=len(values)))


def _letters(fields: Any) -> Any:
    names, numbers = _runs(fields)
    return np.array([name.encode() for name in names], "S")[numbers][:, None].view("S1")


def _create(file: Any, name: str, values: Any, attributes: Mapping[str, Any]) -> None:
    dims, chunk = ["reading"], [int(np.clip(len(values), 1, 2**16)), *values.shape[1:]]
    if values.ndim == 2:
        dims.append(file.createDimension(f"{name}_letters", None).name)
    fill = {"f": np.nan, "S": None}.get(values.dtype.kind, False)
    variable = file.createVariable(name, values.dtype, dims, fill_value=fill, chunksizes=chunk)
    variable.setncatts(attributes)
    variable.set_auto_chartostring(False)
    variable.set_var_chunk_cache(2**20)


@dataclass(frozen=True)
class ReadingsFile:
    """A stored table. Its rows are read when they are asked for."""

    path: Path
    clock: Reckoning
    places: dict[str, dict[str, Any]]  # the attributes of each coordinate
    units: dict[str, str]  # of each field
    members: int  # among which a reading has its rank

    @classmethod
    def of(cls, path: Path) -> "ReadingsFile":
        """Raises `InputError` for any other file."""
        with _opened(path) as file:
            places = {k: attributes_of(file[k]) for k in file["rank"].coordinates.split()[1:]}
            pairs = (one.partition(": ") for one in file.field_units.split(";")[:-1])
            units = {name.strip(): unit for name, _, unit in pairs}
            clock = Reckoning.of(attributes_of(file["time"]))
            return cls(path, clock, places, units, int(file.members))

    def pieces(self) -> Iterator[Any]:
        """Its rows as DataFrames of a bounded size."""
        import pandas as pd

        with _opened(self.path) as file:
            file.set_auto_mask(False)
            file.set_auto_chartostring(False)
            names = [*_SCORED, *self.places, *{"cycle"} & set(file.variables)]
            for top in range(0, len(file.dimensions["reading"]), _PIECE):
                columns = {name: file[name][top : top + _PIECE] for name in names}
                letters = np.ascontiguousarray(file["field"][top : top + _PIECE])
                fields, numbers = _runs(letters.view(f"S{letters.shape[1]}")[:, 0])
                columns["field"] = pd.Categorical.from_codes(numbers, np.char.decode(fields))
                yield pd.DataFrame({"cycle": 0, "members": self.members} | columns)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with open_netcdf(path) as file:
            yield file
    except (OSError, RuntimeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(
            f"Cannot read {path} as a table of readings: {error}. Give the output folder of "
            "`enkbf analyse`, or the table of a run with output.readings = true."
        ) from error
