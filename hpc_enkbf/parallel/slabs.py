"""Turn an array sharded by particle into one sharded by row, and back, with one Alltoall each."""

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.kernels.draw import GROUP
from hpc_enkbf.noise import aligned, round_up
from hpc_enkbf.parallel.comm import Comm
from hpc_enkbf.parallel.partition import shard


class Slabs:
    """The plan of that transfer for arrays of `rows` rows and `size` particles.

    A slab is a list of blocks: this rank's rows of each rank's particles. Nothing is packed,
    because rows of a shard are contiguous, and a rank's own block is a view of its shard.
    """

    def __init__(self, rows: int, size: int, comm: Comm) -> None:
        ranks = range(comm.size)
        groups = [shard(round_up(rows, GROUP) // GROUP, comm.size, r) for r in ranks]
        edges = np.minimum([0] + [GROUP * group.stop for group in groups], rows)
        self.rows = slice(int(edges[comm.rank]), int(edges[comm.rank + 1]))
        self.height = self.rows.stop - self.rows.start
        self.particles = [shard(size, comm.size, r) for r in ranks]
        widths = np.array([round_up(len(own)) for own in self.particles])
        self.columns: list[int] = [0, *np.cumsum(widths).tolist()]
        """Where each block starts when they are laid side by side, and where the last ends."""

        others = np.arange(comm.size) != comm.rank
        width = widths[comm.rank]
        self._by_particle = (np.diff(edges) * width * others, edges[:-1] * width)
        counts = self.height * widths * others
        self._by_row = counts, np.cumsum(counts) - counts
        self._comm = comm
        self._buffers: dict[int, Floats] = {}

    def _buffer(self, number: int) -> Floats:
        if number not in self._buffers:
            self._buffers[number] = aligned(int(self._by_row[0].sum()))
        return self._buffers[number]

    def blocks(self, values: Floats, buffer: int) -> list[Floats]:
        """The slab that stands for `values` in the numbered buffer. Moves no data."""
        memory = self._buffer(buffer)
        layout = zip(*self._by_row, np.diff(self.columns), strict=True)
        return [
            values[self.rows]
            if rank == self._comm.rank
            else memory[offset : offset + count].reshape(self.height, width)
            for rank, (count, offset, width) in enumerate(layout)
        ]

    def fetch(self, values: Floats, buffer: int) -> list[Floats]:
        """Fill and return the slab of `values`. Collective."""
        self._comm.exchange(values, *self._by_particle, self._buffer(buffer), *self._by_row)
        return self.blocks(values, buffer)

    def deliver(self, values: Floats, buffer: int) -> None:
        """Send the slab in the numbered buffer back into `values`. Collective."""
        self._comm.exchange(self._buffer(buffer), *self._by_row, values, *self._by_particle)
