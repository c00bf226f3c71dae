"""Snapshots and points from the named columns of a file, whatever its format."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_enkbf.core import Floats, InputError, role_of
from hpc_enkbf.observations import Options, Points

_PLACES = [one.split() for one in ("coords", "lon lat", "longitude latitude", "x y z", "x y", "x")]
_UNCLEAR = ("error", "err", "sd", "std", "sigma", "uncertainty", "stderr")
_HEIGHTS = ("z", "height", "depth", "altitude", "level")


def _unstated(name: str) -> Mapping[str, Any]:
    return {}


@dataclass(frozen=True)
class Contents:
    """The labelled table that every reader gives. Flags, units and matching come after it.

    Attributes:
        names: Those of its columns.
        table: Numbers side by side, with a row for each time or reading and NaN for a gap, from
            their names and the key that gave those. It applies `Options.codes_for` that key.
        whole: A column as it is stored. One of `Options.labels` may hold text.
        attributes: What the file states of a column, in CF's words: "units", "positive", "axis",
            "standard_name", "flag_values". A column whose name says that it has flags needs none.
        place: Where a row is, such as "line 12". Points skip a row whose time or position is NaN.
        notes: Warnings about how it was read.
    """

    origin: str
    names: Collection[str]
    table: Callable[[list[str], str], Any]
    whole: Callable[[str], Any]
    attributes: Callable[[str], Mapping[str, Any]] = _unstated
    place: Callable[[int], str] = "row {}".format
    notes: Sequence[str] = ()

    def start(self, options: Options) -> Any:
        """From the job, or else from the file."""
        if options.start is None and "start" in self.names:
            return np.asarray(self.whole("start")[...]).reshape(-1)[0]
        return options.start

    def variance(self, options: Options, rows: int) -> Any:
        """Numbers from the job, or the variables that it names, or the file's own `variance`."""
        key = "variance" if options.sd is None else "sd"
        given = getattr(options, key)
        if given is None:
            if "variance" not in self.names:
                return None
            given = "variance"
        names = [given] if isinstance(given, str) else given
        named = isinstance(names, list) and names and isinstance(names[0], str)
        stored = named and len(names) == 1 and names[0] in self.names
        if not named:
            values = np.asarray(given)
        elif stored and not _per_row(self.whole(names[0]), rows, options):
            values = self.whole(names[0])[...]
        else:
            values = self.table(names, key)
        return values if key == "variance" else _Mapped(values, _signed_square)


def _signed_square(sd: Floats) -> Floats:
    return sd * np.abs(sd)


def _per_row(variable: Any, rows: int, options: Options) -> bool:
    """Whether a variable has an entry for each time. Otherwise a flat one is by sensor."""
    return len(variable.shape) > 1 or (variable.shape == (rows,) and options.form == "points")


class _Mapped:
    """A function of a table, applied to whatever rows are read."""

    dtype = np.dtype(np.float64)

    def __init__(self, table: Any, function: Callable[[Floats], Floats], shape: Any = None) -> None:
        self._table, self._function, self.shape = table, function, shape or table.shape

    def __getitem__(self, rows: Any) -> Floats:
        return self._function(self._table[rows])


def points_in(contents: Contents, time: Floats, options: Options, **labels: Any) -> Points:
    """The table with these times, and the columns that `options` name, or the usual ones."""
    options.require_form("points")
    origin, names = contents.origin, contents.names
    labels["origin"] = origin

    def flat(table: Any, key: str) -> Any:
        if len(table.shape) == 2 and table.shape[1] != 1:
            raise InputError(
                f"observations.{key} gives {table.shape[1]} columns of {origin}; expected one."
            )
        return _Mapped(table, np.ravel, table.shape[:1]) if len(table.shape) == 2 else table

    value = flat(contents.table(options.variables or ["value"], "variables"), "variables")
    if (variance := contents.variance(options, len(time))) is None:
        unclear = next((f", and {name} may hold either" for name in names if name in _UNCLEAR), "")
        raise InputError(
            f"{origin} has no variance{unclear}. Set observations.variance or, for standard "
            "deviations, observations.sd: to a number, or to the name that holds them."
        )
    places = options.coords or next((one for one in _PLACES if set(one) <= set(names)), None)
    if places is None or (not options.coords and set(_HEIGHTS) & set(names) - set(places)):
        raise InputError(
            f"{origin} has {', '.join(names)}, and it is not clear which give the position. List "
            "them in observations.coords, in the order of the model's state_coords."
        )
    field = options.field or ("field" if "field" in names else None)
    variance, coords = flat(variance, "variance"), contents.table(places, "coords")
    C, start = contents.whole("C") if "C" in names else None, contents.start(options)
    labels["field"] = contents.whole(field) if field and field in names else field
    if not options.coords and places != ["coords"]:
        labels["axes"] = [role_of(name) for name in places]
    return Points(time, value, variance, coords, C, start, window=options.window, **labels)


def snapshot_keys(contents: Contents, form: str, rows: int, options: Options) -> dict[str, Any]:
    """What `Observations` takes beside its times and values."""
    options.require_form(form)
    if form != "snapshot":
        return {}
    return {"variance": contents.variance(options, rows), "start": contents.start(options)}
