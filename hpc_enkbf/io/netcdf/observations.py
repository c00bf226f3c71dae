"""Observations from netCDF. Its library applies fill values, valid ranges and scale factors."""

import math
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from hpc_enkbf.core import InputError, attributes_of, role_of
from hpc_enkbf.io import flags
from hpc_enkbf.io.contents import Contents
from hpc_enkbf.io.netcdf.datasets import along_time, as_file
from hpc_enkbf.io.netcdf.geometries import rows_of
from hpc_enkbf.io.netcdf.opening import open_netcdf
from hpc_enkbf.io.readings import snapshot_keys
from hpc_enkbf.io.rows import Rows
from hpc_enkbf.observations.columns import Columns, decoded
from hpc_enkbf.observations.labels import Labels
from hpc_enkbf.observations.objects import Coordinate, labels_along, side_by_side
from hpc_enkbf.observations.options import FORMS, Options
from hpc_enkbf.observations.series import Observations
from hpc_enkbf.observations.time_units import Stamps
from hpc_enkbf.observations.validate import as_floats, checked_time, real_array


def read_netcdf(source: Any, options: Options, files: ExitStack) -> Observations | Rows:
    """Open a file among these `files`, to be read as it is needed, or take an xarray object."""
    if isinstance(source, Path):
        file, origin = files.enter_context(open_netcdf(source)), str(source)
        descriptor: int | None = files.enter_context(source.open("rb")).fileno()
    else:
        file, origin, descriptor = files.enter_context(as_file(source)), "observations", None
    if options.form == "points":
        return rows_of(file, origin, descriptor, options)
    clock = _variable(file, options.clock(), "time", origin)
    if not clock.ndim and options.form == "snapshot":
        file, descriptor = files.enter_context(along_time(source, clock.name)), None
        clock = file[options.clock()]
    names = options.variables or _only_variable(file, clock, options.keep or (), origin)
    form = options.form_of(names, origin)
    stamps = checked_time(clock[:], origin, 1 if form == "snapshot" else 2)
    times = Stamps.of_cf(stamps, attributes_of(clock), options, origin)
    variables = [_variable(file, name, "variables", origin) for name in names]
    axes = [(one, _time_axis(one, clock, form, options, origin)) for one in variables]
    if len({one.shape[axis] for one, axis in axes}) > 1:
        raise InputError(f"{origin}: {', '.join(names)} must all have one entry for each time.")
    accepted, notes = _screen(file, names, options, origin)
    table, edges = Columns(axes, descriptor, options.codes, None, accepted), times.values
    stamped = False
    if form not in ("Y", "snapshot") and table.shape[0] == len(stamps):
        if getattr(clock, "bounds", None) in file.variables:
            times = _from_bounds(file[clock.bounds], clock, options, origin)
            edges = times.values
        else:
            first, last = (bool(np.isnan(table[k]).all()) for k in (slice(1), slice(-1, None)))
            edges, rows = options.edges(edges, (first, last), origin)
            table = Columns(axes, descriptor, options.codes, rows, accepted)
            stamped = True
    edges, attributes = times.in_model_units(edges)
    for name in np.ravel([options.variance or options.sd or "variance"]).tolist():
        gridded = name in file.variables and file[name].ndim > 2
        if gridded and file[name].dimensions != variables[0].dimensions:
            raise InputError(
                f"{origin}: {name} must have the dimensions of {names[0]}, in their order."
            )

    def columns(names: list[str], key: str) -> Columns:
        found = [_variable(file, name, key, origin) for name in names]
        axes = [(one, _time_axis(one, clock, "Y", options, origin)) for one in found]
        return Columns(axes, descriptor, options.codes)

    def errors(name: str) -> Any:
        read = partial(columns, [name], "variance")
        return _errors(_variable(file, name, "variance", origin), axes, clock, options.codes, read)

    def named(names: list[str], key: str) -> Any:
        return errors(names[0]) if len(names) == 1 else columns(names, key)

    def stated(name: str) -> dict[str, Any]:
        return attributes_of(_variable(file, name, "variance", origin))

    contents = Contents(origin, list(file.variables), named, errors, stated)
    data: dict[str, Any] = {form: table} | snapshot_keys(
        contents, form, replace(options, keep=None), names
    )
    data |= {"origin": origin, "time_attributes": attributes, "stamped": stamped, "notes": notes}
    widths = [one.size // one.shape[axis] for one, axis in axes]
    units = np.repeat([contents.unit(name, options) for name in names], widths)
    labels = _labels(file, axes)._replace(match=options.match, units=units)
    observations = Observations(edges, **data, labels=labels)
    if clock.dtype == np.float32:
        observations.resolution = float(np.abs(edges).max()) * 2.0**-22
    return observations


def _errors(variable: Any, axes: list[tuple[Any, int]], clock: Any, codes: Any, read: Any) -> Any:
    """Those of snapshots, spread by their dimensions: for all, for each time, sensor or reading."""
    first, axis = axes[0]
    across = tuple(one for k, one in enumerate(first.dimensions) if k != axis)
    if variable.dimensions == clock.dimensions:
        width = sum(one.size // one.shape[k] for one, k in axes)
        return np.broadcast_to(read()[:], (len(clock), width))
    if sorted(variable.dimensions) == sorted(across):
        order = [variable.dimensions.index(one) for one in across]
        return decoded(variable, ..., codes).transpose(order).reshape(-1 if across else ())
    return decoded(variable, ..., codes) if variable.ndim < 2 else read()


def _screen(file: Any, names: list[str], options: Options, origin: str) -> tuple[Any, list[str]]:
    """Which entries of a variable's block `keep` accepts, and a warning of ignored flags."""

    def stated(name: str) -> dict[str, Any]:
        return attributes_of(file[name]) if name in file.variables else {}

    asked = {file[name].name: flags.applying(options.keep, name, names, stated) for name in names}
    for name in names:
        for flag in asked[file[name].name]:
            flags.require_flag(flag, file.variables, origin)
            if file[flag].dimensions != file[name].dimensions:
                raise InputError(
                    f"{origin}: {flag} has the dimensions {file[flag].dimensions}; expected those "
                    f'of {name}, {file[name].dimensions}. Read it with form = "points".'
                )

    def accepted(variable: Any, index: Any) -> Any:
        tests = asked[variable.name].items()
        return np.all([flags.accepts(file[k][index], v, stated(k)) for k, v in tests], axis=0)

    declared = [] if options.keep else flags.declared(names, file.variables, stated)
    return accepted if options.keep else None, flags.ignored_note(declared)


def _labels(file: Any, axes: list[tuple[Any, int]]) -> Labels:
    parts, widths = [], []
    for variable, axis in axes:
        sizes = dict(zip(variable.dimensions, variable.shape, strict=True))
        del sizes[variable.dimensions[axis]]
        listed, found = getattr(variable, "coordinates", "").split(), {}
        for name, one in file.variables.items():
            attributes, letters = attributes_of(one), one.dtype == "S1"
            placing = role_of(name, attributes) in ("X", "Y", "Z")
            wanted = name in (*sizes, *listed) or "cf_role" in attributes or placing
            if wanted and set(one.dimensions[: one.ndim - letters]) <= set(sizes):
                values = np.asanyarray(one[...])
                if letters and values.ndim == one.ndim:
                    values = netCDF4.chartostring(values)
                found[name] = Coordinate(one.dimensions[: values.ndim], values, attributes)
        parts.append(labels_along(sizes, found))
        widths.append(math.prod(sizes.values()))
    return side_by_side(parts, [variable.name for variable, _ in axes], widths)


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


def _only_variable(file: Any, clock: Any, kept: Iterable[str], origin: str) -> list[str]:
    others = {clock.name, "variance", *kept}
    for variable in file.variables.values():
        for key in "bounds", "coordinates", "ancillary_variables":
            others.update(getattr(variable, key, "").split())
    timed = [name for name, one in file.variables.items() if clock.dimensions[0] in one.dimensions]
    forms = [name for name in FORMS if name in file.variables]
    names = forms or [name for name in timed if name not in others]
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


def _from_bounds(variable: Any, clock: Any, options: Options, origin: str) -> Stamps:
    """xarray gives them units of their own."""
    bounds = as_floats(variable[:])
    if bounds.ndim == 2 and bounds.shape[1] == 2:
        lengths = bounds[:-1, 1] - bounds[:-1, 0]
        if np.all(np.abs(bounds[1:, 0] - bounds[:-1, 1]) <= 1e-6 * lengths):
            attributes = attributes_of(clock) | attributes_of(variable)
            return Stamps.of_cf(np.append(bounds[:, 0], bounds[-1, 1]), attributes, options, origin)
    raise InputError(
        f"{origin}: {variable.name} is not a list of intervals that each begin where the last one "
        "ends. Add intervals of fill values for the gaps, or remove the attribute bounds."
    )
