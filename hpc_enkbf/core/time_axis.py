"""Dates, durations and other axes' numbers, as numbers on a run's one time axis."""

import re
from datetime import timedelta
from typing import Any

import numpy as np

from hpc_enkbf.core.arrays import Floats
from hpc_enkbf.core.cf import SECONDS, Reckoning, text
from hpc_enkbf.core.errors import InputError

_REAL = ("", "standard", "gregorian", "proleptic_gregorian", "julian")
_ALIASES = {"365_day": "noleap", "366_day": "all_leap"}
_ZONED = re.compile(r":\d\d(\.\d+)? ?[+-]\d\d?(:?\d\d)?$")
_DATE = re.compile(r"\d{4}-\d\d-\d\d($|[ T])")
_DURATION = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*([A-Za-zµ]+)\s*")


def axis_of(data: Any) -> Reckoning:
    """That of some observations. It has no epoch if they have no dates."""
    return Reckoning.of(getattr(data, "time_attributes", {}))


def _first(values: Any) -> Any:
    entries = np.ravel(np.asarray(values, object))
    return next((one for one in entries if one is not None and one == one), None)


def holds_dates(values: Any) -> bool:
    """Whether it is a date, or has them: NumPy's, pandas', cftime's, Python's, or ISO text."""
    kind = getattr(getattr(values, "dtype", None), "kind", "O")
    if kind not in "OSU" or (hasattr(values, "attrs") and not hasattr(values, "values")):
        return kind == "M"
    if isinstance(first := _first(values), str | bytes):
        return bool(_DATE.match(text(first)))
    return isinstance(first, np.datetime64) or hasattr(first, "year")


def holds_durations(values: Any) -> bool:
    """Whether it is one of NumPy's, pandas' or Python's, or has them."""
    kind = getattr(getattr(values, "dtype", None), "kind", "O")
    if kind != "O" or (hasattr(values, "attrs") and not hasattr(values, "values")):
        return kind == "m"
    return isinstance(_first(values), timedelta | np.timedelta64)


def since_earliest(dates: Any, name: str) -> tuple[Floats, Reckoning]:
    """Seconds, and their axis. Zoned dates give a zoned epoch, and a missing date gives NaN."""
    import pandas as pd

    if not isinstance(dates, pd.Index | pd.Series):
        dates = np.ravel(dates)
    first = _first(dates) if dates.dtype.kind in "OSU" else None
    try:
        if calendar := getattr(first, "calendar", ""):
            least = min(one for one in dates if hasattr(one, "calendar"))
            gaps = [(one - least).total_seconds() if one and one == one else None for one in dates]
            return np.array(gaps, np.float64), Reckoning("seconds", str(least), calendar)
        if isinstance(first, pd.Period):
            raise ValueError("a period is no instant; use to_timestamp() to say which is meant")
        if first is not None:
            dates = [pd.Timestamp(text(v) if isinstance(v, str | bytes) else v) for v in dates]
            zoned = {one.tz is not None for one in dates if one is not pd.NaT}
            if len(zoned) > 1:
                raise ValueError("some have a time zone and some do not")
            dates = pd.to_datetime(dates, utc=zoned == {True})
        index = pd.DatetimeIndex(dates)
        if index.isna().all():
            raise ValueError("there is none")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: the dates cannot be used: {error}. Correct them.") from error
    index = index if index.tz is None else index.tz_convert("UTC")
    least = index.min().floor("us")
    seconds = ((index - least) / pd.Timedelta(seconds=1)).to_numpy(np.float64)
    return seconds, Reckoning("seconds", str(least), "proleptic_gregorian" * (least.year < 1583))


