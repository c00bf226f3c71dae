"""Decoded readings on their way to `Points`, and how those of several sources are joined."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hpc_enkbf.core import Floats, InputError, Reckoning
from hpc_enkbf.core.time_axis import on_axis
from hpc_enkbf.io.positions import Axis
from hpc_enkbf.observations.units import conversion, vertical
from hpc_enkbf.space import as_names


class Rows(NamedTuple):
    """The columns from `value` to `field` may still be on disk."""

    time: Floats
    value: Any
    variance: Any
    coords: Any
    field: Any
    C: Any
    origin: str
    axes: Sequence[Axis]
    units: Mapping[str | None, str]  # by field, or under None for all
    variable: str  # the one that was read, if it is only one
    start: Any
    labels: Mapping[str, Any]  # further keywords of `Points`
    ignored: Sequence[str] = ()  # flags
    skipped: Sequence[str] = ()  # where the first few rows without a time or position are
    skipped_count: int = 0
    notes: Sequence[str] = ()

    def loaded(self) -> "Rows":
        """With all columns in memory."""
        field = None if self.field is None else as_names(self.field[:])
        C = (
            None
            if self.C is None
            else sparse.csr_array(self.C if sparse.issparse(self.C) else self.C[:])
        )
        return self._replace(
            field=field, C=C, **{key: getattr(self, key)[:] for key in _COLUMNS[:3]}
        )


_COLUMNS = "value", "variance", "coords", "field"


def earliest(firsts: Sequence[float], axes: Sequence[Reckoning], origins: Sequence[str]) -> int:
    """Which source begins first. Later ones may then arrive without moving time 0."""
    starts = [
        on_axis(np.array([first]), axes[0], origin, own)[0] if np.isfinite(first) else np.inf
        for first, own, origin in zip(firsts, axes, origins, strict=True)
    ]
    return int(np.argmin(starts))


def joined(parts: Sequence[Rows]) -> Rows:
    """One after another, in the first units that are stated and on the earliest's time axis."""
    if len(parts) == 1:
        return parts[0]
    axes = [Reckoning.of(part.labels.get("time_attributes", {})) for part in parts]
    firsts = [np.fmin.reduce(part.time, initial=np.inf) for part in parts]
    lead = earliest(firsts, axes, [part.origin for part in parts])
    parts = [
        part._replace(time=on_axis(part.time, axes[lead], part.origin, own))
        for part, own in zip(parts, axes, strict=True)
    ]
    variables = {part.variable for part in parts}
    units: dict[str | None, str] = {}
    alike = [_like(part.loaded(), parts[0], units, len(variables) > 1) for part in parts]
    kinds = {(part.field is None, part.C is None) for part in alike}
    if len(kinds) > 1:
        raise InputError(
            f"Of {parts[0].origin} and the other files, some have a field or a matrix C and some "
            "do not; expected the same columns in all. Read them apart, or add the column."
        )
    (no_field, no_matrix), keys = kinds.pop(), ("time", *_COLUMNS)
    columns: dict[str, Any] = {
        k: np.concatenate([getattr(one, k) for one in alike]) for k in keys[: 5 - no_field]
    }
    resolution = max(part.labels.get("resolution", 0.0) for part in parts)
    return parts[0]._replace(
        **columns,
        C=None if no_matrix else sparse.vstack([one.C for one in alike], "csr"),
        units=units,
        start=parts[lead].start,
        labels={**parts[lead].labels, "resolution": resolution},
        variable=variables.pop() if len(variables) == 1 else "",
        ignored=list(dict.fromkeys(flag for part in parts for flag in part.ignored)),
        skipped=list(dict.fromkeys(place for part in parts for place in part.skipped)),
        skipped_count=sum(part.skipped_count for part in parts),
        notes=list(dict.fromkeys(note for part in parts for note in part.notes)),
    )


def _like(part: Rows, first: Rows, units: dict[str | None, str], named: bool) -> Rows:
    """On the axes of the `first`, and in these `units`, to which it adds any new field's."""
    if named and part.field is None and part.C is None and part.variable:
        own: dict[Any, str] = {part.variable: part.units.get(None, "")}
        part = part._replace(field=np.full(len(part.time), part.variable), units=own)
    value, variance, coords = (np.array(getattr(part, key), float) for key in _COLUMNS[:3])
    for field, unit in (pair for pair in part.units.items() if pair[1]):
        factor, offset = conversion(unit, units.setdefault(field, unit), part.origin)
        at = slice(None) if field is None else part.field == field
        value[at], variance[at] = factor * value[at] + offset, factor**2 * variance[at]
    roles = [axis.role for axis in first.axes]
    if coords.shape[1] != first.coords.shape[1] or [axis.role for axis in part.axes] != roles:
        found = [", ".join(str(axis.source) for axis in one.axes) for one in (part, first)]
        raise InputError(
            f"{part.origin} has positions in {found[0]}; expected the same axes as "
            f"{first.origin}, {found[1]}. List them in observations.coords."
        )
    for k, (own_axis, axis) in enumerate(zip(part.axes, first.axes, strict=True)):
        latitude = coords[:, roles.index("Y")] if "Y" in roles else np.full(len(coords), 45.0)
        convert = vertical(own_axis[2:], axis[2:], f"{part.origin}: {own_axis.source}")
        coords[:, k] = convert(coords[:, k], latitude)
    return part._replace(value=value, variance=variance, coords=coords)
