"""The cells of a delimited text file, parsed by pandas and checked."""

import copy
import csv
import io
import unicodedata
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from hpc_enkbf.core import Floats, InputError
from hpc_enkbf.io.text import cells
from hpc_enkbf.io.text.dates import looks_like_date
from hpc_enkbf.io.text.decoding import decode
from hpc_enkbf.io.text.layout import (
    Row,
    bare,
    delimiter_of,
    filled,
    find_layout,
    is_comment,
    rows_of,
)
from hpc_enkbf.observations import Options

LARGEST_CSV = 2**30
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u00a0\u202f\u2009", " ") | dict.fromkeys("\ufeff\u200b\x1a", "") | {"−": "-"}
) | {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F) if chr(wide) not in "，；｜＂"}
_SHAPES = bytes.maketrans(b"123456789.,E", b"00000000000e")


class Table:
    """Its layout is known at once, and its cells after `load`."""

    def __init__(self, path: Path, options: Options, name: str = "") -> None:
        self.origin, self._path, self._options = name or str(path), path, options
        self._text = _read_text(path)
        delimiter = delimiter_of(self._text)
        if options.transposed:
            self._text = _transposed(rows_of(self._text, delimiter, path), delimiter)
        layout = find_layout(self._text, delimiter, path, options)
        self.names, self.sample, self._layout = layout.names, layout.sample, layout
        self.units, self.remarks, self.notes = layout.units, layout.remarks, list[str]()
        texts = (gap.lower() for gap in options.missing or () if isinstance(gap, str))
        self._gaps, self.decimal = cells.MISSING | set(texts), "."
        self.sample = [row + [""] * (len(self.names) - len(row)) for row in self.sample]

    def is_numeric(self, column: int) -> bool:
        """Whether it holds mostly numbers. A few among text say nothing of the decimal mark."""
        found = [row[column] for row in self.sample if row[column].lower() not in self._gaps]
        return column not in self.remarks and 2 * sum(map(cells.is_number, found)) >= len(found)

    def find(self, name: str, key: str) -> int:
        """The column of this name, ignoring case and then a unit in brackets if need be."""
        lowered, plain = [own.lower() for own in self.names], list(map(bare, self.names))
        for names, wanted in (self.names, name), (lowered, name.lower()), (plain, bare(name)):
            if names.count(wanted) == 1:
                return names.index(wanted)
        raise InputError(
            f"{self.origin} has {plain.count(bare(name))} columns named {name!r}; expected one. "
            f"Its columns are {', '.join(filter(None, self.names)) or 'unnamed'}. Correct "
            f"observations.{key}, or give the header's line in observations.header."
        )

    def unit(self, name: str) -> str:
        """That of the column of this name, if there is one and it states any."""
        with suppress(InputError):
            return self.units[self.find(name, "")]
        return ""

    def load(self, numeric: Collection[int], dated: Mapping[int, str]) -> None:
        """Parse all rows. Other columns stay text, as does a `dated` one of mixed formats."""
        self._dated = dict(dated)
        layout, start = self._layout, 0
        for _ in range(layout.first - 1):
            start = self._text.index(b"\n", start) + 1
        marks = [mark for mark in ".," if mark != layout.delimiter or b'"' in self._text]
        if self._options.decimal:
            self.decimal = self._options.decimal
        elif marks != ["."] and any(self._text.find(mark.encode(), start) >= 0 for mark in marks):
            everything = (row[k] for _, row in self._body() for k in numeric)
            self.decimal = cells.decimal_mark(everything, layout.delimiter, self.origin)
        frame = None
        if self._text.find(b"\n#", start) < 0 and self.decimal != layout.delimiter:
            with suppress(ValueError, pd.errors.ParserWarning):
                frame = self._parsed(self._text, start, layout.delimiter, numeric)
        self._lines: Any = range(layout.first, layout.first + (0 if frame is None else len(frame)))
        if frame is None or not self._regular(frame, start):
            tidy, self._lines = io.StringIO(), []
            writer = csv.writer(tidy, delimiter="\t", lineterminator="\n")
            for line, row in self._body():
                writer.writerow(row)
                self._lines.append(line)
            frame = self._parsed(tidy.getvalue().encode(), 0, "\t", numeric)
        self._frame = frame
        del self._text

    def __len__(self) -> int:
        return len(self._frame)

    def text(self, column: int) -> Any:
        """As a pandas Series."""
        return self._frame[column]

    def labels(self, column: int) -> Any:
        """As an array of text without spaces at its ends."""
        codes, spellings = pd.factorize(self._frame[column].fillna(""))
        return spellings.astype(str).str.strip().to_numpy(str)[codes]

    def gaps(self, column: int) -> Any:
        """Which of its cells are empty, or say that they are."""
        found = self._frame[column]
        if found.dtype.kind in "iufM":
            return found.isna().to_numpy()
        codes, spellings = pd.factorize(found.fillna(""))
        return spellings.astype(str).str.strip().str.lower().isin(self._gaps)[codes]

    def without(self, rows: Any) -> "Table":
        """The rows where this mask is false."""
        if not rows.any():
            return self
        rest = copy.copy(self)
        rest._frame = self._frame[~rows].reset_index(drop=True)
        rest._lines = np.asarray(self._lines)[~rows]
        return rest

    def numbers(self, column: int, expected: str) -> Floats:
        """With NaN for a gap."""
        found = self._frame[column]
        if found.dtype.kind in "iuf" and not np.isinf(found.to_numpy()).any():
            return found.to_numpy(np.float64)
        if found.dtype == object:  # pandas parsed some stretches of the column, and not others.
            mark = self.decimal
            found = found.map(lambda v: v if isinstance(v, str) else str(v).replace(".", mark))
        index, spellings = pd.factorize(found.astype(str).where(found.notna(), ""))
        values = np.empty(len(spellings))
        for k, cell in enumerate(spellings):
            try:
                values[k] = cells.number(cell.strip().replace("’", "'"), self.decimal, self._gaps)
            except ValueError:
                self.fail(column, int(np.argmax(index == k)), expected)
        return values[index]

    def place(self, row: int) -> str:
        """Where a row is in the file."""
        return f"{self.origin}, {self.line(row)}"

    def line(self, row: int) -> str:
        """The same without the file's name."""
        return f"{'column' if self._options.transposed else 'line'} {self._lines[row]}"

    def cell(self, column: int, row: int) -> str:
        """About as it was written."""
        found = self._frame[column].iloc[row]
        return "" if pd.isna(found) else f"{found:.15g}" if isinstance(found, float) else str(found)

    def fail(self, column: int, row: int, expected: str) -> NoReturn:
        """Refuse a cell."""
        name = self.names[column] or f"cell {column + 1}"
        raise InputError(
            f"{self.place(row)}: {name} is {self.cell(column, row)!r}; expected {expected}."
        ) from None

    def _body(self) -> Iterator[Row]:
        """The rows of data, each of the header's length."""
        width, delimiter = len(self.names), self._layout.delimiter
        needed = 1 + max(set(range(width)) - set(self.remarks), default=0)
        labelled = not self._layout.numbers_in(0) and not looks_like_date(self.sample[0][0])
        for line, row in rows_of(self._text, delimiter, self._path):
            if line < self._layout.first:
                continue
            if is_comment(row):
                if labelled and len(row) == width and not self.notes:
                    self.notes.append(
                        f"{self.origin}, line {line}, and others that begin with # are skipped as "
                        "comments. If the # is part of a name, remove it."
                    )
                continue
            if "\n" in "".join(row):
                self._require_closed_quotes(line, row)
            if len(row) < needed or filled(row) > width:
                raise InputError(
                    f"{self.origin}, line {line}, has {len(row)} cells; expected {width}. Give "
                    "every row a cell for each column, empty or NA where there is no reading, and "
                    "put a number that has a comma in quotes."
                )
            yield line, row[:width] + [""] * (width - len(row))

    def _require_closed_quotes(self, line: int, row: list[str]) -> None:
        """A lone quote, such as a ditto mark, makes one cell of the rows that follow."""
        for part in (part for cell in row for part in cell.split("\n")[1:]):
            inner = [cell.strip() for cell in part.split(self._layout.delimiter)]
            if len(inner) >= len(self.names) - 1 and any(map(cells.is_number, inner[1:])):
                raise InputError(
                    f"{self.origin}, line {line}, is inside a quote that opens on an earlier line; "
                    'expected a row of its own. Remove the lone ", or close it.'
                )

    def _parsed(self, text: bytes, start: int, delimiter: str, numeric: Collection[int]) -> Any:
        stream, width = io.BytesIO(text), len(self.names)
        stream.seek(start)
        undated = [k for k in range(width) if k not in self._dated]
        gaps = [spelt for gap in self._gaps for spelt in (gap, gap.upper(), gap.title(), "NaN")]
        # The quick parser rounds correctly up to 15 digits, if there is no exponent.
        tops = range(start, len(text), 2**20)
        shapes = (text[at : at + 2**20 + 20].translate(_SHAPES) for at in tops)
        long = any(b"0" * 17 in shape or b"0e" in shape for shape in shapes)
        with warnings.catch_warnings(action="ignore"):
            warnings.simplefilter("error", pd.errors.ParserWarning)
            return pd.read_csv(
                stream,
                sep=r"\s+" if delimiter == " " else delimiter,
                header=None,
                names=range(width),
                index_col=False,
                dtype={k: str for k in undated if k not in numeric},
                parse_dates=list(self._dated) or False,
                date_format=next(iter(self._dated.values()), None),
                na_values={k: gaps if k in numeric else [""] for k in undated},
                keep_default_na=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                decimal=self.decimal,
                float_precision="round_trip" if long else None,
            )

    def _regular(self, frame: Any, start: int) -> bool:
        """Whether each row was one full line. pandas fills a short one with gaps, and is silent."""
        quoted = self._text.find(b'"', start) >= 0
        if quoted and self._text.count(b"\n", start, -1) + 1 != len(frame):
            return False
        open_ended = frame[frame.columns[-1]].isna()
        if not open_ended.any():
            return True
        delimiter = self._layout.delimiter.encode()
        whole = self._text.count(delimiter, start) == len(frame) * (len(self.names) - 1)
        return whole and delimiter != b" " and not frame[open_ended].isna().all(axis=1).any()


