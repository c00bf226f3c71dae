"""Observations from a CSV file: a column of times and one for each sensor, or a long table."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hpc_enkbf.core import SECONDS, Floats, InputError, Reckoning
from hpc_enkbf.io.contents import Contents
from hpc_enkbf.io.flags import accepts, applying, declared, ignored_note
from hpc_enkbf.io.readings import points_in, snapshot_keys
from hpc_enkbf.io.rows import Rows
from hpc_enkbf.io.text import cells
from hpc_enkbf.io.text.columns import (
    NAME_THE_TIME,
    attributes_in,
    clocks_of,
    listed_names,
    sensors_of,
    sign_of,
)
from hpc_enkbf.io.text.dates import Dates, compact_dates, plain_format
from hpc_enkbf.io.text.layout import bare
from hpc_enkbf.io.text.table import Table
from hpc_enkbf.observations import Labels, Observations, Options, Stamps


def read_csv(path: Path, options: Options, name: str = "") -> Observations | Rows:
    """Read the whole file into memory."""
    table = Table(path, options, name)
    clocks, origin, notes = clocks_of(table, options), table.origin, table.notes
    given = [*np.ravel(options.variance).tolist(), *np.ravel(options.sd).tolist()]
    others = [table.find(name, "variance") for name in given if isinstance(name, str)]
    if options.form == "snapshot":
        others += [k for k, name in enumerate(table.names) if bare(name) == "variance"]
    station = [table.find(options.station, "station")] if options.station else []
    flags = [table.find(name, "keep") for name in options.keep or ()]
    sensors = sensors_of(table, [*clocks, *others, *station, *flags, *table.remarks], options)
    names = [table.names[k] for k in sensors] if all(table.names[k] for k in sensors) else []
    form = options.form_of(names, origin)

    stamps = [row[clocks[0]] for row in table.sample]
    guessed = len(clocks) == 1 and not options.date_format
    stamps = [cell for cell in stamps if cell.lower() not in cells.MISSING] or stamps
    plain = guessed and 2 * sum(map(cells.is_number, stamps)) > len(stamps)
    wanted = {bare(name) for name in options.variables or ()}
    fields = {"field", bare(options.field or "field")} - wanted
    labels = {k for k, name in enumerate(table.names) if bare(name) in fields}
    optional = set(range(len(table.names)) if form == "points" else flags) - labels - set(clocks)
    numeric = set(filter(table.is_numeric, optional))
    numeric |= {*others, *(sensors if options.variables or form != "points" else ())}
    iso = plain_format(stamps[0]) if guessed else None
    table.load(sorted(numeric | set(clocks[:plain])), {clocks[0]: iso} if iso and not plain else {})
    expected = (
        f"a number with the decimal mark '{table.decimal}', or an empty cell or NA. Correct it, "
        "add it to observations.missing, or list only the sensors' columns in "
        f"observations.variables. Is it the time? {NAME_THE_TIME}"
    )

    instants = form in ("points", "snapshot")
    timeless = np.any([table.gaps(k) for k in clocks], axis=0) & instants
    timed = table.without(timeless & ~timeless.all())
    times = _times(timed, clocks, plain, options, notes)
    if form == "snapshot" and timeless.any():
        notes.append(_skipped(table, timeless))
        table = timed

    def numbers(columns: list[int], key: str = "variables") -> Floats:
        values = np.empty((len(columns), len(table)))
        for out, column in zip(values, columns, strict=True):
            out[:] = table.numbers(column, expected)
            out[np.isin(out, options.codes_for(key))] = np.nan
            if key == "coords":
                out *= sign_of(table, column)
        return values.T

    values = np.empty((0, 0)) if form == "points" else numbers(sensors)
    rows = np.arange(len(table))
    arranged: Any = np.asarray
    if station:
        times, rows, names, arranged = _widened(table, station[0], times, form, len(sensors))

    def named(wanted: list[str], key: str) -> Floats:
        """One column of errors beside several sensors serves them all."""
        found = arranged(numbers([table.find(name, key) for name in wanted], key))
        if form == "snapshot" and len(wanted) == 1:
            return np.repeat(found, len(sensors), axis=1)
        return found

    def whole(name: str) -> Any:
        column = table.find(name, "keep" if name in (options.keep or ()) else "field")
        if column in labels or (column in flags and column not in numeric):
            return table.labels(column)
        return numbers([column], "keep") if column in flags else named([name], "variance")

    listed, stated = listed_names(table, options), partial(attributes_in, table)
    contents = Contents(origin, listed, named, whole, stated, table.line, notes)
    if form == "points":
        time = np.full(len(table), np.nan)
        time[~timeless], attributes = times.in_model_units(times.values)
        return points_in(contents, time, options, time_attributes=attributes)
    if form == "snapshot":
        notes += _screen(values, [bare(table.names[k]) for k in sensors], contents, options)
        options = replace(options, keep=None)
    values, edges = arranged(values), times.values
    _require_increasing(table, clocks[0], edges, rows)
    if form not in ("Y", "snapshot"):
        first, last = (bool(np.isnan(row).all()) for row in values[[0, -1]])
        edges, kept = options.edges(edges, (first, last), origin)
        values = values[kept]
    edges, attributes = times.in_model_units(edges)
    if not any(table.names) and table.sample[0] == [str(k) for k in range(len(table.names))]:
        notes.append(
            f"The first row of {origin}, 0, 1, ..., looks like a header. If it is, set "
            "observations.header = 1."
        )
    data: dict[str, Any] = {form: values} | snapshot_keys(contents, form, options, names)
    units = [(options.units or {}).get(table.names[k], table.units[k]) for k in sensors]
    found = Labels(tuple(names), by_name=bool(station), match=options.match)
    found = found._replace(units=np.resize(units, values.shape[1]))
    data |= {"origin": origin, "time_attributes": attributes, "stamped": True}
    return Observations(edges, **data, labels=found, notes=notes)


def _screen(values: Floats, read: list[str], contents: Contents, options: Options) -> list[str]:
    """Blank the readings that `keep` rejects, and warn of the flags that it leaves out."""
    keep, stated = options.keep or {}, contents.attributes
    good = {flag: accepts(np.ravel(contents.whole(flag)), keep[flag], {}) for flag in keep}
    for column, name in zip(values.T, read, strict=True):
        for flag in applying(keep, name, read, stated):
            column[~good[flag]] = np.nan
    others = sorted(set(contents.names) - {*read, *keep, *map(bare, keep)})
    return ignored_note(declared(read, [*read, *others], stated) if others else [])


def _skipped(table: Table, timeless: Any) -> str:
    rows = np.flatnonzero(timeless)
    lines = ", ".join(table.line(row) for row in rows[:5]) + ", ..." * (len(rows) > 5)
    return f"{table.origin}: skipped {len(rows)} of {len(table)} rows for lack of a time ({lines})."


def _widened(table: Table, column: int, times: Stamps, form: str, values: int) -> Any:
    """For a long table: its times, a row of each, its stations, and what spreads out a column."""
    if values != 1 or form == "points":
        raise InputError(
            f"observations.station is for a table of time, station and value, and not for points. "
            f"Name the one column of values of {table.origin} in observations.variables."
        )
    sensor, names = pd.factorize(table.labels(column), sort=True)
    distinct, rows, when = np.unique(times.values, return_index=True, return_inverse=True)
    repeated = pd.Index(when * len(names) + sensor).duplicated()
    for row in np.flatnonzero(repeated | (names == "")[sensor])[:1]:
        table.fail(column, int(row), "a station's name, once for each time. Merge the repeats")
    spelt: dict[str, int] = {}
    for k, name in enumerate(names):
        other = spelt.setdefault(" ".join(name.casefold().rstrip(".").split()), k)
        if other != k and not np.intersect1d(when[sensor == k], when[sensor == other]).size:
            fix = "Spell a station in one way, or give two stations names that differ more"
            table.fail(column, int(np.argmax(sensor == k)), f"{str(names[other])!r}. {fix}")

    def spread(column: Floats) -> Floats:
        wide = np.full((len(distinct), len(names)), np.nan)
        wide[when, sensor] = column[:, 0]
        return wide

    return times._replace(values=distinct), rows, names.tolist(), spread


def _require_increasing(table: Table, column: int, times: Floats, rows: Any) -> None:
    steps = np.diff(times, prepend=-np.inf)
    for k in np.flatnonzero(~(steps > 0))[:1]:
        fix = "Give each row its own time, and sort them."
        if len(times) > 1 and (steps[1:] < 0).all():
            fix = "The rows are newest first; reverse them."
        elif 4 * np.count_nonzero(steps == 0) >= len(times) > 3:
            fix = (
                "If it has a row for each station, name their column in observations.station, or "
                "give each sensor a column."
            )
        raise InputError(
            f"{table.place(rows[k])}: the time is {table.cell(column, rows[k])!r}; expected "
            f"strictly increasing times. {fix}"
        )


def _times(
    table: Table, clocks: list[int], plain: bool, options: Options, notes: list[str]
) -> Stamps:
    origin = table.origin
    if not plain:
        reader = Dates(options, origin, partial(table.fail, clocks[0]))
        dates = reader.of([table.text(k) for k in clocks])
        notes += reader.notes
        return Stamps.of_dates(dates, options, origin)
    expected = "a time. Correct it, or name the column of times in observations.time"
    times = table.numbers(clocks[0], expected)
    dates = compact_dates(times) if np.isfinite(times).all() else None
    if options.time_unit is not None:
        stated = {"units": table.units[clocks[0]]}
        if dates is None and (own := Reckoning.of(stated)) and (own.epoch or own.unit in SECONDS):
            return Stamps.of_cf(times, stated, options, origin)
        if dates is None:
            raise InputError(
                f"observations.time_unit is set, but the times in {origin} are plain numbers, such "
                f"as {table.cell(clocks[0], 0)}. Remove the key, write dates such as 2024-01-31, "
                "or give observations.date_format. A spreadsheet's serial numbers are read under "
                'the heading "time (days since 1899-12-30)".'
            )
        return Stamps.of_dates(dates, options, origin)
    steps = np.diff(times[:2000])
    hourly = len(steps) > 2 and (steps == steps.min() + 40).any()  # as from 0950 to 1000
    if dates is not None:
        notes.append(
            f"The times in {origin} look like dates, but are taken as numbers. If they are dates, "
            "set observations.time_unit."
        )
    elif hourly and times.max() <= 2400 and (times[:2000] % 100 < 60).all():
        notes.append(
            f"The times in {origin} look like HHMM, but are taken as numbers. If they are times of "
            "day, give dates, with observations.date_format."
        )
    return Stamps(times, options)
