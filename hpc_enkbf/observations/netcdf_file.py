"""Observations from netCDF-4. Its library applies fill values, valid ranges and scale factors."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from hpc_enkbf.arrays import Floats
from hpc_enkbf.errors import InputError
from hpc_enkbf.observations.columns import Columns
from hpc_enkbf.observations.instants_file import Contents, points_in, snapshot_keys
from hpc_enkbf.observations.options import FORMS, SECONDS, Options
from hpc_enkbf.observations.points import Points
from hpc_enkbf.observations.series import Observations
from hpc_enkbf.observations.validate import as_floats, checked_time, real_array

_UNITS = SECONDS | {"milliseconds": 1e-3, "microseconds": 1e-6, "nanoseconds": 1e-9}
_ABBREVIATIONS = {
    "s": "seconds",
    "sec": "seconds",
    "min": "minutes",
    "h": "hours",
    "hr": "hours",
    "d": "days",
}


def read_netcdf(path: Path, options: Options) -> Observations | Points:
    """Open the file. Its data are read as they are needed."""
    with ExitStack() as files:
        file, origin = files.enter_context(netCDF4.Dataset(path)), str(path)
        descriptor = files.enter_context(path.open("rb")).fileno()
        clock = _variable(file, options.clock(), "time", origin)

        def columns(names: list[str], key: str) -> Columns:
            found = [_variable(file, name, key, origin) for name in names]
            axes = [(one, _time_axis(one, clock, "Y", options, origin)) for one in found]
            return Columns(axes, descriptor, options.missing)

        contents = Contents(origin, list(file.variables), columns, file.__getitem__)
        if options.form == "points":
            times, attributes = _in_model_units(as_floats(clock[:]), clock, options, origin)
            points = points_in(contents, times, options, time_attributes=attributes)
            points.on_close = files.pop_all().close
            return points
        stamps = checked_time(clock[:], origin, 1 if options.form == "snapshot" else 2)
        names = options.variables or _only_variable(file, clock, origin)
        form = options.form_of(names, origin)
        variables = [_variable(file, name, "variables", origin) for name in names]
        axes = [(one, _time_axis(one, clock, form, options, origin)) for one in variables]
        if len({one.shape[axis] for one, axis in axes}) > 1:
            raise InputError(f"{origin}: {', '.join(names)} must all have one entry for each time.")
        table, edges = Columns(axes, descriptor, options.missing), stamps
        stamped = False
        if form not in ("Y", "snapshot") and table.shape[0] == len(stamps):
            if getattr(clock, "bounds", None) in file.variables:
                edges = _from_bounds(file[clock.bounds], origin)
            else:
                first, last = (bool(np.isnan(table[k]).all()) for k in (slice(1), slice(-1, None)))
                edges, rows = options.edges(stamps, (first, last), origin)
                table = Columns(axes, descriptor, options.missing, rows)
                stamped = True
        edges, attributes = _in_model_units(edges, clock, options, origin)
        data: dict[str, Any] = {form: table} | snapshot_keys(contents, form, len(edges), options)
        observations = Observations(
            edges, **data, origin=origin, time_attributes=attributes, stamped=stamped
        )
        observations.on_close = files.pop_all().close
        return observations


def _variable(file: Any, name: str, key: str, origin: str) -> Any:
    try:
        variable = file[name]
    except (IndexError, KeyError):
        variable = None
    if not isinstance(variable, netCDF4.Variable):
        raise InputError(
            f"{origin} has no variable {name}; found {', '.join(file.variables) or 'none'}. "
            f"Name the right one with observations.{key}."
        )
    real_array(np.empty(0, variable.dtype), f"{origin}: {name}")
    return variable


def _only_variable(file: Any, clock: Any, origin: str) -> list[str]:
    others = (clock.name, getattr(clock, "bounds", None), "variance")
    names = [name for name in FORMS if name in file.variables] or [
        name
        for name, variable in file.variables.items()
        if name not in others and clock.dimensions[0] in variable.dimensions
    ]
    if len(names) != 1:
        raise InputError(
            f"{origin} has {', '.join(names) or 'no variable'} along time. List those that hold "
            "the sensors in observations.variables, in the order of C's rows."
        )
    return names


def _time_axis(variable: Any, clock: Any, form: str, options: Options, origin: str) -> int:
    """The axis named like the clock's or, if the clock holds edges, one that is shorter by 1."""
    if clock.dimensions[0] in variable.dimensions:
        return int(variable.dimensions.index(clock.dimensions[0]))
    axis = variable.ndim - 1 if options.transposed else 0
    if not variable.ndim or variable.shape[axis] != len(clock) - (form not in ("Y", "snapshot")):
        raise InputError(
            f"{origin}: {variable.name} has dimensions {variable.dimensions} of sizes "
            f"{variable.shape}; expected {clock.dimensions[0]} among them. If its last dimension "
            "is time under another name, set observations.transposed = true."
        )
    return int(axis)


def _from_bounds(variable: Any, origin: str) -> Floats:
    bounds = as_floats(variable[:])
    if bounds.ndim == 2 and bounds.shape[1] == 2:
        lengths = bounds[:-1, 1] - bounds[:-1, 0]
        if np.all(np.abs(bounds[1:, 0] - bounds[:-1, 1]) <= 1e-6 * lengths):
            return np.append(bounds[:, 0], bounds[-1, 1])
    raise InputError(
        f"{origin}: {variable.name} is not a list of intervals that each begin where the last one "
        "ends. Add intervals of fill values for the gaps, or remove the attribute bounds."
    )


def _in_model_units(
    edges: Floats, clock: Any, options: Options, origin: str
) -> tuple[Floats, dict[str, str]]:
    stated, _, epoch = str(getattr(clock, "units", "")).partition(" since ")
    if not epoch and options.time_unit is None:
        return edges, {}
    wanted, word = options.unit_for_dates(origin), stated.strip().lower().removesuffix("s") or "s"
    unit = _ABBREVIATIONS.get(word, word + "s")
    if not stated or unit not in _UNITS:
        raise InputError(
            f"{origin}: {clock.name} is in units of {stated!r}, which have no fixed length; "
            f"expected one of {', '.join(_UNITS)}. To use its numbers as they are, remove the "
            "attribute units and observations.time_unit."
        )
    attributes = {"units": f"{wanted} since {epoch}"} if epoch else {}
    if epoch and hasattr(clock, "calendar"):
        attributes["calendar"] = str(clock.calendar)
    return edges * _UNITS[unit] / _UNITS[wanted], attributes
