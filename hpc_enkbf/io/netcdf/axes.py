"""What a variable's dimensions and coordinates mean: by CF, and by the habits of common models."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from hpc_enkbf.core import InputError
from hpc_enkbf.observations.units import convertible

_POINT = "(_?(rho|psi|[tuvcfqhm]|cell|edge|vertex))?"
_NAMES = {
    "lon": rf"(nav_|geo|x)?lon(g|gitude)?{_POINT}|glam[tuvf]",
    "lat": rf"(nav_|geo|x)?lat(itude)?{_POINT}|gphi[tuvf]",
    "X": r"x(_?(rho|psi|[tuvcfqhg]))?|easting",
    "Y": r"y(_?(rho|psi|[tuvcfqhg]))?|northing",
    "Z": r"z(_?(rho|lev|[ltwicf]))?|g?dep(th)?[tuvw]?(_0|_1d)?|nav_lev|height|altitude|p?lev(el)?"
    r"|pres(sure)?|layer|interface",
}
_STANDARD = {
    "lon": "longitude",
    "lat": "latitude",
    "X": "projection_x_coordinate|grid_longitude",
    "Y": "projection_y_coordinate|grid_latitude",
    "Z": r"depth\w*|height\w*|altitude|air_pressure|sea_water_pressure\w*"
    r"|(ocean|atmosphere)_\w+_coordinate\w*",
}
DEGREES = (
    {"units": "degrees_east", "standard_name": "longitude"},
    {"units": "degrees_north", "standard_name": "latitude"},
)
_UNITS = {"lon": r"degrees?_?e(ast)?", "lat": r"degrees?_?n(orth)?"}


def stated(variable: Any, key: str) -> str:
    """An attribute, wherever xarray has put it."""
    return str(variable.attrs.get(key, variable.encoding.get(key, ""))).strip()


def _says(variable: Any, key: str, pattern: str) -> bool:
    return re.fullmatch(pattern, stated(variable, key), re.IGNORECASE) is not None


def is_pressure(variable: Any) -> bool:
    """Whether its units are those of one."""
    return convertible(stated(variable, "units"), "Pa")


def meaning(variable: Any) -> tuple[str, int]:
    """ "lon", "lat", "X", "Y", "Z" or "", and 1 if an attribute says so rather than the name."""
    for key, table in ("standard_name", _STANDARD), ("units", _UNITS):
        for role, pattern in table.items():
            if _says(variable, key, pattern):
                return role, 1
    name = next((k for k, v in _NAMES.items() if re.fullmatch(v, str(variable.name), re.I)), "")
    axis = (stated(variable, "axis") or stated(variable, "cartesian_axis")).upper()
    if axis in ("X", "Y", "Z"):
        return name if (axis, name) in (("X", "lon"), ("Y", "lat")) else axis, 1
    axial = variable.dims == (variable.name,) and is_pressure(variable)
    return ("Z", 1) if axial or _says(variable, "positive", "up|down") else (name, 0)


def is_time(dataset: Any, dim: str) -> bool:
    """Whether a dimension is that of time."""
    if re.fullmatch(r"t|\w*time\w*|record", dim, re.IGNORECASE):
        return True
    if dim not in dataset.variables:
        return False
    values = dataset[dim]
    dated = values.dtype.kind in "Mm" or _says(values, "units", r".* since .*")
    return dated or _says(values, "axis", "T") or _says(values, "standard_name", "time")


def is_member(dataset: Any, dim: str) -> bool:
    """Whether it is that of an ensemble's members."""
    return re.fullmatch(r"member|ens(emble)?|realization", dim, re.IGNORECASE) is not None


