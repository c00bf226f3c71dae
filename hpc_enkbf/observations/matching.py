"""Recorded data, with their columns put in the order of a model's sensors."""

import copy
from typing import Any

import numpy as np

from hpc_enkbf.core import Flags, InputError
from hpc_enkbf.models import Model
from hpc_enkbf.observations.forecast import until
from hpc_enkbf.observations.instants import Instants
from hpc_enkbf.observations.labels import axis_roles, columns_for
from hpc_enkbf.observations.points import Points
from hpc_enkbf.observations.series import Observations


def matched(data: Any, model: Model) -> Any:
    """By names or coordinates if both sides have them. Otherwise by order, less any empty cells."""
    if isinstance(data, Points):
        return in_order(data, axis_roles(model))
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
    if columns is None or np.array_equal(columns, np.arange(data.dim)):
        return data
    chosen = data.only(columns)
    if len(columns) < data.dim and (unused := np.delete(ever_read(data, 1), columns).sum()):
        chosen.notes.append(
            f"{unused:,} columns of {data.origin} hold readings, but the model has no sensor for "
            "them."
        )
    return chosen


def fitted(model: Model, data: Any, horizon: float | None) -> tuple[Model, Any, Flags | None]:
    """The model and the data as a run to `horizon` takes them, and any sensors known to be read."""
    data = matched(data, model)
    read = ever_read(data, 1) if isinstance(data, Observations) else None
    if isinstance(data, Instants) and not data.dim:
        model = model.without_sensors()
    return model, data if horizon is None else until(data, horizon), read


def in_order(points: Points, roles: list[str] | None) -> Points:
    """With their axes in the order of these `roles`, if both sides name the same."""
    if not points.axes or roles is None or sorted(roles) != sorted(points.axes):
        return points
    turned = copy.copy(points)
    turned.axis_order = [points.axes.index(role) for role in roles]
    return turned


def ever_read(data: Observations, pieces: int | None = None) -> Flags:
    """Which columns hold any reading, in all of the data or in their first `pieces`."""
    read = np.zeros(data.dim, bool)
    for _, rows in zip(range(pieces or 2**62), data.tables(), strict=False):
        read |= ~np.isnan(rows).all(axis=0)
    return read
