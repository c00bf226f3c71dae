"""The part of an ensemble that one rank owns."""

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.parallel.comm import Comm
from hpc_enkbf.parallel.partition import shard


class Members:
    """This rank's `count` of the `size` particles. The ranks of `comm` hold the same rows."""

    def __init__(self, size: int, comm: Comm) -> None:
        self.size, self.comm = size, comm
        self.count = len(shard(size, comm.size, comm.rank))

    def average(self, batch: tuple[Floats, Floats]) -> None:
        """Set the second array to the mean of the first's columns on all ranks. Collective."""
        values, mean = batch
        np.divide(np.einsum("ij->i", values), self.size, out=mean)  # `sum` is slow on short rows.
        self.comm.sum(mean)

    def covariance(self, a: Floats, b: Floats) -> Floats:
        """That of the rows of two arrays of anomalies, over all ranks' columns. Collective."""
        self.comm.sum(products := a @ b.T / (self.size - 1))
        return products
