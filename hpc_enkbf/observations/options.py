"""What a data file may leave unsaid, and how its time stamps become interval edges."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np

from hpc_enkbf.core import Floats, InputError

FORMS = ("dY", "Y", "rate", "snapshot")
UNITS = ("seconds", "minutes", "hours", "days", "months")
_CHOICES = {
    "form": (*FORMS, "points"),
    "stamp": ("end", "start"),
    "time_unit": UNITS,
    "match": ("labels", "position"),
    "date_order": ("day-first", "month-first"),
    "decimal": (".", ","),
}


@dataclass(frozen=True)
class Options:
    """The keys of a job's `[observations]` table, apart from its path."""

    form: Literal["dY", "Y", "rate", "snapshot", "points"] | None = None
    time: str | list[str] | None = None
    variables: list[str] | None = None
    stamp: Literal["end", "start"] = "end"
    time_unit: Literal["seconds", "minutes", "hours", "days", "months"] | None = None
    date_order: Literal["day-first", "month-first"] | None = None
    decimal: Literal[".", ","] | None = None
    missing: list[float | str] | None = None
    max_interval: float | None = None
    transposed: bool = False
    variance: Any = None  # numbers, or the names that hold them
    sd: Any = None  # likewise, in place of that
    start: Any = None  # a number or a date
    coords: list[Any] | None = None
    field: str | None = None
    window: Any = None  # a number or a duration
    cycle: Any = None  # likewise
    header: int | None = None  # its line, or 0 for none
    date_format: str | None = None
    station: str | None = None
    match: Literal["labels", "position"] = "labels"
    keep: dict[str, Any] | None = None  # the flags to accept, by the name that holds them
    fields: dict[str, str] | None = None  # the states' name for each variable
    units: dict[str, str] | None = None
    cells: list[float] | None = None
    cell_time: Any = None
    cell_correlation: float = 0.0
    withhold: Any = None  # a share, or further files
    usual_time_unit: str | None = None  # for dates, where no model asks for a unit

    @property
    def labels(self) -> list[str]:
        """The columns that may hold text: those of fields and of flags."""
        return ["field", *([self.field] if self.field else []), *(self.keep or ())]

    def codes_for(self, key: str) -> list[float]:
        """Those for the columns of this key. A position or a flag may equal a code by chance."""
        return [] if key in ("coords", "keep") else self.codes

    @property
    def codes(self) -> list[float]:
        """The numbers that stand for a gap."""
        return [code for code in self.missing or () if not isinstance(code, str)]

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (found := getattr(self, name)) is not None and found not in choices:
                raise InputError(f"observations.{name} is {found!r}; expected one of {choices}.")
        if self.variance is not None and self.sd is not None:
            raise InputError(
                "observations has both variance and sd; expected one. Remove the other."
            )
        for flag, accepted in self._table("keep").items():
            if not isinstance(accepted, list | tuple | range | set) or not accepted:
                raise InputError(
                    f"observations.keep has {flag} = {accepted!r}; expected a list of the flags "
                    "to accept, such as [1, 2]."
                )
        for name in "fields", "units":
            if not all(isinstance(word, str) for word in self._table(name).values()):
                raise InputError(f"observations.{name} is {getattr(self, name)}; expected text.")
        widths = np.ravel(() if self.cells is None else self.cells)
        if widths.dtype.kind not in "iuf" or not (np.isfinite(widths) & (widths >= 0)).all():
            raise InputError(f"observations.cells is {self.cells}; expected widths of 0 or more.")
        if not 0 <= self.cell_correlation <= 1:
            raise InputError(
                f"observations.cell_correlation is {self.cell_correlation}; expected 0 to 1."
            )
        share = self.withhold
        if isinstance(share, bool) or (isinstance(share, Real) and not 0 <= float(share) <= 1):
            raise InputError(
                f"observations.withhold is {share}; expected a share from 0 to 1, such as 0.1, or "
                "the files to withhold."
            )
        if self.cells is None and (self.cell_time or self.cell_correlation):
            raise InputError("observations.cells is missing. Give a width for each coordinate.")

    def _table(self, name: str) -> Mapping[str, Any]:
        if not isinstance(found := getattr(self, name) or {}, Mapping):
            raise InputError(f"observations.{name} is {found!r}; expected a table, by name.")
        return found

    def require_form(self, form: str) -> None:
        """Refuse keys that mean nothing for this form."""
        unused = [] if form == "points" else ["coords", "field", "fields", "cells", "window"]
        unused += [] if form == "points" else ["cycle", "withhold"]
        instants = form in ("snapshot", "points")
        unused += ["max_interval"] if instants else ["variance", "sd", "start"]
        for name in unused:
            if getattr(self, name) is not None:
                raise InputError(
                    f'observations.{name} has no use with the form "{form}". Remove it.'
                )

    @property
    def clocks(self) -> list[str]:
        """The names in `time`. In a CSV file, a date and a time of day may be two columns."""
        return [self.time] if isinstance(self.time, str) else list(self.time or ())

    def clock(self) -> str:
        """The name of the one variable of times."""
        if len(self.clocks) > 1:
            raise InputError("observations.time is a list, which is for CSV only. Give one name.")
        return [*self.clocks, "time"][0]

    def form_of(self, names: list[str], origin: str) -> str:
        """The stated form, or the one that the data's only variable is named after."""
        if self.form is not None:
            return self.form
        if len(names) == 1 and names[0] in FORMS:
            return names[0]
        raise InputError(
            f"{origin} does not say whether it holds readings, increments or a path. Set "
            'observations.form: "snapshot" for readings at instants, "rate" for their means over '
            'intervals, "dY" for increments of Y, "Y" for the cumulative path, or "points" for a '
            "row for each reading."
        )

    def unit_for_dates(self, origin: str) -> str:
        """The unit that dates are counted in."""
        if (unit := self.time_unit or self.usual_time_unit) is None:
            raise InputError(
                f"{origin} has dates, but nothing says what one unit of the model's time is. Set "
                f"observations.time_unit to one of {', '.join(UNITS)}."
            )
        return unit

    def edges(
        self, stamps: Floats, ends_empty: tuple[bool, bool], origin: str
    ) -> tuple[Floats, slice]:
        """The edges of intervals that have one stamp each, and the rows that hold their data.

        One edge has no stamp. An outer row without data gives it; otherwise the outer interval is
        as long as its neighbour.
        """
        if len(stamps) < 2:
            raise InputError(f"{origin} has {len(stamps)} rows of data; expected at least two.")
        if self.stamp == "end":
            if ends_empty[0]:
                return stamps, slice(1, len(stamps))
            return np.insert(stamps, 0, 2 * stamps[0] - stamps[1]), slice(0, len(stamps))
        if ends_empty[1]:
            return stamps, slice(0, len(stamps) - 1)
        return np.append(stamps, 2 * stamps[-1] - stamps[-2]), slice(0, len(stamps))
