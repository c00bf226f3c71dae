"""Block-diagonal matrices, held as stacks of dense blocks of equal size."""

from typing import Any

import numpy as np
from scipy.sparse import coo_array, issparse

from hpc_enkbf.core import Floats, Ints


class BlockLayout:
    """A partition of indices into blocks, given one block label per index.

    `members` has one (blocks, size) array of indices for each size that occurs.
    """

    def __init__(self, labels: Ints) -> None:
        _, labels, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        self._size = sizes[labels]
        order = np.lexsort((labels, self._size))
        self.members: list[Ints] = [
            order[self._size[order] == size].reshape(-1, size) for size in np.unique(sizes)
        ]
        self.count = len(sizes)
        self.largest = int(sizes.max())
        self.entries = int(self._size.sum())

        # Where each index's row starts in the concatenated stacks, and its column in a block.
        self._row_start = np.empty_like(order)
        self._row_start[order] = np.cumsum(self._size[order]) - self._size[order]
        self._column = np.empty_like(order)
        for index in self.members:
            self._column[index] = np.arange(index.shape[1])

    def stacks(self, matrix: Any) -> list[Floats]:
        """Cut a matrix that is zero outside the blocks into (blocks, size, size) arrays."""
        if not issparse(matrix):
            return [matrix[index[:, :, None], index[:, None, :]] for index in self.members]
        sparse = coo_array(matrix)
        stored = sparse.data != 0
        place = self._row_start[sparse.row[stored]] + self._column[sparse.col[stored]]
        flat = np.zeros(self.entries)
        np.add.at(flat, place, sparse.data[stored])
        parts = np.split(flat, [self._row_start[index[0, 0]] for index in self.members[1:]])
        pairs = zip(parts, self.members, strict=True)
        return [part.reshape(*index.shape, -1) for part, index in pairs]
