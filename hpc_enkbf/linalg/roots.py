"""Square roots of covariances, taken block by block so that sparse matrices stay sparse."""

from contextlib import suppress

import numpy as np
from scipy.sparse import block_array, csr_array, eye_array
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

from hpc_enkbf.core import Floats, InputError, Ints
from hpc_enkbf.linalg.blocks import block_rows, component_labels, dense_blocks, join_rows
from hpc_enkbf.linalg.operators import (
    SPARSE_FILL,
    Operator,
    as_operator,
    canonical,
    diagonal,
    diagonal_of,
)

MAX_CORRELATED_SENSORS = 4096
MAX_CONDITION = 1e12
# Blocks of R1 and P0 up to this size are factored densely, however few entries they have.
DENSE_BLOCK = 128
# Relative asymmetry or negativity that counts as rounding; single precision passes.
ROUNDING = 1e-6


def symmetric(name: str, matrix: Operator) -> csr_array:
    """The covariance as an exactly symmetric CSR matrix, if it is symmetric to rounding."""
    if isinstance(matrix, LinearOperator):
        fix = "Give an array or a sparse matrix" if name == "R2" else f"Give a factor {name}_sqrt"
        raise InputError(f"{name} is a LinearOperator; expected explicit entries. {fix}.")
    sparse = canonical(matrix)
    if diagonal_of(sparse) is not None:
        return sparse
    gap = (sparse - sparse.T).tocoo()
    if gap.nnz == 0:
        return sparse
    spread = np.sqrt(np.abs(sparse.diagonal()))
    excess = np.abs(gap.data) - ROUNDING * spread[gap.row] * spread[gap.col]
    if excess.max() > 0:
        i, j = gap.row[excess.argmax()], gap.col[excess.argmax()]
        raise InputError(
            f"{name} is not symmetric: {name}[{i}, {j}] is {sparse[i, j]:.8g} but "
            f"{name}[{j}, {i}] is {sparse[j, i]:.8g}; expected them equal. "
            f"Store both triangles, or name it {name}_sqrt if it is a factor."
        )
    return canonical((sparse + sparse.T) / 2)


def factor(name: str, covariance: Operator, dense: "DenseFactors") -> Operator:
    """A square F with F Fᵀ equal to a positive semi-definite ``covariance``."""
    matrix = symmetric(name, covariance)
    variances = matrix.diagonal()
    if variances.min() < 0:
        i = variances.argmin()
        raise _indefinite(name, f"{name}[{i}, {i}] is {variances[i]:.3g}")
    if matrix.nnz == np.count_nonzero(variances):
        return diagonal(np.sqrt(variances, out=variances))
    silent = np.flatnonzero((variances == 0) & (np.diff(matrix.indptr) > 0))
    if len(silent):
        raise _indefinite(name, f"component {silent[0]} has covariances but no variance")
    # Working on correlations makes the tolerances independent of each component's unit.
    spread = np.sqrt(variances)
    scale = diagonal(1 / np.where(spread > 0, spread, 1))
    root = diagonal(spread) @ _correlation_factor(name, canonical(scale @ matrix @ scale), dense)
    return as_operator(root.toarray() if isinstance(covariance, np.ndarray) else root, len(spread))


def compressed(root: Operator) -> Operator:
    """A dense factor of a smooth covariance as a product of two thin ones. Any other as it is.

    It leaves out directions with under 10⁻¹² of the largest variance, among the correlations.
    """
    if not isinstance(root, np.ndarray) or len(root) > 2 * root.shape[1]:
        return root
    spread = np.linalg.norm(root, axis=1, keepdims=True)
    scaled = root / np.where(spread > 0, spread, 1)
    values, vectors = np.linalg.eigh(scaled @ scaled.T)
    basis = vectors[:, values > values[-1] / MAX_CONDITION]
    if 8 * basis.shape[1] > len(root):
        return root
    return aslinearoperator(spread * basis) @ aslinearoperator(basis.T @ scaled)


def sensor_covariance(root: Operator) -> csr_array:
    """R2 from its factor, refusing an oversized block before the product can fill in."""
    if isinstance(root, LinearOperator):
        raise InputError(
            "R2_sqrt is a LinearOperator; expected explicit entries. "
            "Give an array or a sparse matrix."
        )
    sparse = canonical(root)
    sensors, sources = sparse.shape
    blocks = [[csr_array((sensors, sensors)), sparse], [csr_array((sources, sensors)), None]]
    _limit_blocks("R2_sqrt", component_labels(csr_array(block_array(blocks)))[:sensors])
    return symmetric("R2_sqrt", root @ root.T)


def symmetric_roots(name: str, matrix: csr_array) -> tuple[csr_array, csr_array, Ints]:
    """R^½, R^-½ and the block label of each row, for a positive definite ``matrix``."""
    variances = matrix.diagonal()
    dim = len(variances)
    if variances.min(initial=1.0) <= 0:
        i = variances.argmin()
        raise _singular(name, f"sensor {i} has variance {variances[i]:.3g}")
    if matrix.nnz == dim:
        return diagonal(np.sqrt(variances)), diagonal(1 / np.sqrt(variances)), np.arange(dim)
    labels = component_labels(matrix)
    _limit_blocks(name, labels)
    rows, roots, inverses = [], [], []
    for members, stack in dense_blocks(matrix, labels, np.arange(dim)):
        spread, values, vectors = correlation_modes(stack)
        worst = (values[:, 0] / values[:, -1]).argmin()
        low, high = values[worst, [0, -1]]
        if low <= high / MAX_CONDITION:
            raise _singular(
                name,
                f"the correlations of the block of sensor {members[worst, 0]} have eigenvalues "
                f"from {low:.3g} to {high:.3g}",
            )
        rows.append(members.ravel())
        root, inverse = root_and_inverse(spread, values, vectors)
        roots.append(block_rows(members, root.mT, dim))
        inverses.append(block_rows(members, inverse, dim))
    return join_rows(rows, roots), join_rows(rows, inverses), labels


