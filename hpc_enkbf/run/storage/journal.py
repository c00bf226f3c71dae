"""An append-only file of checksummed rows, of which a kill can damage only the last."""

import json
import math
import os
import struct
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TypeAlias

import numpy as np

from hpc_enkbf.arrays import Floats

Row: TypeAlias = Mapping[str, Floats]

# A record is this head, then JSON with the row's index and shapes, then little-endian doubles.
# The head holds the lengths of those two parts and their CRC-32.
_HEAD = struct.Struct("<QQI")
_DOUBLE = np.dtype("<f8")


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
            layout, data = file.read(layout_bytes), file.read(data_bytes)
            if zlib.crc32(data, zlib.crc32(layout)) != checksum:
                return
            record = json.loads(layout)
            yield (
                record["index"],
                _split(np.frombuffer(data, _DOUBLE), record["shapes"]),
                file.tell(),
            )
            del data


def _split(values: Floats, shapes: Mapping[str, list[int]]) -> Row:
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    pieces = np.split(values, ends[:-1])
    return {name: piece.reshape(shapes[name]) for name, piece in zip(shapes, pieces, strict=True)}
