"""Observations from a CSV file: a column of times, and a column for each sensor."""

import re
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from hpc_enkbf.arrays import Floats
from hpc_enkbf.errors import InputError
from hpc_enkbf.observations import cells
from hpc_enkbf.observations.csv_table import TIME_NAMES, Table, read_table
from hpc_enkbf.observations.instants_file import Contents, points_in, snapshot_keys
from hpc_enkbf.observations.options import SECONDS, Options
from hpc_enkbf.observations.points import Points
from hpc_enkbf.observations.series import Observations

T = TypeVar("T")
_NAME_THE_TIME = 'Name it in observations.time, such as "Day" or, for two columns, ["Day", "Hour"]'


def read_csv(path: Path, options: Options) -> Observations | Points:
    """Read the whole file into memory."""
    table, origin = read_table(path, options), str(path)
    clock, *more = _clocks(table, options, origin)
    errors = [
        name
        for one in (options.variance, options.sd)
        for name in np.ravel(one).tolist()
        if isinstance(name, str)
    ]
    others = [_find(table, name, "variance", origin) for name in errors]
    others += [
        k for k, name in enumerate(table.names) if (name, options.form) == ("variance", "snapshot")
    ]
    sensors = _sensors(table, [clock, *more, *others], options, origin)
    for row in table.rows if more else ():
        row.cells[clock] = " ".join(row.cells[k] for k in (clock, *more))
    names = [table.names[k] for k in sensors] if all(table.names[k] for k in sensors) else []
    form = options.form_of(names, origin)
    everything = (row.cells[k] for row in table.rows for k in (clock, *sensors))
    decimal = options.decimal or cells.decimal_mark(everything, table.delimiter, origin)

    expected = (
        f"a number with the decimal mark '{decimal}', or an empty cell or NA. Correct it, or list "
        f"only the sensors' columns in observations.variables. Is it the time? {_NAME_THE_TIME}"
    )
    parse = partial(cells.number, decimal=decimal)

    def numbers(columns: list[int]) -> Floats:
        values = np.column_stack([_parsed(table, k, parse, expected, origin) for k in columns])
        values[np.isin(values, options.missing or [])] = np.nan
        return values

    def named(names: list[str], key: str) -> Floats:
        return numbers([_find(table, name, key, origin) for name in names])

    def whole(name: str) -> Any:
        if name in ("field", options.field):
            return np.array([row.cells[_find(table, name, "field", origin)] for row in table.rows])
        return named([name], "variance")

    # One column of errors beside several sensors serves them all.
    def errors_of(names: list[str], key: str) -> Floats:
        shared = form == "snapshot" and len(names) == 1
        return np.repeat(named(names, key), len(sensors) if shared else 1, axis=1)

    known = [
        name
        for name in dict.fromkeys([*map(_bare, table.names), options.field])
        if name and name not in ("start", "C")
    ]
    contents = Contents(
        origin,
        [name for name in known if name in map(_bare, table.names) or name in table.names],
        errors_of,
        whole,
    )
    values = np.empty((0, 0)) if form == "points" else numbers(sensors)
    stamps, epoch = _times(table, clock, decimal, options, origin)
    if form == "points":
        stamps, attributes = _in_model_units(stamps, epoch, options, origin)
        return points_in(contents, stamps, options, time_attributes=attributes)
    for k in np.flatnonzero(~(np.diff(stamps, prepend=-np.inf) > 0))[:1]:
        raise InputError(
            f"{origin}, {table.rows[k].place}: the time is {table.rows[k].cells[clock]!r}; "
            "expected strictly increasing times. Give each row its own time, and sort them."
        )
    if form not in ("Y", "snapshot"):
        first, last = (bool(np.isnan(row).all()) for row in values[[0, -1]])
        stamps, rows = options.edges(stamps, (first, last), origin)
        values = values[rows]
    stamps, attributes = _in_model_units(stamps, epoch, options, origin)
    data: dict[str, Any] = {form: values} | snapshot_keys(contents, form, len(stamps), options)
    return Observations(
        stamps, **data, origin=origin, time_attributes=attributes, names=names, stamped=True
    )


