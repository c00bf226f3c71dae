"""Find the table in a delimited text file: its delimiter, its header and its rows."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from hpc_enkbf.errors import InputError
from hpc_enkbf.observations import cells
from hpc_enkbf.observations.options import Options
from hpc_enkbf.text_files import decode

LARGEST_CSV = 2**27
TIME_NAMES = ("time", "t", "date", "datetime", "timestamp")

# A comma comes late, because files with any other delimiter may hold decimal commas.
_DELIMITERS = ";\t|, "
_TYPOGRAPHY = str.maketrans(
    {
        "\u00a0": " ",
        "\u202f": " ",
        "\u2009": " ",
        "−": "-",
        "’": "'",
        "\ufeff": "",
        "\u200b": "",
        "\x1a": "",
    }
)


class Row(NamedTuple):
    """The cells of one time, and their place in the file."""

    place: str
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """Rows of equal length. Columns that have no name have the empty one."""

    delimiter: str
    names: list[str]
    rows: list[Row]


def read_table(path: Path, options: Options) -> Table:
    """Skip titles, comments and blank rows, and refuse rows of another length."""
    text = _read_text(path)
    delimiter = _delimiter(text)
    rows = _split(text, delimiter, path)
    if options.transposed:
        rows = _transposed(rows)
    time_names = {name.strip().lower() for name in options.clocks or TIME_NAMES}
    start = _first_data_row(rows, time_names)
    above, body = rows[:start], [row for row in rows[start:] if not _is_comment(row.cells)]
    if not body:
        raise InputError(
            f"{path} has no row of data; expected a time and then one number for each sensor, "
            "separated by commas, semicolons, tabs or spaces. If each sensor is a row, set "
            "observations.transposed = true."
        )
    names = _header(
        [row.cells for row in above], time_names, max(_filled(row.cells) for row in body)
    )
    width = max(_filled(names), Counter(_filled(row.cells) for row in body).most_common(1)[0][0])
    width = width if names else max(_filled(row.cells) for row in body)
    for row in body:
        if len(row.cells) < width or _filled(row.cells) > width:
            raise InputError(
                f"{path}, {row.place}, has {len(row.cells)} cells; expected {width}. Give every "
                "row a cell for each column, empty or NA where there is no reading."
            )
    names = (names + [""] * width)[:width]
    return Table(delimiter, names, [Row(row.place, row.cells[:width]) for row in body])


def _read_text(path: Path) -> str:
    if (size := path.stat().st_size) > LARGEST_CSV:
        raise InputError(
            f"{path} has {size / 2**20:,.0f} MiB; the limit for CSV is {LARGEST_CSV // 2**20} MiB. "
            "Convert it to HDF5 or netCDF-4, which are read in pieces and have no limit."
        )
    raw = path.read_bytes()
    try:
        text = decode(raw)
    except UnicodeDecodeError:
        # Numbers and dates are ASCII, so the wrong code page can only garble a title or a name.
        text = decode(raw.decode("cp1252", errors="replace").encode())
    if "\0" in text:
        raise InputError(f"{path} is binary, or in an unknown encoding. Save it as CSV in UTF-8.")
    return text.translate(_TYPOGRAPHY)


def _delimiter(text: str) -> str:
    if stated := re.match(r'"?sep=(.)"?\n', text):
        return stated[1]
    lines = (line.strip(" ") for line in text.rsplit("\n", 200)[-200:])
    sample = [re.sub(r'"[^"]*"', "", line) for line in lines if re.search(r"\d", line)]
    sample = [line for line in sample if not line.startswith("#")]
    common = (d for d in _DELIMITERS if 2 * sum(d in line for line in sample) > len(sample))
    return next(common, ",")


def _split(text: str, delimiter: str, path: Path) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [Row(f"line {reader.line_num}", [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Check its quotes.") from None
    return [row for row in rows if any(row.cells)]


def _transposed(rows: list[Row]) -> list[Row]:
    lines = [row.cells for row in rows if _filled(row.cells) > 1 and not _is_comment(row.cells)]
    width = max(map(_filled, lines), default=0)
    return [
        Row(f"column {k + 1}", [line[k] for line in lines if k < len(line)]) for k in range(width)
    ]


def _filled(row: list[str]) -> int:
    """The length of a row without its trailing empty cells."""
    return next((k + 1 for k in reversed(range(len(row))) if row[k]), 0)


def _is_value(cell: str) -> bool:
    if cells.is_number(cell):
        return True
    for day_first in (False, True):
        try:
            return bool(cells.date(cell, day_first))
        except ValueError:
            continue
    return False


def _names(row: list[str]) -> list[str]:
    """NumPy writes its header as a comment."""
    first = row[0].lstrip("# ")
    return row[1:] if row[0] == "#" else [first, *row[1:]]


def _is_comment(row: list[str]) -> bool:
    """A spreadsheet's error, such as #N/A or #DIV/0!, is no comment."""
    return row[0].startswith("#") and not re.fullmatch(r"#N/A|#[A-Z/0]+[!?]|#{3,}", row[0])


def _names_time(row: list[str], time_names: set[str]) -> bool:
    return _filled(row) > 1 and any(name.lower() in time_names for name in _names(row))


def _first_data_row(rows: list[Row], time_names: set[str]) -> int:
    """A row with a typing error counts as data, so it is reported and not taken for a title."""
    below_header = False
    for k, (_, row) in enumerate(rows):
        if _names_time(row, time_names):
            below_header = True
        elif len(row) > 1 and not _is_comment(row):
            numbers, filled = sum(map(cells.is_number, row)), sum(map(bool, row))
            if _is_value(row[0]) or 2 * numbers > filled or (below_header and numbers):
                return k
    return len(rows)


def _header(above: list[list[str]], time_names: set[str], width: int) -> list[str]:
    """The row that names the time column or, failing that, the last one that is wide enough."""
    candidates = [names for names in map(_names, above) if _filled(names) >= max(2, width)]
    named = [_names(row) for row in above if _names_time(row, time_names)]
    return (named or candidates or [[]])[-1]
