"""The transport variant's stand-in for the signal's noise."""

import numpy as np

from hpc_enkbf.core import Floats, InputError
from hpc_enkbf.kernels.tables import Batch
from hpc_enkbf.models import Model
from hpc_enkbf.parallel import Members


def check_transport(model: Model, particles: int) -> None:
    """Refuse an ensemble whose covariance has no inverse."""
    if particles <= model.dim:
        raise InputError(
            f'variant = "transport" inverts the ensemble\'s covariance, so it needs more particles '
            f"than the d = {model.dim} states on every level; found {particles}. Use more "
            "particles, or the deterministic variant."
        )
    factor = (model.P0_sqrt @ np.eye(model.P0_sqrt.shape[1])) / model.scales[:, None]
    if (rank := np.linalg.matrix_rank(factor, rtol=1e-7)) < model.dim:
        raise InputError(
            f'variant = "transport" inverts the ensemble\'s covariance, but the prior has rank '
            f"{rank}; expected {model.dim}. Give every direction some variance at the start, or "
            "use the deterministic variant."
        )


class Transport:
    """Multiplies the anomalies by (I + dt R1 P⁻¹)^½, which adds exactly dt R1 to P."""

    def __init__(self, model: Model, members: Members) -> None:
        self._members = members
        factor = model.R1_sqrt @ np.eye(model.R1_sqrt.shape[1])
        self._R1 = factor @ factor.T

    def add(self, state: Batch, dt: float, out: Floats) -> None:
        """Add the change of each particle to `out`. Collective."""
        members = self._members
        X = state.values[:, : members.count] - state.mean[:, None]
        P = X @ X.T / (members.size - 1)
        members.comm.sum(P)
        # P = L Lᵀ, from the correlations so that units do not matter.
        spread = np.sqrt(np.diag(P))
        values, vectors = np.linalg.eigh(P / spread / spread[:, None])
        roots = np.sqrt(np.maximum(values, 1e-15))
        L, inverse = spread[:, None] * vectors * roots, (vectors / roots).T / spread
        growth, axes = np.linalg.eigh(dt * inverse @ self._R1 @ inverse.T)
        stretch = np.sqrt(1 + np.maximum(growth, 0)) - 1
        out[:, : members.count] += (L @ axes * stretch) @ (axes.T @ inverse) @ X
