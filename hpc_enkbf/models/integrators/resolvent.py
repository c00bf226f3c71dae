"""(I - dt A)⁻¹, factored once and applied to batches."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array, tril, triu
from scipy.sparse.linalg import splu

from hpc_enkbf.core import Floats, Ints, StepFailure
from hpc_enkbf.kernels.substitution import Triangle, substitute
from hpc_enkbf.linalg import diagonal, stored_bytes
from hpc_enkbf.noise import aligned, round_up


class Resolvent:
    """Pivots are chosen with each state divided by its scale, so that units do not matter."""

    def __init__(self, A: Any, dt: float, scales: Floats) -> None:
        self._inverse: Floats | None = None
        scaled = diagonal(dt / scales) @ A @ diagonal(scales)
        try:
            if isinstance(A, np.ndarray):
                self._inverse = scales[:, None] * np.linalg.inv(np.eye(len(A)) - scaled) / scales
                self.nbytes = self._inverse.nbytes
                return
            matrix = (eye_array(len(scales)) - scaled).tocsc()
            lu = splu(matrix, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
        except (RuntimeError, np.linalg.LinAlgError) as error:
            raise StepFailure(
                f"the implicit step of length {dt:g} is singular, because the drift grows a mode "
                f"at the rate {1 / dt:g}. Take shorter steps."
            ) from error
        source, target = np.argsort(lu.perm_r), np.argsort(lu.perm_c)
        units, pivots = scales[target], lu.U.diagonal()
        lower = tril(lu.L, -1, "csr")
        upper = diagonal(1 / pivots) @ triu(lu.U, 1, "csr")
        self._down = _triangle(lower, units, target, source, units / scales[source], 1)
        self._up = _triangle(upper, units, target, target, 1 / pivots, -1)
        self.nbytes = sum(map(stored_bytes, (*self._down, *self._up)))

    def __call__(self, x: Floats) -> Floats:
        if self._inverse is not None:
            return self._inverse @ x
        given, out = aligned(2, len(x), round_up(x.shape[1]))
        given[:, : x.shape[1]] = x
        substitute(self._down, given, out)
        substitute(self._up, out, out)
        return out[:, : x.shape[1]]


def _triangle(
    matrix: Any, units: Floats, target: Ints, source: Ints, weight: Floats, direction: int
) -> Triangle:
    """The lines of a substitution in the states' own units, first to last or last to first."""
    matrix.data[np.abs(matrix.data) < 1e-40] = 0  # Fill-in decays into slow subnormal numbers.
    lines = slice(None, None, direction)
    rows = csr_array(diagonal(-units) @ matrix @ diagonal(1 / units))[lines]
    indices = rows.indptr, target[rows.indices], source[lines], target[lines]
    start, column, reads, writes = (np.array(index, np.uint32) for index in indices)
    return Triangle(start, column, np.array(rows.data), reads, writes, np.array(weight[lines]))
