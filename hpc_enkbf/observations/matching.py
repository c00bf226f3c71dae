"""Recorded data, with their columns put in the order of a model's sensors."""

from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.core import Flags, Floats, InputError
from hpc_enkbf.models import Model
from hpc_enkbf.observations.forecast import until
from hpc_enkbf.observations.instants import Instants
from hpc_enkbf.observations.labels import axis_roles, columns_for, sensor_fields
from hpc_enkbf.observations.points import Points
from hpc_enkbf.observations.series import Observations
from hpc_enkbf.observations.units import conversion, vertical
from hpc_enkbf.space import Space


def matched(data: Any, model: Model) -> Any:
    """By names or coordinates if both sides have them. Otherwise by order, less any empty cells."""
    if isinstance(data, Points):
        return in_order(data, model.space, axis_roles(model))
    if not isinstance(data, Observations) or not model.obs_dim:
        return data
    columns = columns_for(data.labels, model, data.origin)
    if columns is None and data.dim > model.obs_dim:
        read = np.flatnonzero(ever_read(data))
        columns = read if len(read) == model.obs_dim else None
    if columns is None and data.dim != model.obs_dim:
        raise InputError(
            f"{data.origin} has {data.dim} columns of data; expected {model.obs_dim}, one for each "
            "row of the model's C. List the sensors in observations.variables, give the model "
            "sensor_names or obs_coords, or set observations.transposed = true if they are rows."
        )
    units = data.labels.units
    if columns is None or np.array_equal(columns, np.arange(data.dim)):
        return _for_sensors(data, units, model)
    chosen = data.only(columns)
    if len(columns) < data.dim and (unused := np.delete(ever_read(data, 1), columns).sum()):
        chosen.notes.append(
            f"{unused:,} columns of {data.origin} hold readings, but the model has no sensor for "
            "them."
        )
    return _for_sensors(chosen, None if units is None else units[columns], model)


def _for_sensors(data: Observations, units: Any, model: Model) -> Observations:
    """A sensor has the unit of a field if it reads a weighted mean of that field's states."""
    known, C = model.space.units if model.space else {}, model.C
    if units is None or not known or data.form not in ("snapshot", "rate"):
        return data
    if not isinstance(C, csr_array):
        return data
    fields, sizes = sensor_fields(model), np.diff(C.indptr)
    plain = np.abs(C @ np.ones(model.dim) - 1) < 1e-9
    if fields is not None and model.state_fields is not None:
        mixed = model.state_fields[C.indices] != np.repeat(fields, sizes)
        plain[np.repeat(np.arange(data.dim), sizes)[mixed]] = False
    wanted = np.full(data.dim, "", object)
    for field, unit in known.items():
        wanted[plain & (model.state_fields is None or fields == field)] = unit
    return in_units(data, units, wanted)


def in_units(data: Observations, stated: Any, wanted: Any) -> Observations:
    """With each column and its errors converted from one of these units to the other."""
    factor, offset = np.ones(data.dim), np.zeros(data.dim)
    for own, other in set(zip(stated.tolist(), wanted.tolist(), strict=True)):
        at = (stated == own) & (wanted == other)
        factor[at], offset[at] = conversion(own, other, f"A sensor of {data.origin}")
    return data.scaled(factor, offset) if offset.any() or (factor != 1).any() else data


def fitted(model: Model, data: Any, horizon: float | None) -> tuple[Model, Any, Flags | None]:
    """The model and the data as a run to `horizon` takes them, and any sensors known to be read."""
    data = matched(data, model)
    read = ever_read(data, 1) if isinstance(data, Observations) else None
    if isinstance(data, Instants) and not data.dim:
        model = model.without_sensors()
    return model, data if horizon is None else until(data, horizon), read


def in_order(points: Points, space: Space | None, roles: list[str] | None = None) -> Points:
    """With the fields, units and order of axes of this space, as far as both sides state them.

    `roles` are those of its axes, if it does not know them itself.
    """
    if space is None:
        return points
    roles, own = space.roles or roles or [], list(points.axes)
    fields = [] if points.has_rows else space.field_names
    if len(fields) > 1 and points.variable in fields:
        points = points.reading(points.variable)
    places = list(range(len(points.axis_units)))
    if turned := bool(own) and sorted(own) == sorted(roles[: len(own)]):
        places = [roles.index(role) for role in own]
    changed = points.converted(_of_values(points, space, fields), _of_coords(points, space, places))
    changed.units, changed.axis_units, changed.positive = {}, (), ""  # so that it happens once
    if turned:
        changed.axis_order = [own.index(role) for role in roles[: len(own)]]
    return changed


def _of_values(points: Points, space: Space, fields: list[str]) -> Any:
    """A matrix C may measure anything, so readings that bring one keep their units."""
    if points.has_rows or not points.units or not space.units:
        return None
    only = next(iter(space.units)) if len(fields) < 2 else None
    return partial(_in_units, points.units, dict(space.units), only, points.origin)


def _in_units(
    stated: Any, wanted: Any, only: Any, origin: str, value: Any, variance: Any, fields: Any
) -> tuple[Floats, Floats]:
    value, variance = value.copy(), variance.copy()
    for field in [only] if fields is None else np.unique(fields).tolist():
        units = stated.get(field, stated.get(None, "")), wanted.get(field, "")
        factor, offset = conversion(*units, f"{origin}: the reading of {field}")
        at = slice(None) if fields is None else fields == field
        value[at], variance[at] = factor * value[at] + offset, factor**2 * variance[at]
    return value, variance


def _of_coords(points: Points, space: Space, places: list[int]) -> Any:
    """`places` has the space's axis for each of the readings'."""
    if not points.axis_units or max(places) >= len(space.axis_units):
        return None
    last, pairs = len(space.axis_units) - 1, []
    for unit, place in zip(points.axis_units, places, strict=True):
        upright = bool(space.vertical or space.positive) and place == last
        goal = space.positive * upright
        if upright and not goal and unit == "dbar":  # The sea lies on one side of 0.
            goal = "up" if np.nanmean(space.coords[:, last]) < 0 else "down"
        pairs.append(((unit, points.positive * upright), (space.axis_units[place], goal)))
    spherical = space.metric == "sphere" and 1 in places
    convert = partial(_placed, pairs, places.index(1) if spherical else None, points.origin)
    convert(np.empty((0, len(places))))  # A mismatch is reported now.
    return convert


def _placed(pairs: list[Any], north: int | None, origin: str, coords: Floats) -> Floats:
    latitude = np.full(len(coords), 45.0) if north is None else coords[:, north]
    changes = [vertical(a, b, f"{origin}: coordinate {k}") for k, (a, b) in enumerate(pairs, 1)]
    return np.column_stack([one(coords[:, k], latitude) for k, one in enumerate(changes)])


def ever_read(data: Observations, pieces: int | None = None) -> Flags:
    """Which columns hold any reading, in all of the data or in their first `pieces`."""
    read = np.zeros(data.dim, bool)
    for _, rows in zip(range(pieces or 2**62), data.tables(), strict=False):
        read |= ~np.isnan(rows).all(axis=0)
    return read