def _read_text(path: Path) -> bytes:
    """In UTF-8, with plain spaces and signs, and a newline after each line."""
    if (size := path.stat().st_size) > LARGEST_CSV:
        raise InputError(
            f"{path} has {size / 2**20:,.0f} MiB; the limit for CSV is {LARGEST_CSV // 2**20} MiB. "
            "Convert it to HDF5 or netCDF, which are read in pieces and have no limit."
        )
    raw = path.read_bytes()
    # Often only a title or a name is not ASCII, and the rest need not be looked at.
    cut = raw.find(b"\n", 2**16) + 1
    if not cut or b"\0" in raw or b"\x1a" in raw or not raw[cut:].isascii():
        cut = len(raw)
    try:
        text = decode(raw[:cut])
    except UnicodeDecodeError:
        # Numbers and dates are ASCII, so the wrong code page can only garble a title or a name.
        text = decode(raw[:cut].decode("cp1252", errors="replace").encode())
    if "\0" in text:
        raise InputError(f"{path} is binary, or in an unknown encoding. Save it as CSV in UTF-8.")
    head = unicodedata.normalize("NFC", text).translate(_TYPOGRAPHY).encode()
    if head != raw[:cut] or b"\r" in raw:
        raw = head + raw[cut:].replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return raw.rstrip(b"\n") if raw.endswith(b"\n\n") else raw


def _transposed(rows: Iterator[Row], delimiter: str) -> bytes:
    lines = [row for _, row in rows if filled(row) > 1 and not is_comment(row)]
    text, width = io.StringIO(), max(map(filled, lines), default=0)
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    writer.writerows([line[k] for line in lines if k < len(line)] for k in range(width))
    return text.getvalue().encode()
