"""Observations from a CSV file: a column of times, and a column for each sensor."""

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
from hpc_enkbf.observations.options import SECONDS, Options
from hpc_enkbf.observations.series import Observations

T = TypeVar("T")


def read_csv(path: Path, options: Options) -> Observations:
    """Read the whole file into memory."""
    table, origin = read_table(path, options), str(path)
    clock, sensors = _columns(table, options, origin)
    form = options.form_of([table.names[k] for k in sensors], origin)
    everything = (row.cells[k] for row in table.rows for k in (clock, *sensors))
    decimal = options.decimal or cells.decimal_mark(everything, table.delimiter, origin)

    expected = (
        f"a number with the decimal mark '{decimal}', or an empty cell or NA. Correct it, or list "
        "only the sensors' columns in observations.variables"
    )
    parse = partial(cells.number, decimal=decimal)
    values = np.column_stack([_parsed(table, k, parse, expected, origin) for k in sensors])
    values[np.isin(values, options.missing or [])] = np.nan
    stamps, epoch = _times(table, clock, decimal, options, origin)
    for k in np.flatnonzero(~(np.diff(stamps, prepend=-np.inf) > 0))[:1]:
        raise InputError(
            f"{origin}, {table.rows[k].place}: the time is {table.rows[k].cells[clock]!r}; "
            "expected strictly increasing times. Give each row its own time, and sort them."
        )
    if form != "Y":
        first, last = np.isnan(values[[0, -1]]).all(axis=1)
        stamps, rows = options.edges(stamps, (first, last), origin)
        values = values[rows]
    attributes = {}
    if epoch is not None:  # Time counts from the first edge, which may come before the first date.
        unit = options.unit_for_dates(origin)
        attributes["units"] = f"{unit} since {epoch + timedelta(seconds=stamps[0])}"
        stamps = (stamps - stamps[0]) / SECONDS[unit]
    data: dict[str, Any] = {form: values}
    return Observations(stamps, **data, origin=origin, time_attributes=attributes)


def _columns(table: Table, options: Options, origin: str) -> tuple[int, list[int]]:
    """The time column, and the sensors' columns in order."""
    lowered = [name.lower() for name in table.names]

    def find(name: str, key: str) -> int:
        exact = name in table.names
        names, wanted = (table.names, name) if exact else (lowered, name.strip().lower())
        if names.count(wanted) != 1:
            raise InputError(
                f"{origin} has {names.count(wanted)} columns named {name!r}; expected one. Its "
                f"columns are {', '.join(filter(None, table.names)) or 'unnamed'}. Correct "
                f"observations.{key} or the header."
            )
        return names.index(wanted)

    clocks = [k for k, name in enumerate(lowered) if name in TIME_NAMES]
    if options.time is None and len(clocks) > 1:
        raise InputError(
            f"{origin} has the columns {' and '.join(table.names[k] for k in clocks)}. Name the "
            "one that holds the whole time in observations.time, and the sensors' columns in "
            "observations.variables."
        )
    clock = find(options.time, "time") if options.time else [*clocks, 0][0]
    if options.variables:
        return clock, [find(name, "variables") for name in options.variables]
    # An unnamed first column before a named time column numbers the rows.
    skip = {clock, 0} if not table.names[0] else {clock}
    sensors = [k for k in range(len(table.names)) if k not in skip]
    if not sensors:
        raise InputError(f"{origin} has a column of times but none of data. Add the sensors.")
    return clock, sensors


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
