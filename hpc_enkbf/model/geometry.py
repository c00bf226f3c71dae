"""Validate where the state components and the sensors sit."""

from typing import Any

import numpy as np

from hpc_enkbf.arrays import Floats
from hpc_enkbf.errors import InputError
from hpc_enkbf.model.operators import finite_array, real_array


def checked_geometry(
    state_coords: Any, obs_coords: Any, period: Any, dim: int, obs_dim: int
) -> tuple[Floats | None, Floats | None, Floats | None]:
    """Coordinates as (points, k) arrays, and the period as (k,) with 0 for an open axis."""
    states = _coords("state_coords", state_coords, dim, "state component")
    sensors = _coords("obs_coords", obs_coords, obs_dim, "sensor")
    axes = [coords.shape[1] for coords in (states, sensors) if coords is not None]
    if len(set(axes)) > 1:
        raise InputError(
            f"obs_coords has {axes[1]} columns; expected {axes[0]}, as in state_coords. "
            "Place sensors and states in the same space."
        )
    if period is None:
        return states, sensors, None
    if not axes:
        raise InputError(
            "period is given without coordinates. Add state_coords and obs_coords, or remove it."
        )
    lengths = np.atleast_1d(real_array("period", period))
    if lengths.shape != (axes[0],) or not (lengths >= 0).all():
        raise InputError(
            f"period is {lengths}; expected {axes[0]} non-negative length(s), one per column of "
            "the coordinates. Use 0 for an axis that is not periodic."
        )
    return states, sensors, np.where(np.isinf(lengths), 0.0, lengths)


def _coords(name: str, value: Any, count: int, what: str) -> Floats | None:
    if value is None:
        return None
    coords = finite_array(name, value)
    if coords.shape == (1, count):  # MATLAB's form of a vector
        coords = coords.T
    if coords.ndim not in (1, 2) or len(coords) != count or coords.size == 0:
        raise InputError(
            f"{name} has shape {coords.shape}; expected ({count}, k). Give one row per {what}."
        )
    return coords.reshape(count, -1)
