"""Copies of the rows that neighbouring ranks own."""

import math
from itertools import accumulate

import numpy as np

from hpc_enkbf.arrays import Floats, Ints
from hpc_enkbf.parallel.comm import Arrival, Comm, Parcels


def parcels(array: Floats, spans: list[tuple[int, slice]]) -> Parcels:
    """The rows of `array` that belong to each rank."""
    return [(rank, array[rows]) for rank, rows in spans]


def spans_of(counts: Ints | list[int]) -> list[tuple[int, slice]]:
    """For runs of rows of these lengths, each rank that has any, and its rows."""
    ends = np.cumsum(counts).tolist()
    return [
        (rank, slice(end - int(n), end))
        for rank, (n, end) in enumerate(zip(counts, ends, strict=True))
        if n
    ]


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
        self._buffers: dict[int, tuple[Floats, Floats, Parcels, Parcels]] = {}

    def fetch(self, *arrays: Floats) -> list[Floats]:
        """The wanted rows of each array, until the next call. Each neighbour gets one message."""
        arrive, fetched = self._post(arrays)
        arrive()
        return fetched

    def send(self, rows: Ints, *arrays: Floats) -> Arrival | None:
        """Start bringing those rows into the arrays themselves, at `rows`. One at a time."""
        if self.idle:
            return None
        wait, fetched = self._post(arrays)

        def arrive() -> None:
            wait()
            places = rows[self.order]
            for array, values in zip(arrays, fetched, strict=True):
                array[places] = values

        return arrive

    def _post(self, arrays: tuple[Floats, ...]) -> tuple[Arrival, list[Floats]]:
        *edges, width = accumulate((math.prod(one.shape[1:]) for one in arrays), initial=0)
        if width not in self._buffers:
            out, into = np.empty((len(self._sent), width)), np.zeros((len(self.order), width))
            self._buffers[width] = out, into, parcels(out, self._to), parcels(into, self._from)
        out, into, *mail = self._buffers[width]
        places = [
            at if one.ndim == 1 else slice(at, at + one.shape[1])
            for one, at in zip(arrays, edges, strict=True)
        ]
        for array, columns in zip(arrays, places, strict=True):
            out[:, columns] = array[self._sent]
        return self._comm.post(*mail), [into[:, columns] for columns in places]