def correlation_modes(stack: Floats) -> tuple[Floats, Floats, Floats]:
    """Each block's standard deviations, and the eigenvalues and vectors of its correlations."""
    spread = np.sqrt(np.diagonal(stack, axis1=1, axis2=2))
    return spread, *np.linalg.eigh(stack / spread[:, :, None] / spread[:, None, :])


def root_and_inverse(spread: Floats, values: Floats, vectors: Floats) -> tuple[Floats, Floats]:
    """B and B⁻ᵀ with Bᵀ B equal to each block. To rounding, B is the symmetric root.

    An eigensolver would lose the small scales of a block that mixes units. So the root of the
    correlations is scaled, and then turned until it is symmetric: any turn leaves it exact.
    """
    root = _power(values, vectors, 0.5) * spread[:, None, :]
    left, _, right = np.linalg.svd(root)
    turn = (left @ right).mT
    return turn @ root, turn @ (_power(values, vectors, -0.5) / spread[:, None, :])


def _correlation_factor(name: str, matrix: csr_array, dense: "DenseFactors") -> csr_array:
    dim = matrix.shape[0]
    labels = component_labels(matrix)
    sizes = np.bincount(labels)
    fill = np.bincount(labels, weights=np.diff(matrix.indptr)) / sizes**2
    stays_sparse = ((sizes > DENSE_BLOCK) & (fill < SPARSE_FILL))[labels]
    rows, parts = [], []
    for members, stack in dense_blocks(matrix, labels, np.flatnonzero(~stays_sparse)):
        rows.append(members.ravel())
        parts.append(block_rows(members, dense(name, members, stack), dim))
    if stays_sparse.any():
        large = np.flatnonzero(stays_sparse)
        part = _sparse_factor(name, matrix[large][:, large])
        rows.append(large)
        parts.append(csr_array((part.data, large[part.indices], part.indptr), (len(large), dim)))
    return join_rows(rows, parts)


class DenseFactors:
    """Factors of stacks of correlations, which do not depend on LAPACK's rounding.

    A Cholesky factor serves while every eigenvalue is above a `floor`, relative to the largest.
    Otherwise the symmetric root does, with eigenvalues near that floor faded out smoothly.
    """

    def __init__(self, floor: float = 1e-10) -> None:
        self._floor, self.regularized = floor, False

    def __call__(self, name: str, members: Ints, stack: Floats) -> Floats:
        floor = self._floor * np.abs(stack).sum(axis=2).max(axis=1, keepdims=True)
        with suppress(np.linalg.LinAlgError):
            np.linalg.cholesky(stack - floor[:, None] * np.eye(stack.shape[1]))
            return np.asarray(np.linalg.cholesky(stack), dtype=np.float64)
        values, vectors = np.linalg.eigh(stack)
        worst = (values[:, 0] + ROUNDING * values[:, -1]).argmin()
        if values[worst, 0] < -ROUNDING * values[worst, -1]:
            raise _indefinite(
                name,
                f"the correlations of the block of component {members[worst, 0]} "
                f"have the eigenvalue {values[worst, 0]:.3g}",
            )
        self.regularized, values = True, np.maximum(values, 0)
        return _power(values**2 / (np.hypot(values, floor) + 1e-300), vectors, 0.5)


def _sparse_factor(name: str, matrix: csr_array) -> csr_array:
    """Cholesky factor in a fill-reducing order, from an LU that pivots on the diagonal."""
    # A singular matrix has a zero pivot, which a shift at the level of rounding lifts.
    for shift in (0.0, 1e-12, ROUNDING):
        shifted = (matrix + shift * eye_array(matrix.shape[0])).tocsc()
        try:
            lu = splu(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError:
            continue
        pivots = lu.U.diagonal()
        if pivots.min() > 0 and np.array_equal(lu.perm_r, lu.perm_c):
            root = csr_array(lu.L) @ diagonal(np.sqrt(pivots))
            # Fill-in decays into subnormal numbers, which add nothing and multiply slowly.
            root.data[np.abs(root.data) < 1e-20] = 0
            return root[lu.perm_r]
    raise _indefinite(name, "its Cholesky factorization meets a negative pivot")


def _power(values: Floats, vectors: Floats, exponent: float) -> Floats:
    half = vectors * values[:, None, :] ** (exponent / 2)
    return half @ half.transpose(0, 2, 1)


def _limit_blocks(name: str, labels: Ints) -> None:
    largest = np.bincount(labels).max()
    if largest > MAX_CORRELATED_SENSORS:
        raise InputError(
            f"{name} links {largest} sensors in one correlated block; expected at most "
            f"{MAX_CORRELATED_SENSORS}. Drop weak correlations so that it splits into blocks, "
            "or whiten C and the data beforehand and set R2 = 1."
        )


def _indefinite(name: str, found: str) -> InputError:
    return InputError(
        f"{name} is not positive semi-definite: {found}; expected no negative variance in any "
        f"direction. Correct the entries, or give a factor as {name}_sqrt."
    )


def _singular(name: str, found: str) -> InputError:
    return InputError(
        f"{name} is not positive definite: {found}; expected positive eigenvalues, within a "
        f"factor {MAX_CONDITION:.0e} in each block. Give every sensor some noise of its own, "
        "or remove duplicated sensors."
    )
