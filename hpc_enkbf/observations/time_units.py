"""From a file's times, or from dates, to numbers in the model's unit of time."""

from collections.abc import Mapping
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from hpc_enkbf.core import SECONDS, Floats, InputError, Reckoning
from hpc_enkbf.core.time_axis import holds_dates, holds_durations, on_axis, since_earliest
from hpc_enkbf.observations.options import Options


class Stamps(NamedTuple):
    """Times that are still to be scaled. Months are not, as their lengths differ."""

    values: Floats
    options: Options
    stated: str = ""  # their unit, if they need scaling
    attributes: Mapping[str, str] = {}
    epoch: Reckoning | None = None  # their axis, if they are seconds from dates

    @classmethod
    def of_dates(cls, dates: Any, options: Options, origin: str) -> "Stamps":
        """From anything that pandas takes as dates, or from cftime's."""
        unit, (seconds, own) = options.unit_for_dates(origin), since_earliest(dates, origin)
        if unit != "months":
            return cls(seconds, options, "seconds", epoch=own)
        seconds, own = _from_earliest(seconds, own, options.start)
        return cls.of_cf(seconds, own.attributes(), options, origin)

    @classmethod
    def of_cf(
        cls, values: Floats, attributes: Mapping[str, Any], options: Options, origin: str
    ) -> "Stamps":
        """From numbers with CF's `units` and `calendar`, if they have those."""
        stated = Reckoning.of(attributes)
        if not stated.epoch and options.time_unit is None:
            return cls(values, options)
        wanted = options.unit_for_dates(origin)
        calendrical = "months" in (wanted, stated.unit) or stated.unit == "years"
        unanchored = calendrical and not stated.epoch and stated.unit != wanted
        if stated.unit not in (*SECONDS, "months", "years") or unanchored:
            raise InputError(
                f"{origin}: the time has the units {attributes.get('units', '')!r}, which cannot "
                f'be converted to {wanted}; expected such as "hours since 2024-01-01". To use its '
                "numbers as they are, remove the attribute units and observations.time_unit."
            )
        if calendrical and stated.epoch:
            try:
                values, stated = stated.converted(values, wanted)
            except ValueError as error:
                raise InputError(f"{origin}: the time's units cannot be read ({error}).") from error
        scaled_from = "" if calendrical else stated.unit
        return cls(values, options, scaled_from, stated._replace(unit=wanted).attributes())

    def in_model_units(self, edges: Floats) -> tuple[Floats, dict[str, str]]:
        """These values, or edges made from them; and the CF attributes of the result."""
        unit = self.options.time_unit or self.options.usual_time_unit or ""
        if self.epoch is not None:
            seconds, own = _from_earliest(edges, self.epoch, self.options.start)
            return seconds / SECONDS[unit], own._replace(unit=unit).attributes()
        scaled = edges * SECONDS[self.stated] / SECONDS[unit] if self.stated else edges
        return scaled, dict(self.attributes)


def _from_earliest(seconds: Floats, own: Reckoning, start: Any) -> tuple[Floats, Reckoning]:
    """Dates count from the earliest edge, or from a dated start before it."""
    first = float(np.nanmin(seconds))
    if holds_dates(start):
        first = min(first, on_axis(start, own, "start"))
    zone = "+00:00" * own.epoch.endswith("+00:00")
    return seconds - first, own._replace(epoch=f"{own.origin() + timedelta(seconds=first)}{zone}")


def numbered(
    time: Any, start: Any, unit: Any, origin: str, attributes: Mapping[str, str] | None = None
) -> tuple[Any, Any, Reckoning]:
    """Times and a start as numbers, and their axis. Numbers may bring CF `attributes`."""
    axis = Reckoning.of(attributes or {})
    if holds_dates(time) or holds_durations(time):
        if unit is None:
            raise InputError(
                f"{origin}: time holds dates or durations, but nothing says what one unit of the "
                'model\'s time is. Give time_unit, such as "days".'
            )
        options = Options(time_unit=unit, start=start)
        if holds_durations(time):
            time = on_axis(time, axis := Reckoning(unit), f"{origin}: time")
        else:
            stamps = Stamps.of_dates(time, options, origin)
            time, attributes = stamps.in_model_units(stamps.values)
            axis = Reckoning.of(attributes)
    elif unit is not None:
        raise InputError(f"{origin}: time_unit is set, but the times are plain numbers. Remove it.")
    return time, on_axis(start, axis, f"{origin}: start"), axis


def resolution_of(stored: Any, times: Floats) -> float:
    """How far `times` may be off, if they were `stored` in single precision."""
    single = getattr(stored, "dtype", None) == np.float32
    return float(np.nanmax(np.abs(times))) * 2.0**-22 if single else 0.0