def _in_model_units(
    stamps: Floats, epoch: datetime | None, options: Options, origin: str
) -> tuple[Floats, dict[str, str]]:
    """Dates count from the earliest edge, which may come before the first date."""
    if epoch is None:
        return stamps, {}
    unit, first = options.unit_for_dates(origin), float(stamps.min())
    units = f"{unit} since {epoch + timedelta(seconds=first)}"
    return (stamps - first) / SECONDS[unit], {"units": units}


def _bare(name: str) -> str:
    """In lower case, and without a unit in brackets."""
    return re.sub(r"\s*[(\[].*[)\]]$", "", name.lower())


def _find(table: Table, name: str, key: str, origin: str) -> int:
    """The column of this name, ignoring case and then a unit in brackets if need be."""
    lowered = [own.lower() for own in table.names]
    bare = list(map(_bare, table.names))
    for names, wanted in (table.names, name), (lowered, name.lower()), (bare, name.lower()):
        if names.count(wanted) == 1:
            return names.index(wanted)
    raise InputError(
        f"{origin} has {bare.count(name.lower())} columns named {name!r}; expected one. Its "
        f"columns are {', '.join(filter(None, table.names)) or 'unnamed'}. Correct "
        f"observations.{key} or the header."
    )


def _clocks(table: Table, options: Options, origin: str) -> list[int]:
    """The column of times, or the columns of dates and times of day."""
    if options.clocks:
        return [_find(table, name, "time", origin) for name in options.clocks]
    named = [k for k, name in enumerate(table.names) if name.lower() in TIME_NAMES]
    named = [k for k in named if table.names[k] not in (options.variables or ())]
    first = [row.cells[0] for row in table.rows]
    counting = any(first == [str(k + start) for k in range(len(first))] for start in (0, 1))
    if len(named) > 1 or (not named and counting and any(table.names) and not table.names[0]):
        raise InputError(
            f"{origin} has the columns {', '.join(name or '(row numbers)' for name in table.names)}"
            f", and it is not clear which holds the time. {_NAME_THE_TIME}."
        )
    return named or [0]


def _sensors(table: Table, clocks: list[int], options: Options, origin: str) -> list[int]:
    if options.variables:
        return [_find(table, name, "variables", origin) for name in options.variables]
    # An unnamed first column before a named time column numbers the rows.
    skip = {*clocks, 0} if not table.names[0] else set(clocks)
    sensors = [k for k in range(len(table.names)) if k not in skip]
    if not sensors:
        raise InputError(f"{origin} has a column of times but none of data. Add the sensors.")
    return sensors


def _parsed(
    table: Table, column: int, parse: Callable[[str], T], expected: str, origin: str
) -> list[T]:
    values = []
    for row in table.rows:
        try:
            values.append(parse(row.cells[column]))
        except ValueError:
            raise InputError(
                f"{origin}, {row.place}: {table.names[column] or f'cell {column + 1}'} is "
                f"{row.cells[column]!r}; expected {expected}."
            ) from None
    return values


def _times(
    table: Table, column: int, decimal: str, options: Options, origin: str
) -> tuple[Floats, datetime | None]:
    """The times as they are or, for dates, as seconds since the first date, with that date."""
    stamps = [row.cells[column] for row in table.rows]
    fix = "Correct it, or name the column of times in observations.time"
    if 2 * sum(map(cells.is_number, stamps)) > len(stamps):
        if options.time_unit is not None:
            raise InputError(
                f"observations.time_unit is set, but the times in {origin} are plain numbers, "
                f"such as {stamps[0]}. Remove the key, or write dates such as 2024-01-31."
            )
        parse = partial(cells.number, decimal=decimal)
        return np.array(_parsed(table, column, parse, f"a time. {fix}", origin)), None
    order = options.date_order
    day_first = order == "day-first" if order else cells.is_day_first(stamps, origin)
    expected = f"a number, or a date such as 2024-01-31 12:00, written like the others. {fix}"
    dates = _parsed(table, column, partial(cells.date, day_first=day_first), expected, origin)
    if len({one.tzinfo is None for one in dates}) > 1:
        raise InputError(f"{origin} has dates with and without a time zone. Give all or none one.")
    return np.array([(one - dates[0]).total_seconds() for one in dates]), dates[0]
