"""Numbers and dates as people and spreadsheets write them."""

import re
from collections.abc import Iterable, Sequence
from datetime import datetime

from dateutil import parser

from hpc_enkbf.errors import InputError

MISSING = frozenset(("", "na", "n/a", "nan", "-nan", "#n/a", "null", "none", "-"))

_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBERS = {
    decimal: re.compile(
        rf"[+-]?(?=[{decimal}]?\d)(?:\d*|[1-9]\d{{0,2}}(?:[{group}' ]\d{{3}})+)"
        rf"(?:[{decimal}]\d*)?(?:[eEdD][+-]?\d+)?",
        re.ASCII,
    )
    for decimal, group in (".,", ",.")
}
_PLAIN = {
    decimal: str.maketrans({decimal: ".", group: "", "'": "", " ": "", "d": "e", "D": "e"})
    for decimal, group in (".,", ",.")
}
_YEAR_LAST = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(?:\d{4}|\d{2})(?!\d)")


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _NUMBERS.values())


def decimal_mark(cells: Iterable[str], delimiter: str, origin: str) -> str:
    """The mark of the first number that can be read only one way. 1,234 can be read two ways."""
    doubtful = None
    for cell in cells:
        marks = [mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(cell)]
        if len(marks) == 1:
            return marks[0]
        if _GROUPED.fullmatch(cell) and ("," in cell or delimiter == ";"):
            doubtful = cell
    if doubtful is not None:
        raise InputError(
            f"{origin}: {doubtful} may have a decimal mark or a thousands separator, and no other "
            'number settles it. Set observations.decimal to "." or ",".'
        )
    return "."


def number(cell: str, decimal: str) -> float:
    """The cell's value, or NaN for a missing one. Raises ValueError for anything else."""
    if _NUMBERS[decimal].fullmatch(cell):
        return float(cell.translate(_PLAIN[decimal]))
    if cell.lower() in MISSING:
        return float("nan")
    raise ValueError(cell)


def date(cell: str, day_first: bool = False) -> datetime:
    """A date with at least a year and a month. Raises ValueError if it is not one."""
    if is_number(cell) or len(cell) > 64:
        raise ValueError(cell)
    try:
        return datetime.fromisoformat(cell)
    except ValueError:
        ambiguous = _YEAR_LAST.match(cell)
    try:
        # Whatever the cell leaves out comes from the default, so two defaults expose it.
        one, other = (
            parser.parse(
                cell, default=default, dayfirst=day_first and bool(ambiguous), tzinfos=_zone
            )
            for default in (datetime(2000, 1, 1), datetime(2004, 3, 1))
        )
    except (OverflowError, TypeError) as error:
        raise ValueError(cell) from error
    # The parser would swap day and month rather than fail.
    if one != other or (ambiguous and one.day != int(ambiguous[1 if day_first else 3])):
        raise ValueError(cell)
    return one


def _zone(name: str | None, offset: int | None) -> int | None:
    """Only offsets and UTC are trusted: names such as CST mean several zones."""
    if offset is None and name is not None:
        raise ValueError(name)
    return offset


def is_day_first(cells: Sequence[str], origin: str) -> bool:
    """Whether dates that end with their year begin with the day, if some date shows it."""
    matches = [match for cell in cells if (match := _YEAR_LAST.match(cell))]
    for match in matches:
        if max(int(match[1]), int(match[3])) > 12:
            return int(match[1]) > 12
    if doubtful := [match for match in matches if int(match[1]) != int(match[3])]:
        raise InputError(
            f"{origin}: {doubtful[0][0]} may have its day or its month first, and no other date "
            'settles it. Set observations.date_order to "day-first" or "month-first".'
        )
    return False
