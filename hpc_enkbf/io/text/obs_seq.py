"""Points from DART's observation sequence."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_enkbf.core import Floats, InputError
from hpc_enkbf.io.contents import Contents
from hpc_enkbf.io.readings import points_in
from hpc_enkbf.io.rows import Rows
from hpc_enkbf.io.text.obs_seq_records import COLUMNS, Records, read_records
from hpc_enkbf.observations import Options, Stamps

_TIME = {"units": "seconds since 1601-01-01", "calendar": "proleptic_gregorian"}
_VERTICALS = {
    -2: "undefined",
    -1: "surface",
    1: "level",
    2: "pressure",
    3: "height",
    4: "scale height",
}
_STATED = {
    "lon": {"units": "degrees_east"},
    "lat": {"units": "degrees_north"},
    "pressure": {"axis": "Z", "units": "Pa", "positive": "down"},
    "height": {"axis": "Z", "units": "m"},  # Ocean models write depths here, so it has no sign.
    "level": {"axis": "Z"},
    "scale height": {"axis": "Z"},
}
_WHOLE_STATE = ("IDENTITY", "RAW_STATE_VARIABLE")


def is_obs_seq(path: Path) -> bool:
    """Whether the file begins as one. In a binary one, a record's length comes first."""
    with path.open("rb") as raw:
        return re.match(rb"(?s).{0,8}\s*obs_sequence[\s\0]", raw.read(256)) is not None


def read_obs_seq(path: Path, options: Options) -> Rows:
    """The kinds are the fields. `keep` also selects by "kind" and "vertical"."""
    if options.form not in (None, "points"):
        raise InputError(
            f'observations.form is "{options.form}", but {path} is an obs_seq; expected "points".'
        )
    records, origin = read_records(path), str(path)
    columns = dict(zip([*records.copies, *records.flags, *COLUMNS], records.rows.T, strict=True))
    columns["kind"] = _named(columns["kind"], records.kinds, "IDENTITY", origin, "kind")
    columns["vertical"] = _named(np.nan_to_num(columns["vertical"], nan=-2), _VERTICALS, "", origin)
    keep = dict(options.keep or {})
    for name in {"kind", "vertical"} & set(keep):
        wanted = np.char.lower(np.ravel(keep.pop(name)).astype(str))
        if not (kept := np.isin(np.char.lower(columns[name]), wanted)).any():
            raise InputError(
                f"observations.keep leaves no reading of {origin}; expected a {name} among "
                f"{', '.join(np.unique(columns[name]))}. Correct it."
            )
        columns = {key: column[kept] for key, column in columns.items()}
    lines, seconds = columns.pop("line"), 86400 * columns.pop("days") + columns.pop("seconds")
    places = _place(columns, origin, options)
    if not options.field and not np.isin(columns["kind"], _WHOLE_STATE).all():
        columns["field"] = columns["kind"]

    def whole(name: str, key: str = "keep") -> Any:
        if name not in columns:
            raise InputError(
                f"{origin} has no {name!r}; expected one of {', '.join(columns)}. Correct "
                f"observations.{key}."
            )
        return columns[name]

    def table(names: list[str], key: str) -> Floats:
        found = np.column_stack([whole(name, key) for name in names])
        if found.dtype.kind != "f":
            raise InputError(f"observations.{key} names text in {origin}; expected numbers.")
        return np.where(np.isin(found, options.codes_for(key)), np.nan, found)

    def attributes(name: str) -> dict[str, Any]:
        flagged = {"standard_name": "quality_flag"} if name in records.flags else {}
        return _STATED.get(name, flagged)

    stamps = Stamps.of_cf(seconds, _TIME, options, origin)
    time, axis = stamps.in_model_units(stamps.values)
    options = replace(
        options,
        form="points",
        variables=options.variables or [_observed(records, origin)],
        coords=options.coords or places,
        keep=keep or None,
    )
    contents = Contents(
        origin, list(columns), table, whole, attributes, lambda row: f"line {lines[row]:.0f}"
    )
    return points_in(contents, time, options, time_attributes=axis)


def _named(
    codes: Floats, names: dict[int, str], negative: str, origin: str, what: str = "vertical"
) -> Any:
    """A negative kind is the index of the state that a reading reads."""
    distinct, index = np.unique(codes, return_inverse=True)
    found = [names.get(code, negative * (code < 0)) for code in distinct.tolist()]
    if "" in found:
        raise InputError(
            f"{origin} has the {what} {distinct[found.index('')]:g}; expected one of "
            f"{', '.join(map(str, names))}. Correct the records or the header."
        )
    return np.array(found)[index]


def _place(columns: dict[str, Any], origin: str, options: Options) -> list[str]:
    """Put the columns of the position in place of x, y and z, and give their names."""
    x, y, z = (columns.pop(name) for name in "xyz")
    if np.isnan(y).all():
        columns["x"] = x
        return ["x"]
    columns |= {"lon": np.degrees(x), "lat": np.degrees(y)}
    found, counts = np.unique(columns["vertical"], return_counts=True)
    horizontal = options.coords and set(options.coords) <= {"lon", "lat"}
    if horizontal or set(found) <= {"surface", "undefined"}:
        return ["lon", "lat"]
    if len(found) > 1:
        listed = ", ".join(f"{count} by {name}" for name, count in zip(found, counts, strict=True))
        raise InputError(
            f"{origin} places its readings in several ways ({listed}); expected one. Select it, "
            f'as in observations.keep = {{vertical = ["{found[counts.argmax()]}"]}}.'
        )
    columns[str(found[0])] = z
    return ["lon", "lat", str(found[0])]


def _observed(records: Records, origin: str) -> str:
    """The copy that holds the readings. Others hold the truth, or an ensemble's predictions."""
    found = [name for name in records.copies if re.search(r"(?i)observation", name)]
    if len(found := found or records.copies) != 1:
        raise InputError(
            f"{origin} has the copies {', '.join(found[:6]) or '(none, as in an obs_seq.in)'}; "
            "expected one of observations. Name it in observations.variables."
        )
    return found[0]
