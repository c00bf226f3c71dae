"""Snapshots and points from the labelled table of a file, whatever its format."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hpc_enkbf.core import Flags, Floats, InputError
from hpc_enkbf.core.cf import text
from hpc_enkbf.io import flags
from hpc_enkbf.io.contents import Contents
from hpc_enkbf.io.positions import Axis, axes_of
from hpc_enkbf.io.rows import Rows, joined
from hpc_enkbf.observations import Options, as_floats
from hpc_enkbf.observations.columns import Mapped, Masked, SideBySide
from hpc_enkbf.observations.points import PIECE_ROWS
from hpc_enkbf.observations.units import conversion
from hpc_enkbf.space import as_names

_UNCLEAR = ("error", "err", "sd", "std", "sigma", "uncertainty", "stderr")
_IMPOSSIBLE = {"X": 360.0, "Y": 90.0}
"""Beyond these degrees, a position that equals a code for a gap is one."""


def points_in(contents: Contents, time: Floats, options: Options, **labels: Any) -> Rows:
    """The table with these times, and the columns that `options` name, or the usual ones."""
    read = options.variables or ["value"]
    return joined([rows_in(contents, time, options, name, read, labels) for name in read])


def rows_in(
    contents: Contents,
    time: Floats,
    options: Options,
    variable: str,
    read: Sequence[str],
    labels: Mapping[str, Any],
    clock: str = "time",
) -> Rows:
    """The readings of one of the variables that are `read`. Rejected ones keep their rows."""
    options.require_form("points")
    origin, names = contents.origin, contents.names
    value = _flat(contents.table([variable], "variables"), "variables", origin)
    if value.shape != time.shape:
        raise InputError(
            f"{origin}: value has shape {value.shape}; expected {time.shape}, like time."
        )
    variance = _variance(contents, variable, read, options, len(time))
    axes = axes_of(contents, variable, options)
    coords = SideBySide([_position(contents, one, len(time), options) for one in axes])
    if coords.shape[0] != len(time):
        raise InputError(f"{origin}: coords has {coords.shape[0]} rows; expected {len(time)}.")
    axes = [_in_decibars(contents, axis) for axis in axes] if coords.shape[1] == len(axes) else []

    used = [variable, clock, *(axis.source for axis in axes if isinstance(axis.source, str))]
    rejected, ignored = _screened(contents, used, read, options, len(time))
    unplaced, present = np.isnan(time), ~rejected
    for span in (slice(top, top + PIECE_ROWS) for top in range(0, len(time), PIECE_ROWS)):
        unplaced[span] |= np.isnan(coords[span]).any(axis=1)
        if unplaced[span].any():
            present[span] &= ~np.isnan(value[span])
    lost, dropped = np.flatnonzero(unplaced & present), rejected | (unplaced & present)
    if dropped.any():
        time, value = np.where(dropped, np.nan, time), Masked(value, dropped)

    field = options.field or ("field" if "field" in names else None)
    if field and len(read) > 1:
        raise InputError(
            f"{origin} has the variables {', '.join(read)} and the one field {field!r}; expected "
            "a field for each. Map their names in observations.fields."
        )
    mapped = options.fields or {}
    _require_known("units", options.units or {}, [*names, *read, *used], origin)
    _require_known("fields", {} if field else mapped, read, origin)
    if field and field in names and field != variable:
        fields = contents.whole(field)
        fields = _renamed(fields, mapped) if mapped else fields
    else:
        field = field or mapped.get(variable)
        fields = None if field is None else np.broadcast_to(np.str_(field), len(time))
    unit, key = contents.unit(variable, options), field if len(read) > 1 else None
    return Rows(
        time,
        value,
        variance,
        coords,
        fields,
        contents.whole("C") if "C" in names else None,
        origin,
        axes,
        {key: unit} if unit else {},
        variable.rpartition("/")[2],
        contents.start(options),
        labels,
        ignored,
        [f"{origin}, {contents.place(int(row))}" for row in lost[:5]],
        len(lost),
        contents.notes,
    )


def _require_known(key: str, given: Mapping[str, str], names: Sequence[str], origin: str) -> None:
    for name in set(given) - set(names):
        raise InputError(
            f"observations.{key} names {name!r}; expected one of {', '.join(dict.fromkeys(names))}"
            f", as in {origin}. Correct it."
        )


def _renamed(labels: Any, names: Mapping[str, str]) -> Any:
    distinct, index = np.unique(as_names(labels[:]), return_inverse=True)
    return np.array([names.get(one, one) for one in distinct.tolist()], str)[index]


def _flat(table: Any, key: str, origin: str) -> Any:
    if len(table.shape) == 2 and table.shape[1] != 1:
        raise InputError(
            f"observations.{key} gives {table.shape[1]} columns of {origin}; expected one."
        )
    return Mapped(table, np.ravel, table.shape[:1]) if len(table.shape) == 2 else table


def _variance(
    contents: Contents, variable: str, read: Sequence[str], options: Options, count: int
) -> Any:
    """The job's, with an entry for each variable or one for all, or else the file's own."""
    origin, key = contents.origin, "variance" if options.sd is None else "sd"
    given = getattr(options, key)
    if len(read) > 1 and np.ndim(given) == 1 and len(given) > 1:
        if len(given) != len(read):
            raise InputError(
                f"observations.{key} has {len(given)} entries; expected one, or one for each of "
                f"the {len(read)} variables. Correct it."
            )
        options = replace(options, **{key: given[read.index(variable)]})
    if given is None and "variance" not in contents.names:
        for name in flags.companions(variable, contents.attributes):
            if text(contents.attributes(name).get("standard_name", "")).endswith("standard_error"):
                options = replace(options, sd=name)
    if (variance := contents.variance(options, [variable])) is None:
        unclear = (f", and {name} may hold either" for name in contents.names if name in _UNCLEAR)
        raise InputError(
            f"{origin} has no variance{next(unclear, '')}. Set observations.variance or, for "
            "standard deviations, observations.sd: to a number, or to the name that holds them."
        )
    if not variance.shape:
        return np.broadcast_to(as_floats(variance[()]), count)
    return _flat(variance, key, origin)


def _decibars(contents: Contents, axis: Axis) -> float:
    """The factor for a sea pressure, whose mark from here on is that unit. Otherwise 0."""
    kind = text(contents.attributes(str(axis.source)).get("standard_name", ""))
    marine = kind.startswith("sea_water_pressure") and axis.unit
    return conversion(axis.unit, "dbar", f"{contents.origin}: {axis.source}")[0] if marine else 0


def _in_decibars(contents: Contents, axis: Axis) -> Axis:
    return axis._replace(unit="dbar") if _decibars(contents, axis) else axis


def _position(contents: Contents, axis: Axis, count: int, options: Options) -> Any:
    if not isinstance(axis.source, str):
        return np.broadcast_to(float(axis.source), (count, 1))
    column, factor = contents.table([axis.source], "coords"), _decibars(contents, axis) or 1
    limit = _IMPOSSIBLE.get(axis.role, np.inf) if axis.unit.startswith("deg") else np.inf
    codes = [code for code in options.codes if abs(code) > limit]
    if codes or factor != 1:
        return Mapped(column, partial(_cleaned, codes, factor))
    return column


def _cleaned(codes: list[float], factor: float, block: Floats) -> Floats:
    return np.where(np.isin(block.astype("f4"), np.array(codes, "f4")), np.nan, factor * block)


def _screened(
    contents: Contents, used: list[str], read: Sequence[str], options: Options, count: int
) -> tuple[Flags, list[str]]:
    """The rows that `keep` rejects, and the flags that it leaves out though they may matter."""
    asked = flags.applying(options.keep, used[0], read, contents.attributes)
    good = np.ones(count, bool)
    for name, accepted in asked.items():
        flags.require_flag(name, contents.names, contents.origin)
        found = np.ravel(contents.whole(name)[:])
        good &= flags.accepts(found, accepted, contents.attributes(name))
    declared = flags.declared(used, contents.names, contents.attributes)
    ignored = [name for name in declared if name not in asked]
    passed = ["", *(one for accepted in asked.values() for one in accepted)]

    def matters(name: str) -> bool:
        """Beside flags that are heeded, others are named only if they say something else."""
        left = np.ravel(contents.whole(name)[:])[good]
        return not flags.accepts(left, passed, {}).all()

    return ~good, list(filter(matters, ignored)) if asked else ignored


def snapshot_keys(
    contents: Contents, form: str, options: Options, read: Sequence[str] = ()
) -> dict[str, Any]:
    """What `Observations` takes beside its times and values."""
    options.require_form(form)
    if options.keep:
        raise InputError(
            f"observations.keep is for points and for netCDF, and {contents.origin} has the form "
            f'"{form}". Read it with form = "points", or blank the rejected readings.'
        )
    if form != "snapshot":
        return {}
    return {"variance": contents.variance(options, read), "start": contents.start(options)}