def on_axis(times: Any, axis: Reckoning, name: str, own: Reckoning | None = None) -> Any:
    """Dates, durations since time 0, or numbers on their `own` axis, as numbers on `axis`.

    Anything else is on it already, and comes back as it is. `name` is for errors.
    """
    if holds_durations(times):
        return as_duration(times, axis, name)
    if not holds_dates(times):
        return times if own is None or own == axis else _moved(times, own, axis, name)
    if not axis.epoch:
        raise InputError(
            f"{name} holds dates, but the run's times are plain numbers. Give numbers in the "
            "model's unit of time, or give the observations dates and a time_unit."
        )
    if _calendar(axis) == "real" or hasattr(_first(times), "calendar"):
        seconds, own = since_earliest(times, name)
        if _ZONED.search(axis.epoch) and not (_ZONED.search(own.epoch) or own.calendar):
            raise InputError(
                f"{name} has no time zone, as in {own.epoch}, but the run's dates have one. Give "
                "it one too, such as Z for UTC."
            )
    else:  # A model's calendar: a date is its year, month and day there.
        own = axis._replace(unit="seconds")
        labels = [own._replace(epoch=text(one)) for one in np.ravel(times)]
        seconds = np.array([_apart(one, own, name) for one in labels])
    numbers = _moved(seconds, own, axis, name)
    return numbers.reshape(np.shape(times)) if np.ndim(times) else float(numbers[0])


def as_duration(value: Any, axis: Reckoning, name: str) -> Any:
    """A timedelta, or text such as "6 hours", in the axis's unit. A number stays as it is."""
    if holds_dates(value):
        raise InputError(f'{name} is the date {value}; expected a duration, such as "6 hours".')
    if isinstance(value, str):
        found = _DURATION.fullmatch(value)
        unit = Reckoning.of({"units": found[2]}).unit if found else ""
        if not found or unit not in (*SECONDS, "months", "years"):
            raise InputError(f'{name} is "{value}"; expected a number, or such as "6 hours".')
        count: Any = float(found[1])
    elif holds_durations(value):
        import pandas as pd

        try:
            seconds = pd.to_timedelta(np.ravel(value)) / pd.Timedelta(seconds=1)
        except ValueError as error:
            raise InputError(f"{name} is {value}, of no fixed length. Give a number.") from error
        count, unit = seconds.to_numpy(np.float64).reshape(np.shape(value))[()], "seconds"
    else:
        return value
    if axis.unit == "months" and unit in ("months", "years"):
        return count * (12 if unit == "years" else 1)
    if unit not in SECONDS or axis.unit not in SECONDS:
        why = "months differ in length" if axis.unit else "the observations have no dates"
        raise InputError(
            f"{name} is a duration in {unit}, but {why}. Give a number in the model's unit."
        )
    return count * SECONDS[unit] / SECONDS[axis.unit]


def _calendar(axis: Reckoning) -> str:
    name = axis.calendar.lower()
    return "real" if name in _REAL else _ALIASES.get(name, name)


def _apart(later: Reckoning, earlier: Reckoning, name: str) -> float:
    """The seconds between two epochs."""
    if _calendar(later) != _calendar(earlier):
        raise InputError(
            f"{name} is in the calendar {later.calendar or 'standard'}; expected that of the run, "
            f"{earlier.calendar or 'standard'}. Convert it, as with xarray's convert_calendar."
        )
    if later.remark() != earlier.remark():
        raise InputError(
            f"{name} counts from {later.epoch} and the run from {earlier.epoch}, but "
            f"{later.remark() or earlier.remark()!r} cannot be read. Write the epoch on a clock of "
            "24 hours, with any zone as an offset such as -05:00."
        )
    try:
        ends = later.origin(), earlier.origin()
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    whole = [((v.toordinal() * 24 + v.hour) * 60 + v.minute) * 60 + v.second for v in ends]
    return float(whole[0] - whole[1] + (ends[0].microsecond - ends[1].microsecond) / 1e6)


def _moved(values: Any, own: Reckoning, axis: Reckoning, name: str) -> Any:
    """Through whole microseconds, so that an instant gets one number from any axis."""
    if not (own.epoch and axis.epoch):
        raise InputError(
            f"{name} and the run's other times must all have dates, or none. Give each units such "
            'as "days since 2024-01-01".'
        )
    values = np.asarray(values, np.float64)
    if own.unit == axis.unit and not _apart(own, axis, name):
        return values
    seconds, own = own.converted(values, "seconds")
    seconds = np.round(seconds, 6) + _apart(own, axis, name)
    if axis.unit in SECONDS:
        return seconds / SECONDS[axis.unit]
    roughly = np.array([np.nanmin(seconds), np.nanmax(seconds)]) / (30.4 * 86400)
    margin = 3 + 0.02 * np.abs(roughly).max()
    months = np.arange(int(roughly[0] - margin), int(roughly[1] + margin), dtype=np.float64)
    return np.interp(seconds, axis.converted(months, "seconds")[0], months)
