"""Find the table in a delimited text file, from its first and last lines."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from hpc_enkbf.core import InputError
from hpc_enkbf.io.text import cells
from hpc_enkbf.io.text.dates import looks_like_date
from hpc_enkbf.observations import Options

TIME_NAMES = ("time", "t", "date", "datetime", "timestamp")
# A comma comes late, because files with any other delimiter may hold decimal commas.
_DELIMITERS = ";\t|, "
_SAMPLE = 1000
_REMARKS = re.compile(r"(remark|comment|note|commentaire|remarque|comentario)s?|bemerkung(en)?")
Row = tuple[int, list[str]]
"""A line's number and its cells."""


@dataclass(frozen=True)
class Layout:
    """Columns that have no name have the empty one."""

    delimiter: str
    names: list[str]
    first: int  # the line of the first row of data
    sample: list[list[str]]  # the first of those
    units: list[str]  # from the names' brackets, or from a row below them

    @property
    def remarks(self) -> list[int]:
        """The columns that are named as such, and do not hold mostly numbers."""
        named = (k for k, name in enumerate(self.names) if _REMARKS.fullmatch(bare(name)))
        return [k for k in named if 2 * self.numbers_in(k) <= len(self.sample)]

    def numbers_in(self, column: int) -> int:
        """How many the sample has there."""
        return sum(cells.is_number(row[column]) for row in self.sample if column < len(row))


def bare(name: str) -> str:
    """In lower case, with plain apostrophes, and without a unit in brackets."""
    name = name.lower().replace("’", "'")
    return re.sub(r"\s*[(\[].*[)\]]$", "", name) if "(" in name or "[" in name else name


def delimiter_of(text: bytes) -> str:
    """The one that the file states, or that most of its last lines have."""
    if stated := re.match(rb'"?sep=(.)"?\n', text):
        return stated[1].decode(errors="replace")
    tail = text[-(2**22) :].decode(errors="ignore")
    lines = (line.strip(" ") for line in tail.rsplit("\n", 200)[-200:])
    sample = [re.sub(r'"[^"]*"', "", line) for line in lines if re.search(r"\d", line)]
    sample = [line for line in sample if not line.startswith("#")]
    common = [d for d in _DELIMITERS if 2 * sum(d in line for line in sample) > len(sample)]
    # Remarks may hold another delimiter in most rows, but then the header has none of it.
    top = text[: 2**16].decode(errors="ignore").split("\n")[:50]
    for delimiter in (d for d in common if d != " "):
        split = (line.split(delimiter) for line in top if delimiter in line)
        if any(bare(cell.strip(' "')) in TIME_NAMES for row in split for cell in row):
            return delimiter
    return [*common, ","][0]


def rows_of(text: bytes, delimiter: str, path: Path) -> Iterator[Row]:
    """Those that are not blank."""
    lines = io.TextIOWrapper(io.BytesIO(text), "utf-8", newline="\n")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            if any(row := [cell.strip(" \t") for cell in row]):
                yield reader.line_num, row
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Check its quotes.") from None


def filled(row: list[str]) -> int:
    """The length of a row without its trailing empty cells."""
    return next((k + 1 for k in reversed(range(len(row))) if row[k]), 0)


def is_comment(row: list[str]) -> bool:
    """A code fence is one. A spreadsheet's error, such as #N/A or #DIV/0!, is not."""
    if row[0].startswith("```"):
        return True
    return row[0].startswith("#") and not re.fullmatch(r"#N/A|#[A-Z/0]+[!?]|#{3,}", row[0])


