"""Derivatives of the drift, from differences."""

import numpy as np
from scipy.sparse import coo_array, csr_array

from hpc_enkbf.core import Floats, StepFailure
from hpc_enkbf.models.model import Model

_PERIODS = (11, 23, 47, 97, 197, 397, 797, 1597)
_DENSE_LIMIT = 8192
_BATCH = 2**21  # doubles


def derivative(model: Model, x: Floats, t: float, directions: Floats) -> Floats:
    """The Jacobian at each column of `x`, times that column of `directions`.

    Both the directions and the result are in units of `model.scales`. Where the drift is not
    defined on both sides, the result is zero.
    """
    scales = model.scales[:, None]
    if model.A is not None:
        return (model.A @ (scales * directions)) / scales
    length = 1e-5 + 1e-9 * np.max(np.abs(x) / scales, axis=0)
    shift = length * scales * directions
    with np.errstate(all="ignore"):
        rise = np.array(model.tendency(x + shift, t))
        rise -= model.tendency(x - shift, t)
    return np.where(np.isfinite(rise), rise, 0.0) / (2 * length * scales)


class Jacobians:
    """Sparse Jacobians from few evaluations, without being told which entries are zero.

    States whose numbers agree modulo a period are moved together: once alike, and once by weights
    that rise with the number. If only one of them acts on a row, the ratio of the two responses
    tells which. The period grows until a random direction confirms the result.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._periods = [period for period in _PERIODS if 4 * period < model.dim]
        self._periods += [model.dim] * (model.dim <= _DENSE_LIMIT)

    def __call__(self, x: Floats, t: float) -> csr_array:
        """A block-diagonal matrix, with a block for each column of `x`."""
        dim, scales = len(x), np.tile(self._model.scales, x.shape[1])
        probe = np.random.default_rng(0).standard_normal(x.shape)
        expected = derivative(self._model, x, t, probe).T.ravel()
        for period in list(self._periods):
            found = self._with_period(x, t, period)
            miss = np.abs(found @ probe.T.ravel() - expected)
            size = abs(found).sum(axis=1)
            if period == dim or (miss <= 1e-3 * size + 1e-9 * size.max()).all():
                found.data *= scales[found.row] / scales[found.col]
                return found.tocsr()
            if len(self._periods) > 1:
                self._periods.remove(period)
        raise StepFailure(
            f"the implicit integrator needs a sparse Jacobian above {_DENSE_LIMIT} states, and "
            "this drift couples too many. Give the model as a matrix A, or with a step of its own."
        )

    def _with_period(self, x: Floats, t: float, period: int) -> coo_array:
        (dim, count), parts = x.shape, []
        turn, residue = np.divmod(np.arange(dim), period)
        turns = turn[-1] + 1
        for group in np.array_split(np.arange(period), min(period, 1 + period * x.size // _BATCH)):
            moved = np.repeat(residue[:, None] == group, count, axis=1).astype(np.float64)
            states = np.tile(x, len(group))
            alike = derivative(self._model, states, t, moved)
            row, at = np.nonzero(alike)
            column = group[at // count]
            if period < dim:
                weighted = derivative(self._model, states, t, moved * (turn / turns)[:, None])
                which = np.rint(turns * weighted[row, at] / alike[row, at])
                column = np.clip(column + period * which, 0, dim - 1).astype(np.int64)
            corner = dim * (at % count)
            parts.append((alike[row, at], corner + row, corner + column))
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return coo_array((values, (rows, columns)), shape=(x.size, x.size))
