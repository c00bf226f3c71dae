"""Which states can ever be correlated."""

import numpy as np
from scipy.sparse import coo_array

from hpc_enkbf.core import Ints
from hpc_enkbf.linalg.blocks import component_labels
from hpc_enkbf.linalg.operators import Operator


def linked_states(A: Operator, C: Operator, sensor_blocks: Ints, *factors: Operator) -> Ints:
    """Label the states by connected component. All matrices have explicit entries.

    The graph's nodes are the states, the blocks of R2, and the columns of the factors of R1 and
    P0. Going through the factors avoids forming a covariance that may be dense.
    """
    dim, (sensors, observed) = A.shape[0], C.nonzero()
    links = [A.nonzero(), (observed, dim + sensor_blocks[sensors].astype(np.int64))]
    nodes = dim + int(sensor_blocks.max(initial=-1)) + 1
    for factor in factors:
        states, columns = factor.nonzero()
        links.append((states, nodes + columns.astype(np.int64)))
        nodes += factor.shape[1]
    tails, heads = np.concatenate(links, axis=1)
    graph = coo_array((np.ones(len(tails), dtype=bool), (tails, heads)), shape=(nodes, nodes))
    return component_labels(graph.tocsr())[:dim]
