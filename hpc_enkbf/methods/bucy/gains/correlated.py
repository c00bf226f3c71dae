"""The localized gain for sensors whose noise is correlated from place to place.

A whitened sensor is then a mixture with no position, so the taper must come first. With each
sensor in units of its own noise, and B the step's whitener in those units,

    K z = ρ∘(P Cᵀ) Bᵀ (I + taming B D Bᵀ)⁻¹ z,    D = the row sums of abs(ρ∘(C P Cᵀ)).

The solve is as sparse as R2.
"""

from typing import Any

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.kernels.rows import centre
from hpc_enkbf.kernels.tables import Batch
from hpc_enkbf.linalg import BlockLayout, diagonal
from hpc_enkbf.methods.bucy.forecaster import Forecaster
from hpc_enkbf.methods.bucy.gains.base import GainInput
from hpc_enkbf.methods.bucy.gains.tapered import TaperedCovariance
from hpc_enkbf.noise import Components, aligned
from hpc_enkbf.parallel import Members


class CorrelatedGain:
    """The kernels sum the covariances. The innovations are mixed here, block by block."""

    def __init__(self, forecaster: Forecaster, members: Members) -> None:
        model, self._subdomain, self._members = forecaster.model, forecaster.subdomain, members
        cross, inner = forecaster.unswept_tapers
        self._cross = TaperedCovariance(cross, model.dim, members)
        self._inner = inner and TaperedCovariance(inner, model.obs_dim, members)
        spread = np.sqrt(model.R2.diagonal())
        self._scale = 1 / spread
        self._whitener = model.whitener @ diagonal(spread)
        self._blocks = BlockLayout(model.R2_blocks)
        self._complete = self._blocks.stacks(self._whitener)
        self._noise = Components(self._subdomain.sensors.drawn(model.obs_dim))

    def correct(self, step: GainInput, out: Floats, kick: Floats | None) -> None:
        """See `Gain.correct`. Collective."""
        damping = self._measure(step)
        anomalies = sum(part.values - part.mean[:, None] for part in step.observed)
        z = step.residual[:, None] - step.slope * step.scale[:, None] * anomalies
        if step.noise is not None:
            noise = self._noise.normals(step.noise, z.shape[1], -step.root, step.first_share)
            if kick is None:
                z += noise
            else:
                self._cross.times(self._mixed(noise, step, damping), kick)
        self._cross.times(self._mixed(z, step, damping), out)

    def _measure(self, step: GainInput) -> Floats:
        """Sum ρ∘(P Cᵀ), and return taming D. Collective."""
        present, seen = (step.seen > 0) * self._scale, []
        for values, mean in step.raw:
            seen.append(Batch(aligned(*values.shape), np.zeros(len(mean))))
            centre(seen[-1].values, 0, values, self._members.count, mean, present)
        anomalies = [part.values for part in seen]
        self._cross.measure(step.parts, anomalies)
        if self._inner is None:
            return np.zeros(len(present))
        self._inner.measure(seen, anomalies)
        self._subdomain.fill_sensors(sums := self._inner.dot(np.ones(len(present)), absolute=True))
        return step.taming * sums

    def _mixed(self, z: Floats, step: GainInput, damping: Floats) -> Floats:
        """Bᵀ (I + B damping Bᵀ)⁻¹ z."""
        stacks, mixed = self._complete, np.empty(z.shape)
        if step.mixing is not None:
            stacks = self._blocks.stacks(step.mixing @ self._whitener)
        for B, index in zip(stacks, self._blocks.members, strict=True):
            part: Any = z[index]
            if step.taming:
                matrix = np.eye(B.shape[1]) + B * damping[index][:, None] @ B.mT
                part = np.linalg.solve(matrix, part)
            mixed[index] = B.mT @ part
        return mixed
