"""From a file's times, or from dates, to numbers in the model's unit of time."""

import math
from collections.abc import Mapping
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from hpc_enkbf.core import SECONDS, Floats, InputError, Reckoning
from hpc_enkbf.observations.options import Options


class Stamps(NamedTuple):
    """Times that are still to be scaled. Months are not, as their lengths differ."""

    values: Floats
    options: Options
    stated: str = ""  # their unit, if they need scaling
    attributes: Mapping[str, str] = {}
    epoch: Any = None  # the date at 0, if they are seconds from dates

    @classmethod
    def of_dates(cls, dates: Any, options: Options, origin: str) -> "Stamps":
        """From anything that pandas takes as dates, or from cftime's."""
        import pandas as pd

        unit, first = options.unit_for_dates(origin), np.asarray(dates).flat[0]
        if calendar := getattr(first, "calendar", ""):
            seconds = np.array([(one - first).total_seconds() for one in np.asarray(dates)])
            attributes = {"units": f"seconds since {first}", "calendar": calendar}
            return cls.of_cf(seconds, attributes, options, origin)
        index = pd.DatetimeIndex(dates)
        seconds = ((index - index[0]) / pd.Timedelta(seconds=1)).to_numpy(np.float64)
        if unit == "months":
            units = f"seconds since {index[0].tz_localize(None)}"
            return cls.of_cf(seconds, {"units": units}, options, origin)
        return cls(seconds, options, "seconds", epoch=index[0].to_pydatetime(warn=False))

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
        unit = self.options.time_unit or ""
        if self.epoch is not None:  # Dates count from the earliest edge.
            first = float(np.nanmin(edges))
            since = self.epoch + timedelta(seconds=first if math.isfinite(first) else 0)
            return (edges - first) / SECONDS[unit], {"units": f"{unit} since {since}"}
        scaled = edges * SECONDS[self.stated] / SECONDS[unit] if self.stated else edges
        return scaled, dict(self.attributes)


def holds_dates(values: Any) -> bool:
    """Whether these are dates of NumPy, pandas, cftime or the standard library."""
    kind = getattr(getattr(values, "dtype", None), "kind", "O")
    if kind != "O" or (hasattr(values, "attrs") and not hasattr(values, "values")):
        return kind == "M"
    first = next(iter(np.ravel(np.asarray(values, object))), None)
    return isinstance(first, np.datetime64) or hasattr(first, "year")


def numbered(time: Any, start: Any, unit: Any, origin: str) -> tuple[Any, Any, dict[str, str]]:
    """Times and a start that may be dates, as numbers in `unit`, with their CF attributes."""
    if not holds_dates(time):
        if unit is not None:
            raise InputError(
                f"{origin}: time_unit is set, but the times are plain numbers. Remove it."
            )
        return time, start, {}
    if unit is None:
        raise InputError(
            f"{origin}: time holds dates, but nothing says what one unit of the model's time is. "
            'Give time_unit, such as "days".'
        )
    import pandas as pd

    dated = start is not None and holds_dates([start])
    dates = pd.Index([start]).append(pd.Index(time)) if dated else time
    stamps = Stamps.of_dates(dates, Options(time_unit=unit), origin)
    values, attributes = stamps.in_model_units(stamps.values)
    return values[dated:], values[0] if dated else start, attributes
