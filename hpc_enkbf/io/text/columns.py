"""What the names and units of a text table's columns say that they hold."""

import re

from hpc_enkbf.core import InputError, role_of
from hpc_enkbf.io.text import cells
from hpc_enkbf.io.text.dates import looks_like_date
from hpc_enkbf.io.text.layout import TIME_NAMES, bare
from hpc_enkbf.io.text.table import Table
from hpc_enkbf.observations import Options

NAME_THE_TIME = 'Name it in observations.time, such as "Day" or, for two columns, ["Day", "Hour"]'
_TIMELY = re.compile(r"(?<![a-z])(time|date|datetime|timestamp)(?![a-z])")
_NO_TIMES = ("id", "no", "nr", "index", "station", "site", "value", "variance")
_BACKWARDS = re.compile(r"(?i)(°|deg(rees?)?)[ _]?(w(est)?|s(outh)?)")
_DEGREES = re.compile(r"(?i)[°º].*|(decimal )?deg.*|dd|wgs.?84")
_VERTICALS = {
    "depth": re.compile(r"(.*[ _])?(depths?|tiefe|profondeur|profundidad)([ _].*)?|dep(sm)?"),
    "altitude": re.compile(r"(.*[ _])?(elev(ation)?|altitude|height|höhe)([ _].*)?|hgt"),
    "pressure": re.compile(r"(.*[ _])?(pres(s|sure)?|druck)([ _].*)?|p|prs|ctdprs|prdm"),
}


def clocks_of(table: Table, options: Options) -> list[int]:
    """The column of times, or those of a date's parts."""
    if options.clocks:
        return [table.find(name, "time") for name in options.clocks]
    names, first = table.names, [row[0] for row in table.sample]
    taken = options.variables or ()
    named = [k for k, name in enumerate(names) if bare(name) in TIME_NAMES and name not in taken]
    if len(named) > 1:  # Beside another name for the time, T is a temperature.
        named = [k for k in named if names[k] != "T"] or named
    numbering = any(names) and not names[0] and all(cell.isdigit() for cell in first)
    timely = cells.is_number(first[0]) or looks_like_date(first[0])
    texts = not timely and any(map(looks_like_date, table.sample[0]))
    doubtful = options.form in ("points", "snapshot") and _is_doubtful(table, [*named, 0][0])
    if doubtful or len(named) > 1 or (not named and (numbering or texts)):
        raise InputError(
            f"{table.origin} has the columns {', '.join(name or '(row numbers)' for name in names)}"
            f", and it is not clear which holds the time. {NAME_THE_TIME}, and the sensors in "
            "observations.variables."
        )
    return named or [0]


def sensors_of(table: Table, taken: list[int], options: Options) -> list[int]:
    if options.variables:
        return [table.find(name, "variables") for name in options.variables]
    # An unnamed first column before a named time column numbers the rows.
    skip = {*taken, 0} if not table.names[0] else set(taken)
    sensors = [k for k in range(len(table.names)) if k not in skip]
    if not sensors:
        raise InputError(f"{table.origin} has a column of times but none of data. Add the sensors.")
    return sensors


def _is_doubtful(table: Table, clock: int) -> bool:
    """Whether the names say that this column is not the time, or only a part of it."""
    names = [bare(name) for name in table.names]
    own, others = names[clock], set(names) - {names[clock]}
    stamps = [row[clock] for row in table.sample]
    if any(map(looks_like_date, stamps[:5])):
        return bool(others & {"hour", "hr", "hh"}) and not any(":" in cell for cell in stamps)
    if own in TIME_NAMES or _TIMELY.search(own):
        return False
    parts = own in ("year", "month", "day") and others & {"year", "month", "day", "hour"}
    placed = role_of(own) in ("X", "Y", "Z")
    return bool(own in _NO_TIMES or parts or placed or any(map(_TIMELY.search, others)))


def listed_names(table: Table, options: Options) -> list[str]:
    """Those of its columns, bare or as the job spells them."""
    listed = {bare(name) for name in table.names} - {"", "start"} | set(options.keep or ())
    if options.field and bare(options.field) in map(bare, options.variables or ()):
        listed -= {options.field}  # It names the field of those values, and no column of labels.
    elif options.field and bare(options.field) in listed:
        listed |= {options.field}
    return sorted(listed)


def attributes_in(table: Table, name: str) -> dict[str, str]:
    """What the header states of a column, in CF's words."""
    unit, own = table.unit(name), bare(name)
    if _DEGREES.fullmatch(unit):
        unit = {"X": "degrees_east", "Y": "degrees_north"}.get(role_of(own), unit)
    kind = next((kind for kind, names in _VERTICALS.items() if names.fullmatch(own)), "")
    if re.search(r"(?<![a-z])(qc|flags?|err(or)?|sd|bottom|wave)(?![a-z])", own):
        kind = ""
    return {key: value for key, value in (("units", unit), ("standard_name", kind)) if value}


def sign_of(table: Table, column: int) -> int:
    """-1 for degrees west or south. A hemisphere in the next column is refused."""
    letters = {"X": "EW", "Y": "NS"}.get(role_of(bare(table.names[column])), "")
    if letters and column + 1 < len(table.names) and not table.is_numeric(column + 1):
        found = {cell.upper() for cell in set(table.labels(column + 1).tolist())} - {""}
        if (
            letters[1] in found
            and found <= set(letters)
            and bare(table.names[column + 1]) != "field"
        ):
            raise InputError(
                f"{table.origin} has {table.names[column]} and then a column with {letters[1]}; "
                f"expected signed degrees. Make those with {letters[1]} negative, and remove that "
                "column."
            )
    return -1 if _BACKWARDS.fullmatch(table.units[column]) else 1
