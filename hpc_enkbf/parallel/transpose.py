"""From some rows of all particles to all rows of some, and back."""

import numpy as np

from hpc_enkbf.core import Floats, Ints
from hpc_enkbf.parallel.comm import Comm
from hpc_enkbf.parallel.halo import parcels, spans_of
from hpc_enkbf.parallel.partition import shard


class Transpose:
    """For rows that belong to `owners`. Every method is collective.

    The first ranks get the most columns, and later ones may get none.
    """

    def __init__(self, comm: Comm, owners: Ints) -> None:
        self._comm, self._places = comm, np.empty(len(owners), np.uint32)  # in the order of owners
        self._places[np.argsort(owners, kind="stable")] = np.arange(len(owners), dtype=np.uint32)
        counts = np.bincount(owners, minlength=comm.size)
        self._spans, self._height = spans_of(counts), int(counts[comm.rank])

    def _columns(self, count: int) -> list[tuple[int, slice]]:
        ranks = range(min(count, self._comm.size) if self._height else 0)
        return spans_of([len(shard(count, self._comm.size, rank)) for rank in ranks])

    def gather(self, own: Floats) -> Floats:
        """This rank's columns, whole, from each rank's `own` rows."""
        width = len(shard(own.shape[1], self._comm.size, self._comm.rank))
        arrived = np.empty((len(self._places), width))
        columns = self._columns(own.shape[1])
        outgoing = [(rank, np.ascontiguousarray(own[:, part])) for rank, part in columns]
        self._comm.trade(outgoing, parcels(arrived, self._spans) if width else [])
        return arrived.ravel()[self._places, None] if width == 1 else arrived[self._places]

    def scatter(self, whole: Floats, count: int) -> Floats:
        """This rank's rows of all `count` columns, from each rank's `whole` ones."""
        columns = self._columns(count)
        incoming = [(rank, np.empty((self._height, at.stop - at.start))) for rank, at in columns]
        ordered = np.empty(whole.shape)
        ordered[self._places] = whole
        self._comm.trade(parcels(ordered, self._spans) if whole.shape[1] else [], incoming)
        if incoming:
            return np.hstack([part for _, part in incoming])
        return np.empty((self._height, count))
