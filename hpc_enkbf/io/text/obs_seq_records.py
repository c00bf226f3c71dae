"""The records of DART's observation sequence, in its text form.

A header lists the kinds and names the copies and the quality values. A record has a line for each
of those, a line of links, its position, its kind, any metadata of that kind, its time as seconds
and days, and its error variance. Metadata has no fixed length, so the last two count from the end.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from hpc_enkbf.core import Floats, InputError

MISSING = -888888.0
COLUMNS = ("x", "y", "z", "vertical", "kind", "seconds", "days", "variance", "line")
"""What follows the copies and the quality values in a row."""

_HEADER = re.compile(
    r"obs_sequence\nobs_(?:type|kind)_definitions\n\d+\n(?P<kinds>(?:\d+\s+\S+\n)*)"
    r"num_copies:\s*(?P<copies>\d+)\s+num_qc:\s*(?P<flags>\d+)\n"
    r"num_obs:\s*(?P<count>\d+).*\n(?P<names>(?:.*\n)*)first:.*"
)
_RECORD = re.compile(r"OBS\s*\d+")
_LOCATIONS = {"loc3d": 4, "loc1d": 1}
_Lines = list[tuple[int, str]]


@dataclass(frozen=True)
class Records:
    """`rows` has NaN for DART's missing value, and for y, z and vertical on a line."""

    kinds: dict[int, str]
    copies: list[str]
    flags: list[str]
    rows: Floats


def read_records(path: Path) -> Records:
    """Read the file a line at a time, and hold its numbers."""
    with path.open("rb") as raw:
        if b"\0" in raw.read(8):
            raise InputError(
                f"{path} is a binary obs_seq; expected text. Convert it with DART's "
                "obs_sequence_tool and write_binary_obs_sequence = .false."
            )
    blocks = _blocks(path)
    header = _HEADER.fullmatch("\n".join(text for _, text in next(blocks)))
    names = [" ".join(name.split()) for name in header["names"].splitlines()] if header else []
    if header is None or len(names) != int(header["copies"]) + int(header["flags"]):
        raise InputError(
            f"{path} has an incomplete header; expected the kinds, num_copies, num_qc, num_obs, a "
            "name for each copy and quality value, and first. Write the obs_seq again."
        )
    numbers = np.fromiter(chain.from_iterable(_row(one, len(names), path) for one in blocks), float)
    rows = numbers.reshape(-1, len(names) + len(COLUMNS))
    if len(rows) != int(header["count"]) or not len(rows):
        raise InputError(
            f"{path} has {len(rows)} records, and num_obs is {header['count']}; expected the same, "
            "and at least one. If the file is cut short, copy it again."
        )
    rows[rows == MISSING] = np.nan
    kinds = {int(code): name for code, name in map(str.split, header["kinds"].splitlines())}
    copies = int(header["copies"])
    return Records(kinds, names[:copies], names[copies:], rows)


def _blocks(path: Path) -> Iterator[_Lines]:
    """The header and then each record, as numbered lines that are not blank."""
    block: _Lines = []
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        for number, line in enumerate(map(str.strip, file), 1):
            if line.startswith("OBS") and _RECORD.fullmatch(line):
                yield block
                block = []
            if line:
                block.append((number, line))
    yield block


def _row(block: _Lines, values: int, path: Path) -> list[Any]:
    def fail(at: int, expected: str) -> NoReturn:
        line, text = block[min(at, len(block) - 1)]
        raise InputError(
            f"{path}, line {line}, is {text!r}; expected {expected}. Correct the record or, if the "
            "file is cut short, copy it again."
        ) from None

    def numbers(first: int, stop: int, count: int, expected: str) -> list[float]:
        found: list[float] = []
        for at in range(first, stop):
            try:
                found += map(float, texts[at].upper().replace("D", "E").replace(",", " ").split())
            except ValueError:
                fail(at, expected)
        return found if len(found) == count else fail(first, expected)

    texts, place, end = [text for _, text in block], values + 4, len(block)
    if texts[place - 2 : place - 1] != ["obdef"] or "kind" not in texts[place:-3]:
        fail(place - 2, f"obdef after {values} values and their links, then a position and a kind")
    if (size := _LOCATIONS.get(texts[place - 1])) is None:
        raise InputError(
            f"{path}, line {block[place - 1][0]}, has a position of the type {texts[place - 1]}; "
            "expected loc3d or loc1d. Write these readings as a table of points."
        )
    kind = texts.index("kind", place)
    return [
        *numbers(1, values + 1, values, "a number"),
        *numbers(place, kind, size, f"the {size} numbers of a position"),
        *[np.nan] * (4 - size),
        *numbers(kind + 1, kind + 2, 1, "the number of a kind"),
        *numbers(end - 2, end - 1, 2, "a time as seconds and days"),
        *numbers(end - 1, end, 1, "an error variance"),
        block[0][0],
    ]
