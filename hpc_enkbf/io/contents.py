"""The labelled table that every reader gives, and the errors that it holds."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hpc_enkbf.core import InputError
from hpc_enkbf.core.cf import text
from hpc_enkbf.observations import Options
from hpc_enkbf.observations.columns import Mapped
from hpc_enkbf.observations.units import conversion, convertible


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

    def unit(self, name: str, options: Options) -> str:
        """The job's word for it, or else the file's. It is empty if neither has one."""
        return (options.units or {}).get(name, text(self.attributes(name).get("units", "")))

    def variance(self, options: Options, read: Sequence[str] = ()) -> Any:
        """Numbers from the job, or the variables that it names, or the file's own `variance`.

        Named errors are converted to the units of the variables that are `read`.
        """
        key = "variance" if options.sd is None else "sd"
        given = getattr(options, key)
        if given is None:
            if "variance" not in self.names:
                return None
            given = "variance"
        names = [given] if isinstance(given, str) else given
        if not (isinstance(names, list) and names and isinstance(names[0], str)):
            values = np.asarray(given)
            return values if key == "variance" else values * np.abs(values)
        stored = len(names) == 1 and names[0] in self.names and options.form != "points"
        if stored and len(self.whole(names[0]).shape) < 2:
            table = self.whole(names[0])[...]
        elif len(names) == 1 and names[0] in self.names and not self.whole(names[0]).shape:
            table = np.asarray(self.whole(names[0])[...])
        else:
            table = self.table(names, key)
        pairs = zip(np.resize(names, len(read)).tolist(), read, strict=True)
        factors = {self._factor(name, variable, key, options) for name, variable in pairs}
        if len(factors) > 1:
            raise InputError(
                f"{self.origin}: the errors {', '.join(names)} are in different multiples of the "
                "units of their values; expected the same. Convert them."
            )
        factor = factors.pop() if factors else 1.0
        if key == "variance":
            return table if factor == 1 else Mapped(table, partial(np.multiply, factor))
        return Mapped(table, partial(_signed_square, factor))

    def _factor(self, errors: str, variable: str, key: str, options: Options) -> float:
        """Files often give a variance the units of its variable, and not their square."""
        stated, wanted = self.unit(errors, options), self.unit(variable, options)
        if key == "variance" and wanted:
            wanted = stated if convertible(stated, wanted) else f"({wanted})^2"
            wanted = wanted if convertible(stated, wanted) else ""
        return conversion(stated, wanted, f"{self.origin}: {errors}")[0]


def _signed_square(factor: float, sd: Any) -> Any:
    return factor**2 * sd * np.abs(sd)
