"""The tables of readings that some paths name, read as one."""

import glob
import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from hpc_enkbf.core import InputError
from hpc_enkbf.core.time_axis import on_axis
from hpc_enkbf.storage.readings_file import NAME, ReadingsFile, readings_path
from hpc_enkbf.storage.result import open_result


def names_readings(path: Path) -> bool:
    """Whether it is a folder, a pattern or a table, and so no result of a run."""
    pattern = not path.exists() and glob.has_magic(str(path))
    return pattern or path.is_dir() or path.name.endswith(NAME)


def tables_of(result: Path) -> list[Path]:
    """That of a run, if it asked for one and has written it."""
    with open_result(result) as file:
        asked = json.loads(file.attrs.get("job", "{}")).get("output", {}).get("readings")
    return [readings_path(result)] if asked and readings_path(result).exists() else []


class Cycles:
    """Folders of analyses, tables, or patterns for either. What else they match is `skipped`."""

    def __init__(self, paths: Sequence[Path]) -> None:
        tables: dict[str, Path] = {}
        self.skipped: list[Path] = []
        for path in (one for given in paths for one in _matches(given)):
            table = path / NAME if path.is_dir() else path
            unfinished = any(part.endswith(".work") for part in table.parts[-3:-1])
            if table.name.endswith(NAME) and table.is_file() and not unfinished:
                tables.setdefault(os.path.realpath(table), table)
            else:
                self.skipped.append(path)
        if not tables:
            inside = next(self.skipped[0].glob(f"*/{NAME}"), None)
            fix = f"such as {inside.parent}" if inside else "or one result of `enkbf run`"
            raise InputError(
                f"{self.skipped[0]} is no finished analysis; expected a folder with {NAME}. Give "
                f"output folders of `enkbf analyse`, {fix}."
            )
        self.files = [ReadingsFile.of(table) for table in tables.values()]
        first = self.files[0]
        self.clock, self.places = first.clock, first.places
        self.units: dict[str, str] = {}
        for file in self.files:
            self.units = file.units | self.units
            if list(file.places) != list(self.places) or file.units.items() - self.units.items():
                raise InputError(
                    f"{file.path} has the coordinates {list(file.places)} and the units "
                    f"{file.units}; expected {list(self.places)} and {self.units}, as in "
                    f"{first.path}. Give the cycles of one model at a time."
                )

    @property
    def vertical(self) -> str | None:
        """The name of that coordinate, if there is one."""
        return next((name for name, own in self.places.items() if own.get("axis") == "Z"), None)

    @property
    def horizontal(self) -> list[str]:
        """Those of the first two others."""
        return [name for name in self.places if name != self.vertical][:2]

    def __iter__(self) -> Iterator[Any]:
        """DataFrames with times on one `clock`, and the number of each row's "file"."""
        for number, file in enumerate(self.files):
            for piece in file.pieces():
                name, time = f"The time in {file.path}", piece["time"].to_numpy()
                yield piece.assign(file=number, time=on_axis(time, self.clock, name, file.clock))


def _matches(path: Path) -> list[Path]:
    found = [path] if path.exists() else sorted(map(Path, glob.glob(str(path))))
    if not found:
        raise InputError(f"There is no {path}; expected output folders of `enkbf analyse`.")
    return found
