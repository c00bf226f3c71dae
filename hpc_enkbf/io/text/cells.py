"""Numbers in the spellings that pandas leaves as text, and which decimal mark a table uses."""

import re
from collections.abc import Collection, Iterable

from hpc_enkbf.core import InputError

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


def number(cell: str, decimal: str, gaps: Collection[str] = MISSING) -> float:
    """The cell's value, or NaN for a missing one. Raises ValueError for anything else."""
    if _NUMBERS[decimal].fullmatch(cell):
        return float(cell.translate(_PLAIN[decimal]))
    if cell.lower() in gaps:
        return float("nan")
    raise ValueError(cell)
