"""An append-only file of checksummed rows, of which a kill can damage only the last."""

import json
import math
import os
import struct
import zlib
from collections.abc import Iterator, Mapping
from itertools import accumulate
from pathlib import Path
from typing import BinaryIO, TypeAlias

import numpy as np

from hpc_enkbf.core import Floats

Row: TypeAlias = Mapping[str, Floats]

# A record is this head, then JSON with the row's index and shapes, then little-endian doubles.
# The head holds the lengths of those two parts and their CRC-32.
_HEAD = struct.Struct("<QQI")
_DOUBLE = np.dtype("<f8")
_CHUNK = 2**20


def append_row(path: Path, index: int, row: Row) -> None:
    """Add row number `index` of the result to the journal at `path`."""
    shapes = {name: values.shape for name, values in row.items()}
    layout = json.dumps({"index": index, "shapes": shapes}).encode()
    data = [np.ascontiguousarray(values, _DOUBLE).data for values in row.values()]
    checksum = zlib.crc32(layout)
    for part in data:
        checksum = zlib.crc32(part, checksum)
    with path.open("ab") as file:
        file.write(_HEAD.pack(len(layout), sum(part.nbytes for part in data), checksum))
        file.writelines([layout, *data])


def read_rows(path: Path) -> Iterator[tuple[int, Row]]:
    """Each index and row in turn, up to the first record that is cut short or damaged."""
    return ((index, row) for index, row, _ in _records(path))


def cut_journal(path: Path, rows: int) -> None:
    """Leave only the sound records with an index below `rows`, making the file if need be."""
    path.touch()
    ends = [end for index, _, end in _records(path) if index < rows] if rows else []
    os.truncate(path, max(ends, default=0))


def _records(path: Path) -> Iterator[tuple[int, Row, int]]:
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        while len(head := file.read(_HEAD.size)) == _HEAD.size:
            layout_bytes, data_bytes, checksum = _HEAD.unpack(head)
            if not 0 < layout_bytes + data_bytes <= size - file.tell():
                return
            layout, start = file.read(layout_bytes), file.tell()
            found = zlib.crc32(layout)
            for at in range(0, data_bytes, _CHUNK):
                found = zlib.crc32(file.read(min(_CHUNK, data_bytes - at)), found)
            if found != checksum:
                return
            record = json.loads(layout)
            yield record["index"], _Stored(file, start, record["shapes"]), start + data_bytes
            file.seek(start + data_bytes)


class _Stored(Mapping[str, Floats]):
    """A row whose fields are read one at a time, until the next row is asked for."""

    def __init__(self, file: BinaryIO, start: int, shapes: dict[str, list[int]]) -> None:
        sizes = [_DOUBLE.itemsize * math.prod(shape) for shape in shapes.values()]
        self._file, self._shapes = file, shapes
        starts = accumulate(sizes, initial=start)
        self._places = dict(zip(shapes, zip(starts, sizes, strict=False), strict=True))

    def __getitem__(self, name: str) -> Floats:
        start, size = self._places[name]
        self._file.seek(start)
        return np.frombuffer(self._file.read(size), _DOUBLE).reshape(self._shapes[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._shapes)

    def __len__(self) -> int:
        return len(self._shapes)
