"""A column of dates. pandas parses them, with one order of day, month and year for all."""

import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from hpc_enkbf.core import InputError
from hpc_enkbf.observations import Options

_ISO = re.compile(r"\d{4}-\d\d(-\d\d)?($|[ T]\d\d?:\d\d(?!.*[AP]M))", re.IGNORECASE)
_NUMERIC = re.compile(r"(\d{4}|\d\d?)([./-] ?| )(\d\d?)\2(\d{4}|\d\d?)(?!\d)")
_CLOCKS: tuple[str, ...] = ("", "%H:%M", "%H:%M:%S", "%H:%M:%S.%f", "%I:%M %p", "%I:%M:%S %p")
_CLOCKS += ("%I:%M%p", "%I:%M:%S%p")
_ZONE = r":\d\d(?:\.\d+)? ?(?:Z|[+-]\d\d(?::?\d\d)?)$"
_CLOCK_FIRST = re.compile(
    r"^\s*(\d\d?:\d\d(?::\d\d(?:\.\d+)?)?)((?: ?[AP]M)?),? +(?![AP]M)(\w.{5,})$"
)
_DAY_END = re.compile(r"(?<=[ T])24:00(?![:0.]*[1-9])")
_COMPACT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def looks_like_date(cell: str) -> bool:
    """Whether a cell is a date in some format."""
    cell = _CLOCK_FIRST.sub(r"\3", cell)
    return bool(_ISO.match(cell) or _NUMERIC.match(cell) or _with_month_name(cell))


def plain_format(cell: str) -> str | None:
    """That of an ISO date without a zone, which pandas can parse as it reads, and far faster."""
    if not (found := re.fullmatch(r"\d{4}-\d\d-\d\d(?:([ T])\d\d:\d\d(:\d\d)?)?", cell)):
        return None
    if int(pd.__version__.partition(".")[0]) >= 3:  # Earlier ones let zones slip in under this.
        return "ISO8601"
    return "%Y-%m-%d" + (f"{found[1]}%H:%M" if found[1] else "") + (":%S" if found[2] else "")


def _with_month_name(cell: str) -> str | None:
    """The format of the date in a cell such as 12 Jan 2024 10:00."""
    date = re.sub(r"[ T,]+\d\d?:\d\d.*", "", cell)
    with warnings.catch_warnings(action="ignore"):
        worded = re.search(r"[A-Za-z]{3}", date) and len(date) < 40
        found = guess_datetime_format(date.title()) if worded else None
    if short := re.fullmatch(r"\d\d?([- ])([A-Za-z]{3})\1\d\d", date):  # as spreadsheets write
        month = pd.to_datetime(short[2], format="%b", errors="coerce")
        found = None if month is pd.NaT else short[1].join(["%d", "%b", "%y"])
    return found if found and re.search("%[Yy]", found) and re.search("%[bB]", found) else None


def compact_dates(numbers: Any) -> Any:
    """Numbers such as 202405130930 as dates, or None if they are not all such."""
    layout = _COMPACT.get(len(first := f"{numbers[0]:.0f}"))
    if layout is None or (numbers != np.rint(numbers)).any() or first[:2] not in ("18", "19", "20"):
        return None
    text = pd.Series(numbers.astype(np.int64)).astype(str)
    dates = pd.to_datetime(text, format=layout, errors="coerce")
    return None if dates.isna().any() else dates


