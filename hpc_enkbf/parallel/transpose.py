"""From some rows of all particles to all rows of some, and back."""

from functools import cached_property

import numpy as np

from hpc_enkbf.core import Floats, Indices, Ints
from hpc_enkbf.parallel.comm import Comm
from hpc_enkbf.parallel.halo import parcels, spans_of
from hpc_enkbf.parallel.partition import shard


class Transpose:
    """For rows that belong to `owners`. Every method is collective.

    The first ranks get the most columns, and later ones may get none.
    """

    def __init__(self, comm: Comm, owners: Ints) -> None:
        self._comm, self._owners = comm, owners
        pieces = np.array_split(owners, 1 + len(owners) // 2**18)  # `bincount` copies its input.
        counts = np.sum([np.bincount(piece, minlength=comm.size) for piece in pieces], axis=0)
        self._spans, self._height = spans_of(counts), int(counts[comm.rank])

    @cached_property
    def _places(self) -> Indices:
        """Of each row, in the order of owners. Only a rank that gets a column needs them."""
        places = np.empty(len(self._owners), np.uint32)
        places[np.argsort(self._owners, kind="stable")] = np.arange(len(places), dtype=np.uint32)
        return places

    def _columns(self, count: int) -> list[tuple[int, slice]]:
        ranks = range(min(count, self._comm.size) if self._height else 0)
        return spans_of([len(shard(count, self._comm.size, rank)) for rank in ranks])

    def gather(self, own: Floats) -> Floats:
        """This rank's columns, whole, from each rank's `own` rows."""
        width = len(shard(own.shape[1], self._comm.size, self._comm.rank))
        arrived = np.empty((len(self._owners), width))
        columns = self._columns(own.shape[1])
        outgoing = [(rank, np.ascontiguousarray(own[:, part])) for rank, part in columns]
        self._comm.trade(outgoing, parcels(arrived, self._spans) if width else [])
        if not width:
            return arrived
        return arrived.ravel()[self._places, None] if width == 1 else arrived[self._places]

    def scatter(self, whole: Floats, count: int) -> Floats:
        """This rank's rows of all `count` columns, from each rank's `whole` ones."""
        columns = self._columns(count)
        incoming = [(rank, np.empty((self._height, at.stop - at.start))) for rank, at in columns]
        ordered = np.empty(whole.shape)
        if whole.shape[1]:
            ordered[self._places] = whole
        self._comm.trade(parcels(ordered, self._spans) if whole.shape[1] else [], incoming)
        if incoming:
            return np.hstack([part for _, part in incoming])
        return np.empty((self._height, count))
