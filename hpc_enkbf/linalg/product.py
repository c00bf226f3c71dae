"""A sparse matrix times the rows of particles, on this process's threads."""

from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.core import Floats
from hpc_enkbf.kernels.rows import combine_rows
from hpc_enkbf.kernels.simd import NARROW
from hpc_enkbf.noise import aligned
from hpc_enkbf.parallel.threads import in_threads

_FEW = 2**16
"""Below this many products, SciPy is as quick."""


def product(matrix: Any, x: Floats) -> Floats:
    """`matrix @ x`, for any operator and any `x`."""
    padded = x.ndim == 2 and x.shape[1] % NARROW == 0 and x.flags.carray and x.dtype == np.float64
    if not (padded and isinstance(matrix, csr_array) and matrix.nnz * x.shape[1] > _FEW):
        return matrix @ x
    parts = zip((matrix.indptr, matrix.indices, matrix.data), ("i8", "i8", "f8"), strict=True)
    tables = (np.require(one, kind, ["C", "W", "A"]) for one, kind in parts)
    out = aligned(matrix.shape[0], x.shape[1])
    in_threads(partial(combine_rows, out, *tables, x), len(out), 1e-9 * matrix.nnz * x.shape[1])
    return out
