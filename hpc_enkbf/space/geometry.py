"""Validate where the state components and the sensors sit."""

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpc_enkbf.core import Flags, Floats, InputError
from hpc_enkbf.linalg import real_array

EARTH_RADIUS = 6371.0  # km
METRICS = ("euclidean", "sphere")


def checked_period(period: Any, metric: str, coords: Floats | None) -> Floats | None:
    """The length of each axis of `coords`, with 0 for an open one."""
    if metric not in METRICS:
        raise InputError(f"metric is {metric!r}; expected {' or '.join(map(repr, METRICS))}.")
    if period is None:
        return None
    if metric == "sphere":
        raise InputError('period has no use with metric = "sphere". Remove it.')
    if coords is None:
        raise InputError(
            "period is given without coordinates. Add state_coords and obs_coords, or remove it."
        )
    lengths, axes = np.atleast_1d(real_array("period", period)), coords.shape[1]
    if lengths.shape != (axes,) or not (lengths >= 0).all():
        raise InputError(
            f"period is {lengths}; expected {axes} non-negative length(s), one per column of "
            "the coordinates. Use 0 for an axis that is not periodic."
        )
    return np.where(np.isinf(lengths), 0.0, lengths)


def checked_coords(name: str, value: Any, count: int | None, what: str, metric: str) -> Floats:
    """The positions of `count` of `what`, or of any number, as a (points, k) array."""
    coords = real_array(name, value)
    count = len(np.atleast_1d(coords)) if count is None else count
    if coords.shape == (1, count):  # MATLAB's form of a vector
        coords = coords.T
    if coords.ndim not in (1, 2) or len(coords) != count or coords.size == 0:
        raise InputError(
            f"{name} has shape {coords.shape}; expected ({count}, k). Give one row per {what}."
        )
    coords = coords.reshape(count, -1)
    if (wrong := np.flatnonzero(~np.isfinite(coords).all(1) & ~np.isnan(coords).all(1))).size:
        raise InputError(
            f"{name}[{wrong[0]}] is {coords[wrong[0]]}; expected finite numbers, or NaN in every "
            f"column for a {what} that has no position."
        )
    if metric == "sphere":
        require_on_sphere(name, coords)
    return coords


def placed(coords: Floats) -> Flags:
    """Which rows have a position."""
    return ~np.isnan(coords[:, 0])


def require_on_sphere(name: str, coords: Floats) -> None:
    """Refuse coordinates that are not longitude, latitude and perhaps height."""
    if coords.shape[1] not in (2, 3):
        raise InputError(
            f"{name} has {coords.shape[1]} column(s); expected longitude and latitude in degrees, "
            'and perhaps height, because metric is "sphere".'
        )
    longitude, latitude = np.abs(coords[placed(coords), :2]).max(axis=0, initial=0.0)
    if latitude > 90 + 1e-6 or longitude > 720:
        swapped = longitude <= 90 and latitude <= 360
        cause = "The axes look swapped: longitude comes first" if swapped else "Give degrees"
        raise InputError(
            f"{name} has longitudes up to {longitude:.6g} and latitudes up to {latitude:.6g} in "
            f"size; expected at most 360 and 90. {cause}."
        )


def in_space(coords: Floats) -> Floats:
    """Longitude and latitude as three Cartesian coordinates in km. Any height follows them."""
    longitude, latitude = np.radians(coords[:, :2]).T
    ring = np.cos(latitude)
    unit = np.stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)], axis=1)
    return np.hstack([EARTH_RADIUS * unit, coords[:, 2:]])


def checked_fields(state_fields: Any, dim: int) -> NDArray[np.str_] | None:
    """The name of each state's field."""
    if state_fields is None:
        return None
    names = as_names(state_fields)
    if names.shape != (dim,):
        raise InputError(
            f"state_fields has shape {names.shape}; expected ({dim},), a name or a whole number "
            "for each state."
        )
    return names


def checked_names(name: str, names: Any, count: int) -> NDArray[np.str_] | None:
    """`count` distinct names, if there are any."""
    if names is None:
        return None
    found = np.atleast_1d(as_names(names))
    if found.shape != (count,) or len(set(found.tolist())) < count:
        raise InputError(
            f"{name} has {len(set(found.ravel().tolist()))} distinct entries; expected {count}, "
            "with no repeats."
        )
    return found


def as_names(labels: Any) -> NDArray[np.str_]:
    """Labels as text, whether they were stored as text, bytes or whole numbers."""
    array = np.asarray(labels)
    if array.dtype.kind == "f" and (array == np.rint(array)).all():
        array = array.astype(np.int64)
    if array.dtype.kind == "S":
        with suppress(UnicodeDecodeError):  # ASCII needs no Python object for each name.
            return array.astype(np.str_)
    if array.dtype.kind in "OS":
        texts = [one.decode() if isinstance(one, bytes) else one for one in array.ravel().tolist()]
        array = np.reshape(texts, array.shape)
    return array.astype(np.str_)
