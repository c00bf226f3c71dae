"""The members' states in one file, to be taken a member or a piece of the domain at a time."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hpc_enkbf.core import Floats, Ints
from hpc_enkbf.parallel import Comm
from hpc_enkbf.storage.durable import storing

_PAGE, _CHUNK = 2**16, 2**11


class Scratch:
    """A block for each piece and each of `rows`. The first `size` of those are the members.

    Blocks share no page, and the file is opened anew after each round of writes, so that ranks on
    several machines see each other's, also over NFS. Those that are used inside a round are not
    collective.
    """

    def __init__(
        self, path: Path, owners: Ints, size: int, rows: int, dtype: Any, comm: Comm
    ) -> None:
        self._path, self.size, self._dtype, self._comm = path, size, np.dtype(dtype), comm
        self._order = np.argsort(owners.astype(np.min_scalar_type(owners.max())), kind="stable")
        self._edges = np.append(0, np.cumsum(np.bincount(owners)))
        self._strides = -(-np.diff(self._edges) * self._dtype.itemsize // _PAGE) * _PAGE
        self._starts = np.append(0, np.cumsum(self._strides)) * rows
        self._descriptor = -1

    @contextmanager
    def round(self) -> Iterator[None]:
        """Inside it, a block that one rank writes is not for others to read."""
        with self._comm.agree(), storing(f"the working copy {self._path}"):
            self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o600)
            try:
                yield
            finally:
                os.close(self._descriptor)

    def put(self, row: int, x: Floats) -> None:
        """All states of one row."""
        for piece, states in self._pieces():
            self._write(piece, row, x.take(states, mode="wrap"))

    def row(self, row: int) -> Floats:
        """The inverse."""
        x = np.empty(len(self._order), self._dtype)
        for piece, states in self._pieces():
            x[states] = self._read(piece, [row])[0]
        return x

    def members(self) -> Floats:
        """All of them, with a row for each state."""
        x = np.empty((len(self._order), self.size), self._dtype)
        for row in range(self.size):
            x[:, row] = self.row(row)
        return x

    def predict(self, C: Any, out: Floats) -> Floats:
        """Fill `out` with what each member reads."""
        out[:] = 0.0
        with self.round():
            for row in range(self._comm.rank, self.size, self._comm.size):
                out[:, row] = C @ self.row(row)
        self._comm.sum(out)
        return out

    def change(self, function: Callable[[int, Ints, Any], Any], rows: Sequence[int] = ()) -> None:
        """For each piece, put `function` of its number, states and members into these `rows`.

        By default those are the members' own. Both arrays have a row for each state.
        """
        pieces, comm = list(self._pieces()), self._comm
        for first in range(0, len(pieces), comm.size):
            mine = pieces[first : first + comm.size][comm.rank : comm.rank + 1]
            with self.round():
                blocks = [self._read(piece, range(self.size)).T for piece, _ in mine]
            with self.round():  # All have read by now, so `function` may be collective.
                for piece, states in mine:
                    self._put_piece(piece, rows, function(piece, states, blocks.pop()))

    def _put_piece(self, piece: int, rows: Sequence[int], found: Floats) -> None:
        turned = np.empty(found.shape[::-1], self._dtype)
        for top in range(0, len(found), _CHUNK):  # Each part stays in the cache.
            turned[:, top : top + _CHUNK] = found[top : top + _CHUNK].T
        for row, values in zip(rows or range(self.size), turned, strict=True):
            self._write(piece, row, values)

    def _pieces(self) -> Iterator[tuple[int, Ints]]:
        return enumerate(np.split(self._order, self._edges[1:-1]))

    def _read(self, piece: int, rows: Sequence[int]) -> Any:
        block = np.empty((len(rows), self._edges[piece + 1] - self._edges[piece]), self._dtype)
        for row, values in zip(rows, block, strict=True):
            self._move(os.preadv, piece, row, values)
        return block

    def _write(self, piece: int, row: int, values: Any) -> None:
        self._move(os.pwritev, piece, row, np.ascontiguousarray(values, self._dtype))

    def _move(self, call: Callable[..., int], piece: int, row: int, values: Any) -> None:
        left, at = values.data.cast("B"), int(self._starts[piece] + row * self._strides[piece])
        while len(left):
            if not (count := call(self._descriptor, [left], at)):
                raise OSError("it was cut short")
            left, at = left[count:], at + count