class Dates:
    """Reads them. `fail` raises for a row, given what was expected there."""

    def __init__(self, options: Options, origin: str, fail: Callable[[int, str], Any]) -> None:
        self._options, self._origin, self._fail = options, origin, fail
        self.notes: list[str] = []

    def of(self, columns: list[Any]) -> Any:
        """From one column of text, from a date and a time of day, or from year, month and so on."""
        if columns[0].dtype.kind == "M":
            return self._complete(columns[0])
        first, *more = (column.fillna("").astype(str).reset_index(drop=True) for column in columns)
        if self._options.date_format or not more:
            return self._parse(first.str.cat(more, sep=" ") if more else first)
        if len(more) > 1:
            text = first.str.cat(more[:2], sep="/")
            clock = [*more[2:], pd.Series("0", first.index)][: max(2, len(more) - 2)]
            text = text + " " + clock[0].str.cat(clock[1:], sep=":") if more[2:] else text
            return self._parse(text)
        hours = pd.to_numeric(more[0].str.replace(",", "."), errors="coerce")
        if hours.isna().any():
            return self._parse(first + " " + more[0])
        for row in np.flatnonzero(~hours.between(0, 24))[:1]:
            fix = 'For HHMM, set observations.date_format, such as "%Y-%m-%d %H%M"'
            self._fail(int(row), f"an hour from 0 to 24. {fix}")
        return self._parse(first) + pd.to_timedelta(hours * 3600, unit="s").dt.round("us")

    def _parse(self, text: Any) -> Any:
        if _CLOCK_FIRST.match(text.iloc[0]) and not self._options.date_format:
            text = text.str.replace(_CLOCK_FIRST, r"\3 \1\2", regex=True)
        if (ending := text.str.contains("24:00", regex=False)).any():  # the end of that day
            midnight = text.where(~ending, text.str.replace(_DAY_END, "00:00", regex=True))
            return self._parsed(midnight) + pd.to_timedelta((midnight != text).astype(int), "D")
        return self._parsed(text)

    def _parsed(self, text: Any) -> Any:
        if self._options.date_format:
            return self._complete(self._by(text, self._options.date_format))
        if re.search(r"^\s|\s$|UTC|GMT", text.iloc[0]):  # Some libraries flip the sign of UTC+1.
            text = text.str.strip().str.replace(r" ?(?:UTC|GMT)$", "+00:00", regex=True)
            text = text.str.replace(r" ?(?:UTC|GMT) ?([+-])(\d)(?!\d)", r"\g<1>0\2", regex=True)
            text = text.str.replace(r" ?(?:UTC|GMT) ?(?=[+-])", "", regex=True)
        if _ISO.match(text.iloc[0]):
            if text.str.len().nunique() > 1 and text.str.contains(_ZONE).nunique() > 1:
                self._refuse_mixed_zones()  # Old versions of pandas would take them.
            return self._complete(self._by(text, "ISO8601"))
        date, parts, left = self._date_format(text), [], text.str.strip()
        zone = re.search(_ZONE, left.iloc[0])
        suffix = (" %z" if " " in zone[0] else "%z") if zone else ""
        clocks = [gap * bool(clock) + clock for clock in _CLOCKS for gap in (" ", "T", ", ")]
        layouts = [date + clock + suffix for clock in clocks]
        while len(left):  # The time of day may be written more or less fully from row to row.
            fits = (one for one in layouts if self._by(left.iloc[:1], one).notna().all())
            if (layout := next(fits, None)) is None:
                self._complete(self._by(left, layouts[0]))
                break
            found = self._by(left, layout, utc=bool(zone))
            parts.append(found.dropna().dt.as_unit("us"))
            left = left[found.isna()]
        dates = pd.concat(parts).sort_index()
        if "%y" in date and (dates.dt.year % 100 >= 50).any():
            note = f"{self._origin} has years of two digits; 50 to 99 are taken as 1950 to 1999."
            self.notes.append(note)
            dates = dates.where(dates.dt.year < 2050, dates - pd.DateOffset(years=100))
        return dates

    def _by(self, text: Any, layout: str, utc: bool = False) -> Any:
        try:
            with warnings.catch_warnings(action="error", category=FutureWarning):
                return pd.to_datetime(text, format=layout, errors="coerce", utc=utc)
        except (ValueError, FutureWarning, re.error) as error:
            if utc:
                raise InputError(f"observations.date_format is {layout!r}: {error}.") from None
        if layout == "ISO8601" and not text.str.contains(_ZONE).all():
            self._refuse_mixed_zones()
        return self._by(text, layout, utc=True)  # The offset changes, as it does in summer.

    def _refuse_mixed_zones(self) -> None:
        raise InputError(
            f"{self._origin} has dates with and without a time zone. Give all or none one."
        )

    def _complete(self, dates: Any) -> Any:
        for row in dates.index[dates.isna()][:1]:
            self._fail(
                int(row),
                "a number, or a date such as 2024-01-31 12:00, written like the others. Correct "
                "it, give observations.date_format, or name the column in observations.time",
            )
        return dates

    def _date_format(self, text: Any) -> str:
        if (first := _NUMERIC.match(text.iloc[0])) is None:
            return _with_month_name(text.iloc[0]) or "%Y-%m-%d"
        if len(first[1]) == 4:
            return first[2].join(["%Y", "%m", "%d"])
        parts = text.str.extract("^" + _NUMERIC.pattern)[[0, 2, 3]].dropna().astype(int).to_numpy()
        order, short = self._options.date_order, len(first[4]) < 4
        if order is None:
            spans = np.ptp(parts, axis=0)
            either = short and parts[:, 1].max() <= 12 and parts[:, 2].max() <= 31
            if either and spans[2] > spans[0]:
                raise InputError(
                    f"{self._origin}: {first[0]} may begin or end with its year. Set "
                    'observations.date_format, such as "%y-%m-%d", or observations.date_order.'
                )
            telling = parts[parts[:, :2].max(axis=1) > 12]
            if not len(telling) and (parts[:, 0] != parts[:, 1]).any():
                raise InputError(
                    f"{self._origin}: {first[0]} may have its day or its month first, and no other "
                    'date settles it. Set observations.date_order to "day-first" or "month-first".'
                )
            order = "day-first" if len(telling) and telling[0, 0] > 12 else "month-first"
        fields = ["%d", "%m"] if order == "day-first" else ["%m", "%d"]
        return first[2].join([*(fields), "%y" if short else "%Y"])
