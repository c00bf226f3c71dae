"""Take a symmetric sparse matrix apart into its independent blocks, and put blocks together."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array, vstack

from hpc_enkbf.core import Floats, Ints
from hpc_enkbf.linalg.operators import canonical

# Stacks of blocks are handled this many entries at a time, which bounds the temporaries.
CHUNK_ENTRIES = 2**20


def component_labels(matrix: csr_array) -> Ints:
    """Label each row with its connected component, counting from zero."""
    from scipy.sparse.csgraph import connected_components

    return connected_components(matrix, directed=False)[1].astype(np.int64)


def dense_blocks(matrix: csr_array, labels: Ints, rows: Ints) -> Iterator[tuple[Ints, Floats]]:
    """Yield stacks of equally large blocks: their rows (n, size) and entries (n, size, size).

    ``rows`` selects whole components. The rows of a component need not be adjacent.
    """
    rows = rows[np.argsort(labels[rows], kind="stable")]
    sizes = np.bincount(labels)[labels[rows]]
    place = np.empty(len(labels), dtype=np.int64)
    for size in np.unique(sizes):
        group = rows[sizes == size].reshape(-1, size)
        place[group] = np.arange(size)
        count = max(1, CHUNK_ENTRIES // size**2)
        for start in range(0, len(group), count):
            members = group[start : start + count]
            part = matrix[members.ravel()]
            stack = csr_array((part.data, place[part.indices], part.indptr), (members.size, size))
            yield members, stack.toarray().reshape(-1, size, size)


def block_rows(members: Ints, stack: Floats, dim: int) -> csr_array:
    """The rows ``members.ravel()`` of the (dim, dim) matrix that has these blocks."""
    columns = np.broadcast_to(members[:, None, :], stack.shape).flatten()
    starts = np.arange(members.size + 1) * members.shape[1]
    return canonical(csr_array((stack.flatten(), columns, starts), shape=(members.size, dim)))


def join_rows(rows: list[Ints], parts: list[csr_array]) -> csr_array:
    """The matrix whose rows ``rows[i]`` are ``parts[i]``."""
    matrix = vstack(parts, format="csr")
    order = np.concatenate(rows)
    if (order[1:] < order[:-1]).any():
        matrix = matrix[np.argsort(order)]
    return canonical(matrix)
