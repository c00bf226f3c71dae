"""Matrices in any form: operators, square roots and independent blocks."""

from hpc_enkbf.linalg.block_layout import BlockLayout
from hpc_enkbf.linalg.blocks import block_rows
from hpc_enkbf.linalg.linkage import linked_states
from hpc_enkbf.linalg.operators import (
    Given,
    Operator,
    canonical,
    check_csr,
    checked_matrix,
    diagonal,
    diagonal_of,
    finite_array,
    perron_bound,
    real_array,
    row_norms,
    stored_bytes,
)
from hpc_enkbf.linalg.roots import (
    DenseFactors,
    compressed,
    correlation_modes,
    factor,
    root_and_inverse,
)
