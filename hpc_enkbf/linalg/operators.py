"""Turn a matrix, in any form a user may hold it, into something that acts by ``op @ batch``."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array, issparse
from scipy.sparse.linalg import LinearOperator

from hpc_enkbf.core import Floats, InputError

Operator: TypeAlias = csr_array | Floats | LinearOperator

# A dense matrix this small, or this empty, is stored as CSR.
SMALL_ENTRIES = 4096
SPARSE_FILL = 0.1
_ROWS = 2**16  # of a sparse matrix, that are squared at a time


class Given(NamedTuple):
    """A sparse matrix that its owner gives away, so that it need not be copied."""

    matrix: Any


def real_array(name: str, value: Any, copy: bool | None = True) -> Floats:
    """``value`` as a C-ordered float64 array, refusing all but real numbers. `copy` is NumPy's."""
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InputError(
            f"{name} is ragged; expected a rectangular array. Give every row the same length."
        ) from error
    _require_real(name, array.dtype)
    parts = value if isinstance(value, list | tuple) else ()
    if np.ma.is_masked(value) or any(map(np.ma.is_masked, parts)):
        raise InputError(f"{name} has masked entries; expected numbers. Fill or remove them.")
    return np.array(array, dtype=np.float64, order="C", copy=copy)


def finite_array(name: str, value: Any) -> Floats:
    """Like `real_array`, but NaN and infinity are refused too."""
    array = real_array(name, value)
    finite = np.isfinite(array)
    if not finite.all():
        index = np.unravel_index(np.argmin(finite), array.shape)
        raise _not_finite(name, index, array[index])
    return array


def checked_matrix(name: str, value: Any) -> Operator:
    """Validate the entries of a matrix. A scalar or a diagonal stays a 0-D or 1-D array."""
    if isinstance(value, Given):
        return _checked_sparse(name, value.matrix, copy=False)
    if isinstance(value, LinearOperator):
        _require_real(name, np.dtype(value.dtype))
        return value
    if issparse(value) and value.ndim == 2:
        return _checked_sparse(name, value, copy=True)
    array = finite_array(name, value.toarray() if issparse(value) else value)
    if array.ndim > 2:
        raise InputError(
            f"{name} has shape {array.shape}; expected a scalar, a diagonal or a 2-D matrix. "
            "Drop the extra axes."
            + " For a matrix that changes in time, give drift(x, t)."
            * (name == "A")
        )
    return array


def as_operator(matrix: Operator, size: int) -> Operator:
    """Choose the storage of a checked matrix. A scalar multiplies the identity of ``size``."""
    if isinstance(matrix, LinearOperator):
        return matrix
    if not isinstance(matrix, np.ndarray):
        return canonical(matrix)
    if matrix.ndim < 2:
        return diagonal(np.broadcast_to(matrix, size))
    if matrix.size <= SMALL_ENTRIES or np.count_nonzero(matrix) < SPARSE_FILL * matrix.size:
        return canonical(matrix)
    return np.ascontiguousarray(matrix)


def canonical(matrix: Any) -> csr_array:
    """CSR with sorted, narrow indices and no duplicates or zeros. May reuse the argument.

    One that is so already is returned unwritten, and so stays in any memory that ranks share.
    """
    if _is_canonical(matrix):
        return matrix
    result = csr_array(matrix, dtype=np.float64)
    result.sum_duplicates()
    result.eliminate_zeros()
    if max(result.nnz, *result.shape) <= np.iinfo(np.int32).max:
        result.indices = result.indices.astype(np.int32, copy=False)
        result.indptr = result.indptr.astype(np.int32, copy=False)
    return result


def _is_canonical(matrix: Any) -> bool:
    if not isinstance(matrix, csr_array) or matrix.dtype != np.float64:
        return False
    index = np.int32 if max(matrix.nnz, *matrix.shape) <= np.iinfo(np.int32).max else np.int64
    narrow = matrix.indices.dtype == matrix.indptr.dtype == index
    return narrow and matrix.has_canonical_format and bool(matrix.data.all())


def diagonal(values: Floats) -> csr_array:
    """The diagonal matrix that holds ``values``."""
    n = len(values)
    starts = np.arange(n + 1, dtype=np.int32 if n < np.iinfo(np.int32).max else np.int64)
    return canonical(csr_array((np.array(values), starts[:-1].copy(), starts), shape=(n, n)))


def diagonal_of(operator: Operator) -> Floats | None:
    """The diagonal of a square sparse matrix that has no other entries, and otherwise None."""
    if not isinstance(operator, csr_array) or operator.shape[0] != operator.shape[1]:
        return None
    values = operator.diagonal()
    return values if np.count_nonzero(values) == operator.nnz else None


