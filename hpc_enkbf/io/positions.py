"""Which columns of a table give a reading's position, and what they measure."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from hpc_enkbf.core import InputError, role_of
from hpc_enkbf.core.cf import text
from hpc_enkbf.io.contents import Contents
from hpc_enkbf.observations import Options

_HEIGHT = re.compile(
    r"(?i)(z|height|depth[tuvw]?|alt(itude)?|p?lev(el)?|(air_|sea_water_)?pres(s|sure)?)"
    r"([_ ](k?m|met(er|re)s|dbar|db|h?pa|mb|adjusted))?"
)
_DEGREES = {"X": r"(?i)(nav_)?lon(g|gitude)?", "Y": r"(?i)(nav_)?lat(itude)?"}


class Axis(NamedTuple):
    """One coordinate of the readings."""

    source: str | float  # its column, or a constant
    role: str  # "X", "Y", "Z" or, if it is not known, ""
    unit: str = ""
    positive: str = ""


class UnclearPosition(InputError):
    """`likely` has the columns that would do, if the only doubt is whether one is the vertical."""

    likely: Sequence[Any] = ()


def axes_of(contents: Contents, variable: str, options: Options) -> list[Axis]:
    """Those that the job lists, or else those that the file leaves no doubt about."""
    sources = options.coords or _found(contents, variable, options)
    axes = [_axis(contents, one, options) for one in sources]
    free = [role for role in "XYZ"[: len(axes)] if role not in {axis.role for axis in axes}]
    if len(unknown := [k for k, axis in enumerate(axes) if not axis.role]) == len(free) == 1:
        k = unknown[0]
        if free == ["Z"] or not isinstance(axes[k].source, str):
            axes[k] = axes[k]._replace(role=free[0])
    return axes


def _is_vertical(attributes: Mapping[str, Any]) -> bool:
    return "positive" in attributes or text(attributes.get("axis", "")).upper() == "Z"


def _axis(contents: Contents, source: str | float, options: Options) -> Axis:
    if not isinstance(source, str):
        return Axis(source, "")
    attributes = contents.attributes(source)
    leaf = source.rpartition("/")[2]
    role, unit = role_of(leaf, attributes), contents.unit(source, options)
    names = leaf, text(attributes.get("standard_name", ""))
    if role in _DEGREES:
        geographic = any(re.fullmatch(_DEGREES[role], name) for name in names)
        return Axis(source, role, unit or "degrees" * geographic)
    height = _HEIGHT.fullmatch(leaf) or _HEIGHT.fullmatch(names[1])
    if not (height or role == "Z" or _is_vertical(attributes)):
        return Axis(source, "", unit)
    words = " ".join(names).lower()
    way = "down" if "depth" in words else "up" if re.search("height|alt", words) else ""
    suffix = (height and height[6]) or ""
    unit = unit or ("" if suffix.lower() == "adjusted" else suffix)
    return Axis(source, "Z", unit, text(attributes.get("positive", way)).lower())


def _found(contents: Contents, variable: str, options: Options) -> list[Any]:
    if "coords" in contents.names:
        return ["coords"]
    listed = text(contents.attributes(variable).get("coordinates", "")).split()
    read = {variable, *(options.variables or ())}
    axes = [_axis(contents, name, options) for name in contents.names if name not in read]

    def stated(name: Any) -> bool:
        return name in listed or _is_vertical(contents.attributes(name))

    def rotated(name: Any) -> bool:
        return text(contents.attributes(name).get("standard_name", "")).startswith("grid_l")

    found = {}
    for role in "XYZ":
        own = [axis for axis in axes if axis.role == role and not rotated(axis.source)]
        own = [axis for axis in own if role != "Z" and axis.unit.startswith("deg")] or own
        own = [axis for axis in own if axis.source in listed] or own
        own = [axis for axis in own if stated(axis.source)] or own
        found[role] = [axis.source for axis in own]
    plain = found == {"X": ["x"], "Y": ["y"], "Z": ["z"]}
    clear = found["X"] and all(len(names) < 2 for names in found.values())
    sources = [name for names in found.values() for name in names]
    if plain or (clear and all(map(stated, found["Z"]))):
        return sources
    how = f"such as {json.dumps(sources)}" if clear else "in the order of the model's state_coords"
    error = UnclearPosition(
        f"{contents.origin} has {', '.join(contents.names)}, and it is not clear which give the "
        f"position. List them in observations.coords, {how}."
    )
    error.likely = sources if clear else ()
    raise error
