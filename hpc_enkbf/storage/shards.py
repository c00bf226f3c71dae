"""A checkpoint's shard: one rank's matrices as raw little-endian doubles, row after row."""

import math
import os
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpc_enkbf.core import Floats, Ints

_CHUNK = 2**20  # doubles
Shard = dict[str, Any]
"""A shard's entry in the manifest: `file`, `bytes`, `crc32` and its `pieces`."""


class Part(NamedTuple):
    """Some of a named matrix: the listed `rows` and `columns`, or else all from `first` on.

    A list is the name of another part of the same shard, which holds rising numbers in one row.
    """

    name: str
    values: Floats
    first: int = 0
    rows: str | None = None
    columns: str | None = None


def _row_chunks(rows: int, columns: int) -> Iterator[slice]:
    height = max(1, _CHUNK // max(1, columns))
    return (slice(top, min(top + height, rows)) for top in range(0, rows, height))


def write_shard(path: Path, parts: Iterable[Part]) -> Shard:
    """Write them durably."""
    index, checksum = [], 0
    with path.open("wb") as file:
        for name, values, first, *lists in parts:
            index.append({"name": name, "first": first, "shape": values.shape, "at": file.tell()})
            named = zip(("rows", "columns"), lists, strict=True)
            index[-1] |= {key: one for key, one in named if one}
            for rows in _row_chunks(*values.shape):
                chunk = np.ascontiguousarray(values[rows], "<f8").data
                checksum = zlib.crc32(chunk, checksum)
                file.write(chunk)
        file.flush()
        os.fsync(file.fileno())
        return {"file": path.name, "bytes": file.tell(), "crc32": checksum, "pieces": index}


def damage(folder: Path, shard: Shard) -> str | None:
    """What is wrong with a shard, if anything."""
    checksum, path = 0, folder / shard["file"]
    try:
        if (size := path.stat().st_size) != shard["bytes"]:
            return f"{path.name} has {size} bytes; expected {shard['bytes']}"
        with path.open("rb") as file:
            while chunk := file.read(8 * _CHUNK):
                checksum = zlib.crc32(chunk, checksum)
    except OSError as error:
        return f"{path.name} cannot be read: {error.strerror}"
    return None if checksum == shard["crc32"] else f"{path.name} fails its checksum"


class ShardReader:
    """Reads any rows and columns of the matrices in a set of shards, in bounded memory."""

    def __init__(self, folder: Path, shards: Iterable[Shard]) -> None:
        self._pieces: dict[str, list[tuple[Path, dict[str, Any]]]] = {}
        self._lists: dict[tuple[Path, str], Ints] = {}
        for shard in shards:
            for piece in shard["pieces"]:
                self._pieces.setdefault(piece["name"], []).append((folder / shard["file"], piece))

    def __contains__(self, name: str) -> bool:
        return name in self._pieces

    def read(self, name: str, out: Any, rows: Ints | None = None, columns: Ints | int = 0) -> None:
        """Fill `out`, an array or an HDF5 dataset, with these rows and columns of `name`.

        By default those are all rows, and all columns from a given one on.
        """
        filled, find_rows = 0, _Finder(np.arange(out.shape[0]) if rows is None else rows)
        wanted = columns + np.arange(out.shape[1]) if isinstance(columns, int) else columns
        find_columns = _Finder(wanted)
        for path, piece in self._pieces.get(name, []):
            (height, width), first = piece["shape"], piece["first"]
            taken, places = find_columns(self._numbers(path, piece.get("columns"), width) + first)
            numbers = self._numbers(path, piece.get("rows"), height)
            for chunk in _row_chunks(height, width) if len(taken) else ():
                lines, targets = find_rows(numbers[chunk])
                if len(lines):
                    values = _load(path, piece, chunk)[_index(lines, taken)]
                    out[_index(targets, places)] = values
                    filled += values.size
        if filled != math.prod(out.shape):
            raise OSError(f"it holds {filled} of the {math.prod(out.shape)} entries of {name}")

    def _numbers(self, path: Path, name: str | None, count: int) -> Ints:
        if name is None:
            return np.arange(count)
        if (path, name) not in self._lists:
            piece = next(piece for home, piece in self._pieces[name] if home == path)
            self._lists[path, name] = _load(path, piece, slice(0, 1))[0].astype(np.int64)
        return self._lists[path, name]


def _load(path: Path, piece: dict[str, Any], rows: slice) -> Floats:
    height, width = rows.stop - rows.start, piece["shape"][1]
    with path.open("rb") as file:
        file.seek(piece["at"] + 8 * width * rows.start)
        return np.frombuffer(file.read(8 * width * height), "<f8").reshape(height, width)


class _Finder:
    """Tells which of some numbers are `wanted`, and where among those they are."""

    def __init__(self, wanted: Ints) -> None:
        self._order = np.argsort(wanted, kind="stable")
        self._sorted = np.append(wanted[self._order], np.iinfo(np.int64).max)

    def __call__(self, numbers: Ints) -> tuple[Ints, Ints]:
        places = np.searchsorted(self._sorted, numbers)
        found = np.flatnonzero(self._sorted[places] == numbers)
        return found, self._order[places[found]]


def _index(rows: Ints, columns: Ints) -> tuple[Any, Any]:
    """As slices where they are runs, which is quicker and suits HDF5."""
    first, second = (
        slice(one[0], one[-1] + 1) if (np.diff(one) == 1).all() else one for one in (rows, columns)
    )
    if isinstance(first, slice) or isinstance(second, slice):
        return (first, second)
    return (rows[:, None], columns)
