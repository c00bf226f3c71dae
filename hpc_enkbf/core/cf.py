"""What the CF conventions say of axes and times."""

import re
from collections.abc import Mapping
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from hpc_enkbf.core.arrays import Floats
from hpc_enkbf.core.errors import InputError

_UNITS = {  # Each one's length in seconds, if that is fixed, and its short spellings.
    "nanoseconds": (1e-9, "ns nsec"),
    "microseconds": (1e-6, "us µs usec microsec"),
    "milliseconds": (1e-3, "ms msec millisec"),
    "seconds": (1.0, "s sec"),
    "minutes": (60.0, "min"),
    "hours": (3600.0, "h hr"),
    "days": (86400.0, "d"),
    "weeks": (604800.0, ""),
    "months": (None, "mon"),
    "years": (None, "yr"),
}
SECONDS = {unit: seconds for unit, (seconds, _) in _UNITS.items() if seconds}
_EPOCH = re.compile(  # cftime drops in silence what it cannot parse, such as CF's own zone -6:00.
    r"(?P<year>-?\d{1,5})(?:(?:-|(?<=^\d{4})(?=\d{4}))(?P<month>\d\d?)(?:-?(?P<day>\d\d?))?)?"
    r"(?:[ T_]+(?P<hour>\d\d?)(?::?(?P<minute>\d\d?)(?::?(?P<second>\d\d?(?:\.\d*)?))?)?)?"
    r"(?: *(?:Z|UTC|GMT))?"
    r"(?:(?(hour) *| +)(?P<sign>[+-]|(?<= ))(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?"
    r" *(?P<rest>(?![AP]M)[A-Z(]\D*|)",
    re.IGNORECASE,
)
_AXES = {
    "X": "x lon long longitude nav_lon easting degrees_east degree_east degrees_e degree_e",
    "Y": "y lat latitude nav_lat northing degrees_north degree_north degrees_n degree_n",
    "Z": "z depth height altitude lev level",
}


def text(value: Any) -> str:
    """An attribute as text."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def attributes_of(variable: Any) -> dict[str, Any]:
    """Of a variable of netCDF4, h5py or xarray."""
    return dict(variable.__dict__ if hasattr(variable, "ncattrs") else variable.attrs)


def role_of(name: str, attributes: Mapping[str, Any] = {}) -> str:
    """X, Y or Z if the attributes or the name tell, and otherwise the name."""
    for hint in *(attributes.get(key, "") for key in ("axis", "standard_name", "units")), name:
        for role, words in _AXES.items():
            if text(hint).lower() in words.split():
                return role
    return name


class Reckoning(NamedTuple):
    """Units such as "days since 2024-01-01". Months and years are those of the calendar."""

    unit: str
    epoch: str = ""
    calendar: str = ""

    @classmethod
    def of(cls, attributes: Mapping[str, Any]) -> "Reckoning":
        """From a variable's attributes."""
        units = text(attributes.get("units", "")).strip()
        stated, *epoch = re.split(r"(?i)\s+since\s+", units, maxsplit=1)
        words = {stated.lower(), stated.lower().removesuffix("s")}
        known = (unit for unit, (_, own) in _UNITS.items() if words & {unit[:-1], *own.split()})
        return cls(next(known, stated), "".join(epoch), text(attributes.get("calendar", "")))

    def attributes(self) -> dict[str, str]:
        """The inverse, or nothing without an epoch."""
        found = {"units": f"{self.unit} since {self.epoch}", "calendar": self.calendar}
        return {key: value for key, value in found.items() if value and self.epoch}

    def remark(self) -> str:
        """What follows the epoch's date, time and offset, such as a zone by name."""
        return found["rest"] if (found := _EPOCH.fullmatch(self.epoch)) else ""

    def origin(self) -> Any:
        """The epoch as one of cftime's dates, in UTC."""
        import cftime

        try:
            if (found := _EPOCH.fullmatch(self.epoch)) is None:
                raise ValueError("expected such as 2024-01-31 12:00")
            part, calendar = found.groupdict("0"), self.calendar or "standard"
            day = f"{part['year']}-{found['month'] or 1}-{found['day'] or 1}"
            clock = 3600 * int(part["hour"]) + 60 * int(part["minute"]) + float(part["second"])
            if max(clock / 1440, int(part["minute"]), float(part["second"])) > 60:
                raise ValueError("a day has no such time")
            zone = (60 * int(part["hours"]) + int(part["minutes"])) * (-1) ** (part["sign"] == "-")
            midnight = cftime.num2date(0, f"days since {day}", calendar)
            return midnight + timedelta(minutes=-zone, seconds=clock)
        except (ValueError, TypeError) as error:
            raise InputError(
                f"{self.epoch} is no date in the calendar {self.calendar or 'standard'} ({error}). "
                "Correct it, or the attribute calendar."
            ) from error

    def dates(self, values: Floats) -> Any:
        """As datetime64 or, in another calendar than ours, as cftime's dates."""
        import cftime

        seconds, own = self.converted(values, "seconds")
        calendar = self.calendar or "standard"
        found = cftime.num2date(seconds, f"seconds since {own.origin()}", calendar, False)
        if len(found) and isinstance(found[0], cftime.datetime):
            return found
        return found.astype("datetime64[us]")

    def converted(self, values: Floats, unit: str) -> tuple[Floats, "Reckoning"]:
        """The same times in another unit. Months count from the start of the epoch's own."""
        if self.unit == "years":
            return self._replace(unit="months").converted(12 * values, unit)
        if self.unit == unit or "months" not in (self.unit, unit):
            scaled = values * SECONDS.get(self.unit, 1) / SECONDS.get(unit, 1)
            return scaled, self._replace(unit=unit)
        epoch = origin = self.origin()
        if unit == "months" or epoch.day > 28:
            epoch = epoch.replace(day=1, hour=0, minute=0, second=0, microsecond=0)
        roughly = values if self.unit == "months" else values * SECONDS[self.unit] / (30.4 * 86400)
        margin = 3 + 0.02 * np.nanmax(np.abs(roughly))
        months = np.arange(int(np.nanmin(roughly) - margin), int(np.nanmax(roughly) + margin))
        months = months[12 * epoch.year + epoch.month + months > 12]
        years, within = np.divmod(epoch.month - 1 + months, 12)
        pairs = zip(years.tolist(), within.tolist(), strict=True)
        starts = [epoch.replace(year=epoch.year + year, month=month + 1) for year, month in pairs]
        seconds = [(start - origin).total_seconds() for start in starts]
        if unit == "months":
            counted = np.interp(values * SECONDS[self.unit], seconds, months)
            return counted, Reckoning(unit, str(epoch), self.calendar)
        elapsed = np.interp(values, months, seconds) / SECONDS[unit]
        whole = self.epoch + "-01" * (2 - self.epoch.count("-")) * (len(self.epoch) < 8)
        return elapsed, Reckoning(unit, whole, self.calendar)