def clock_of(dataset: Any, names: Sequence[str]) -> tuple[str | None, Any]:
    """The dimension along which these variables have several times, and any variable of times."""
    used = {dim for name in names for dim in dataset[name].dims if is_time(dataset, dim)}
    long = [dim for dim in sorted(used) if dataset.sizes[dim] > 1]
    for name in (
        name for name in names if long and set(long) != set(dataset[name].dims) & {*long[:1]}
    ):
        raise InputError(
            f"The variables have several times along {' and '.join(long)}, but {name} has the "
            f"dimensions {dataset[name].dims}; expected one time axis that all of them share."
        )

    def rank(name: str) -> tuple[bool, ...]:
        one, dated = dataset[name], dataset[name].dtype.kind in "MO"
        dated |= _says(one, "units", r".* since .*")
        fits = one.dims == tuple(long) if long else one.size == 1
        named = re.fullmatch(r"(\w+_|x)?time(_counter|_centered)?|t", name, re.IGNORECASE)
        known = named or name in used or _says(one, "standard_name", "time")
        along = dated and not used.isdisjoint(one.dims)  # NEMO's time_counter may only count.
        return bool(fits and known and one.dtype.kind in "fiuMO"), along, name in used, dated

    best = max(map(str, dataset.variables), key=rank)
    if long and not rank(best)[0]:
        raise InputError(
            f"The members have {dataset.sizes[long[0]]} entries along {long[0]}, but no variable "
            "says when they hold. Add one of that name, or keep a single entry."
        )
    return next(iter(long), None), dataset[best] if rank(best)[0] else None


def at_first(dataset: Any, array: Any) -> Any:
    """At the first time and of the first member."""
    passed = [dim for dim in array.dims if is_time(dataset, dim) or is_member(dataset, dim)]
    return array.isel(dict.fromkeys(passed, 0), drop=True)


def nemo_point(name: str) -> str:
    """Where NEMO holds a variable, which only its name tells: at "t", "u" or "v" points."""
    for point, pattern in ("u", "u[nbo]?|vozo.*|uoce"), ("v", "v[nbo]?|vome.*|voce"):
        if re.fullmatch(pattern, name):
            return point
    return "t"


class Candidates:
    """The variables that could be coordinates of one, with those that it names first."""

    def __init__(self, dataset: Any, name: str, dims: Sequence[str]) -> None:
        self._name, variable = name, dataset[name]
        listed = stated(variable, "coordinates").split()
        if (mesh := stated(variable, "mesh")) in dataset.variables:
            listed += stated(dataset[mesh], f"{stated(variable, 'location')}_coordinates").split()
        self.found: list[tuple[str, tuple[int, ...], Any]] = []
        for other in dataset.variables:
            role, sure = meaning(dataset[other]) if other != name else ("", 0)
            array = at_first(dataset, dataset[other]) if role else None
            if array is None or not set(array.dims) <= set(dims) or array.dtype.kind not in "fiu":
                continue
            named = other in listed or other in dims
            index = _says(array, "standard_name", "model_level_number")
            recipe = _says(array, "standard_name", r"(ocean|atmosphere)_.*")
            own = re.fullmatch(f"(glam|gphi){nemo_point(name)}", other) is not None
            if (array.ndim or named or other in dataset.coords) and (
                own or other[:4] not in ("glam", "gphi")
            ):
                width = array.ndim if role != "Z" else 0
                self.found.append((role, (not index, not recipe, own, width, named, sure), array))

    def best(self, role: str, fits: Callable[[Any], bool] = lambda array: True) -> Any:
        """The one with this meaning, or None. It asks if two are as likely and differ."""
        options = [(rank, one) for own, rank, one in self.found if own == role and fits(one)]
        top = max((rank for rank, _ in options), default=None)
        first, *others = [one for rank, one in options if rank == top] or [None]
        for other in (one for one in others if not one.variable.equals(first.variable)):
            raise InputError(
                f"{self._name} could lie along {first.name} or along {other.name}. Say which, "
                'as in coords=["lon", "lat", "depth"].'
            )
        return first


def unrotated(lon: Any, lat: Any, mapping: Mapping[str, Any]) -> tuple[Any, Any]:
    """True longitudes and latitudes, from those about the pole of a grid mapping."""
    keys = "grid_north_pole_longitude", "grid_north_pole_latitude"
    east, north = (np.radians(float(mapping[key])) for key in keys)
    a = np.radians(lon.astype(float) - float(mapping.get("north_pole_grid_longitude", 0)))
    b = np.radians(lat.astype(float))
    x, y, z = np.cos(b) * np.cos(a), np.cos(b) * np.sin(a), np.sin(b)
    turn = np.arctan2(-y, np.cos(north) * z - np.sin(north) * x)
    height = (np.cos(north) * x + np.sin(north) * z).clip(-1, 1)
    return (np.degrees(east + turn) + 180) % 360 - 180, np.degrees(np.arcsin(height))
