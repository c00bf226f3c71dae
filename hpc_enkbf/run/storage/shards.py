"""A checkpoint's shard: one rank's matrices as raw little-endian doubles, row after row."""

import os
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpc_enkbf.arrays import Floats

_CHUNK = 2**20  # doubles
Shard = dict[str, Any]
"""A shard's entry in the manifest: `file`, `bytes`, `crc32` and its `pieces`."""


def _row_chunks(rows: int, columns: int) -> Iterator[slice]:
    height = max(1, _CHUNK // max(1, columns))
    return (slice(top, min(top + height, rows)) for top in range(0, rows, height))


def write_shard(path: Path, pieces: Iterable[tuple[str, int, Floats]]) -> Shard:
    """Durably write pieces, each the columns of a named matrix from a given one on."""
    index, checksum = [], 0
    with path.open("wb") as file:
        for name, first, values in pieces:
            index.append({"name": name, "first": first, "shape": values.shape, "at": file.tell()})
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
    """Reads any columns of the matrices in a set of shards, in bounded memory."""

    def __init__(self, folder: Path, shards: Iterable[Shard]) -> None:
        self._pieces: dict[str, list[tuple[Path, dict[str, Any]]]] = {}
        for shard in shards:
            for piece in shard["pieces"]:
                self._pieces.setdefault(piece["name"], []).append((folder / shard["file"], piece))

    def read(self, name: str, first: int, out: Any) -> None:
        """Fill `out`, an array or an HDF5 dataset, with the columns of `name` from `first` on."""
        filled = 0
        for path, piece in self._pieces.get(name, []):
            (height, width), start = piece["shape"], piece["first"]
            low, high = max(first, start), min(first + out.shape[1], start + width)
            if low < high:
                with path.open("rb") as file:
                    file.seek(piece["at"])
                    for rows in _row_chunks(height, width):
                        raw = file.read(8 * width * (rows.stop - rows.start))
                        chunk = np.frombuffer(raw, "<f8").reshape(-1, width)
                        out[rows, low - first : high - first] = chunk[:, low - start : high - start]
                filled += high - low
        if filled != out.shape[1]:
            raise OSError(f"it holds {filled} of {out.shape[1]} columns of {name}")
