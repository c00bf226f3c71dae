"""Copies of the rows that neighbouring ranks own."""

from collections.abc import Sequence

import numpy as np

from hpc_enkbf.core import Floats, Ints
from hpc_enkbf.parallel.comm import Comm, Parcels


def parcels(array: Floats, spans: list[tuple[int, slice]]) -> Parcels:
    """The rows of `array` that belong to each rank."""
    return [(rank, array[rows]) for rank, rows in spans]


def spans_of(counts: Ints | list[int]) -> list[tuple[int, slice]]:
    """For runs of rows of these lengths, each rank that has any, and its rows."""
    ends = np.cumsum(counts).tolist()
    runs = enumerate(zip(counts, ends, strict=True))
    return [(rank, slice(end - int(n), end)) for rank, (n, end) in runs if n]


class Halo:
    """The plan of that exchange. Making one and every method are collective.

    Rows are named by their numbers in the whole model. This rank needs those in `wanted`, which
    belong to `owners`. Its arrays begin with the rows in `held`, which rise.
    """

    def __init__(self, comm: Comm, held: Ints, wanted: Ints, owners: Ints) -> None:
        self._comm = comm
        self.order = np.argsort(owners, kind="stable")
        """The entries of `wanted`, as they arrive."""
        counts = np.bincount(owners, minlength=comm.size)
        asked = comm.alltoall(np.split(wanted[self.order], np.cumsum(counts)[:-1]))
        self._sent = np.searchsorted(held, np.concatenate(asked))
        self._to, self._from = spans_of([len(rows) for rows in asked]), spans_of(counts)
        self.idle = not (self._to or self._from)
        """Whether this rank has nothing to send or to receive."""
        self._buffers: dict[tuple[object, ...], Floats] = {}

    def fetch(self, array: Floats) -> Floats:
        """The wanted rows, as they arrive, until the next call."""
        into = self._buffer("in", array, len(self.order))
        self._trade([array], [into])
        return into

    def fill(self, places: slice | Ints, *arrays: Floats) -> None:
        """Bring those rows into the arrays themselves, at `places`."""
        if self.idle:
            return
        if isinstance(places, slice) and all(map(_is_plain, arrays)):  # without a copy
            self._trade(arrays, [array[places] for array in arrays])
            return
        for array in arrays:
            array[places] = self.fetch(array)

    def _trade(self, arrays: Sequence[Floats], into: Sequence[Floats]) -> None:
        outgoing: list[tuple[int, Floats]] = []
        for k, array in enumerate(arrays):
            out = self._buffer(k, array, len(self._sent))
            if _is_plain(array):  # With any other mode, `take` copies twice.
                array.take(self._sent, axis=0, out=out, mode="clip")
            else:
                out[:] = array[self._sent]
            outgoing += parcels(out, self._to)
        incoming = [one for rows in into for one in parcels(rows, self._from)]
        self._comm.trade(outgoing, incoming)

    def _buffer(self, use: object, like: Floats, height: int) -> Floats:
        if (key := (use, *like.shape[1:])) not in self._buffers:
            self._buffers[key] = np.zeros((height, *like.shape[1:]))
        return self._buffers[key]


def _is_plain(array: Floats) -> bool:
    return array.flags.c_contiguous and array.dtype == np.float64