def find_layout(text: bytes, delimiter: str, path: Path, options: Options) -> Layout:
    """Pass over titles, comments and a row of units."""
    rows = list(islice(rows_of(text, delimiter, path), _SAMPLE + (options.header or 0)))
    wanted = {bare(name.strip()) for name in options.clocks or TIME_NAMES}

    def names_clock(row: list[str]) -> bool:
        found = wanted & set(map(bare, _uncommented(row)))
        return filled(row) > 1 and (found == wanted if options.clocks else bool(found))

    named = [k for k, (_, row) in enumerate(rows) if names_clock(row)]
    if options.header is not None:
        named = [k for k, (line, _) in enumerate(rows) if line == options.header]
        if options.header and not named:
            raise InputError(
                f"observations.header is {options.header}, but that line of {path} is blank."
            )
    start = next((k for k, (_, row) in enumerate(rows) if _is_data(row, False)), len(rows))
    if options.header is None and start in named:  # A field or a flag T in the first row of data.
        width = filled(rows[start][1])
        if any(k < start and filled(rows[k][1]) >= width for k in named):
            named.remove(start)
    # A header that names the time may come after a title that holds numbers.
    later = (k for k in named if k < 50 and not _is_data(rows[k][1], False))
    header = max((k for k in named if k <= start), default=next(later, None))
    if options.header:
        header = named[0]
    if header is not None:
        below = range(header + 1, len(rows))
        start = next((k for k in below if _is_data(rows[k][1], True)), len(rows))
    body = [row for _, row in rows[start:] if not is_comment(row)]
    if not body:
        raise InputError(
            f"{path} has no row of data; expected a time and then one number for each sensor, "
            "separated by commas, semicolons, tabs or spaces. If each sensor is a row, set "
            "observations.transposed = true."
        )
    width = max(map(filled, body))
    usual = Counter(map(filled, body)).most_common(1)[0][0]
    if header is None and options.header is None:
        wide = [k for k in range(start) if filled(_uncommented(rows[k][1])) >= max(2, usual - 1)]
        exact = [k for k in wide if filled(_uncommented(rows[k][1])) >= width]
        if exact:
            header = _above_units(rows, exact)
        elif start - 1 in wide and not is_comment(rows[start - 1][1]):
            header = start - 1
    numbered = re.search(rb'\n"[01]"', text[: 2**20]) is not None
    names = [""] * width if header is None else _names(rows[header][1], body, usual, numbered)
    between = [] if header is None else [_uncommented(row) for _, row in rows[header + 1 : start]]
    return Layout(delimiter, names, rows[start][0], body, _units(names, between))


def _units(names: list[str], between: list[list[str]]) -> list[str]:
    """Of each column, given the rows between the header and the data."""
    fitting = (row for row in between if 1 < filled(row) <= len(names) <= len(row))
    row = next(fitting, [""] * len(names))
    found = (re.search(r"[(\[](.*)[)\]]$", name) for name in names)
    units = (own[1] if own else cell for own, cell in zip(found, row, strict=False))
    plain = (re.sub(r"^[(\[]([^()]*)[)\]]$", r"\1", unit).strip() for unit in units)
    return ["" if unit.lower() in cells.MISSING else unit for unit in plain]


def _above_units(rows: list[Row], wide: list[int]) -> int:
    """The last of these rows, unless that holds units for the one before it."""
    last = rows[wide[-1]][1]
    units = len(set(last)) < len(last) or bare(last[0]).strip("#()[] ") in _TIME_UNITS
    return wide[-2] if units and wide[-2:] == [wide[-1] - 1, wide[-1]] else wide[-1]


_TIME_UNITS = frozenset(("", "s", "sec", "ms", "min", "h", "hr", "d", "yr", "utc"))


def _uncommented(row: list[str]) -> list[str]:
    """NumPy writes its header as a comment."""
    return row[1:] if row[0] == "#" else [row[0].lstrip("# "), *row[1:]]


def _names(header: list[str], body: list[list[str]], usual: int, quoted: bool) -> list[str]:
    """A first column of row numbers may have the name #, or none if they are `quoted`, as by R."""
    names = _uncommented(header)
    names, labels = names[: filled(names)], [row[0] for row in body]
    counting = any(labels == [str(k + start) for k in range(len(labels))] for start in (0, 1))
    from_r = counting and quoted and header[0] != "" and len(header) == len(names)
    if usual == len(names) + 1 and (header[0] == "#" or (from_r)):
        return ["", *names]
    return names + [""] * (min(len(header), usual) - len(names))


def _is_data(row: list[str], below_header: bool) -> bool:
    """A row with a typing error counts as data, so it is reported and not taken for a title."""
    if len(row) < 2 or is_comment(row):
        return False
    numbers, dates = sum(map(cells.is_number, row)), [looks_like_date(cell) for cell in row[:8]]
    if below_header:
        return bool(numbers or any(dates))
    mostly = 2 * numbers > sum(map(bool, row))
    return cells.is_number(row[0]) or dates[0] or mostly or (numbers > 0 and any(dates))