def check_csr(name: str, data: Any, indices: Any, indptr: Any, shape: tuple[int, int]) -> None:
    """Refuse CSR arrays that do not describe a matrix of ``shape``. SciPy would trust them."""
    rows, columns = shape
    if indices.dtype.kind not in "iu" or indptr.dtype.kind not in "iu":
        fault = f"indices and indptr have types {indices.dtype}, {indptr.dtype}; expected integers"
    elif data.ndim != 1 or indices.shape != data.shape:
        fault = f"data and indices have shapes {data.shape}, {indices.shape}; expected one length"
    elif indptr.shape != (rows + 1,):
        fault = f"indptr has shape {indptr.shape}; expected ({rows + 1},), one more than the rows"
    elif indptr[0] != 0 or indptr[-1] != len(data):
        fault = f"indptr runs from {indptr[0]} to {indptr[-1]}; expected 0 to {len(data)}"
    elif (indptr[1:] < indptr[:-1]).any():
        fault = "indptr decreases; expected it never to"
    elif len(indices) and (indices.min() < 0 or indices.max() >= columns):
        fault = f"indices run from {indices.min()} to {indices.max()}; expected 0 to {columns - 1}"
    else:
        return
    raise InputError(
        f"{name} is not a valid CSR matrix: {fault}. "
        "Take the three arrays from a scipy.sparse.csr_array, which counts from zero."
    )


def stored_bytes(value: Any) -> int:
    """Memory held by an array or a sparse matrix. Anything opaque counts as zero."""
    if issparse(value):
        return int(value.data.nbytes + value.indices.nbytes + value.indptr.nbytes)
    return value.nbytes if isinstance(value, np.ndarray) else 0


def spectral_bound(matrix: Operator) -> float:
    """The infinity norm, or for a LinearOperator a padded power-iteration estimate."""
    if not isinstance(matrix, LinearOperator):
        return float(abs(matrix).sum(axis=1).max())
    vector = np.random.default_rng(0).standard_normal((matrix.shape[1], 1))
    vector /= np.linalg.norm(vector)
    growth = []
    for _ in range(30):
        vector = matrix @ vector
        growth.append(float(np.linalg.norm(vector)))
        if growth[-1] == 0:
            return 0.0
        vector = vector / growth[-1]
    # The iteration approaches from below, and oscillates when the leading eigenvalue is complex.
    return 1.1 * max(growth[-10:])


def perron_bound(matrix: Operator) -> float:
    """Like `spectral_bound`, in whichever units of the states make that smallest."""
    bound = spectral_bound(matrix)
    if isinstance(matrix, LinearOperator) or bound == 0:
        return bound
    size, units = abs(matrix), np.ones(matrix.shape[0])
    for _ in range(24):
        ratios = (size @ units) / units
        bound = min(bound, float(ratios.max()))
        units *= np.sqrt(ratios / bound + 1e-6)
    return bound


def row_norms(factor: Operator, left: Operator | None = None) -> Floats:
    """The length of each row of `factor`, or of `left @ factor`. Sampled for a LinearOperator."""
    if isinstance(factor, LinearOperator) or isinstance(left, LinearOperator):
        factor = factor @ (np.random.default_rng(0).standard_normal((factor.shape[1], 64)) / 8)
    product = factor if left is None else left @ factor
    if isinstance(product, csr_array) and product.shape[0] > _ROWS:
        tops = range(0, product.shape[0], _ROWS)
        return np.concatenate([row_norms(product[top : top + _ROWS]) for top in tops])
    return np.sqrt((product * product).sum(axis=1))


def _checked_sparse(name: str, value: Any, copy: bool) -> csr_array:
    _require_real(name, value.dtype)
    if value.format == "csr":
        check_csr(name, value.data, value.indices, value.indptr, value.shape)
    matrix = canonical(csr_array(value, dtype=np.float64, copy=True) if copy else value)
    finite = np.isfinite(matrix.data)
    if not finite.all():
        entry = np.argmin(finite)
        row = np.searchsorted(matrix.indptr, entry, side="right") - 1
        raise _not_finite(name, (row, matrix.indices[entry]), matrix.data[entry])
    return matrix


def _require_real(name: str, dtype: np.dtype) -> None:
    if dtype.kind == "c":
        raise InputError(
            f"{name} is complex; expected real numbers. "
            "Write the real and imaginary parts as separate components."
        )
    if dtype.kind not in "biuf":
        raise InputError(
            f"{name} holds values of type {dtype}; expected real numbers. Give a numeric array."
        )


def _not_finite(name: str, index: tuple[Any, ...], value: Any) -> InputError:
    place = f"[{', '.join(map(str, index))}]" if index else ""
    found = "NaN" if np.isnan(value) else value
    return InputError(f"{name}{place} is {found}; expected a finite number. Replace that entry.")
