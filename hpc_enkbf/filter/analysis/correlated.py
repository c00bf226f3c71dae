"""The localized gain for sensors whose noise is correlated from place to place.

A whitened sensor is then a mixture with no position, so the taper must come first. With each
sensor in units of its own noise, and B the step's whitener in those units,

    K z = ρ∘(P Cᵀ) Bᵀ (I + taming B D Bᵀ)⁻¹ z,    D = the row sums of abs(ρ∘(C P Cᵀ)).

The solve is as sparse as R2.
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.arrays import Floats
from hpc_enkbf.compiled.draw import GROUP, Draw, draw_block
from hpc_enkbf.compiled.sweep import FINISH, MEASURE, Arrays, sweep
from hpc_enkbf.compiled.tables import Inputs
from hpc_enkbf.filter.analysis.base import Comparison
from hpc_enkbf.filter.fused.sweeper import NOTHING, rule_for
from hpc_enkbf.filter.prepared import PreparedFilter
from hpc_enkbf.model.block_layout import BlockLayout
from hpc_enkbf.model.operators import diagonal
from hpc_enkbf.noise import aligned, round_up
from hpc_enkbf.parallel import Domain


class CorrelatedGain:
    """The kernels sum the covariances. The innovations are mixed here, block by block."""

    def __init__(self, prepared: PreparedFilter, domain: Domain) -> None:
        model, self._domain = prepared.model, domain
        self._layout, self._taper = prepared.gain_only
        spread = np.sqrt(model.R2.diagonal())
        self._scale = 1 / spread
        self._whitener, self._blocks = (
            model.whitener @ diagonal(spread),
            BlockLayout(model.R2_blocks),
        )
        self._complete = self._blocks.stacks(self._whitener)
        self._rule = rule_for(prepared, self._layout, domain)
        self._noise = aligned(round_up(model.obs_dim, GROUP), round_up(domain.count))

    def correct(self, step: Comparison, out: Floats, kick: Floats | None) -> None:
        """See `Analysis.correct`. Collective."""
        cross, damping = self._covariances(step)
        anomalies = sum(part.values - part.mean[:, None] for part in step.observed)
        z = step.residual[:, None] - step.slope * step.scale[:, None] * anomalies
        if step.noise is not None:
            width, share = self._noise.shape[1], step.first_share
            draw_block(self._noise, 0, width, step.noise, 0, -step.root, share, False)
            if kick is None:
                z += self._noise[: len(z)]
            else:
                kick[:] = cross @ self._mixed(self._noise[: len(z)], step, damping)
        out[:] = cross @ self._mixed(z, step, damping)

    def _covariances(self, step: Comparison) -> tuple[csr_array, Floats]:
        """ρ∘(P Cᵀ), and taming D. Collective."""
        tables, work, sums, _ = self._layout
        rule, total = self._rule._replace(dt=step.taming), np.zeros_like(sums)
        present = ((step.seen > 0) * self._scale)[None]
        inputs, draw = Inputs(*[present] * len(Inputs._fields)), Draw(0, 0, 0, 1, 0)
        for part, seen in zip(step.parts, step.raw, strict=True):
            work.predicted[:] = seen.mean
            arrays = Arrays(part, part, part, NOTHING.values, seen, seen, NOTHING.values)
            sweep(MEASURE, tables, work, rule, arrays, inputs, draw, 0, 1)
            total += sums
        sums[:] = total
        self._domain.comm.sum(sums)
        sweep(FINISH, tables, work, rule, arrays, inputs, draw, 0, 1)
        taper, divisor = self._taper, rule.size - 1
        entries = work.cross[: taper.nnz] / divisor
        cross = csr_array((entries, taper.indices, taper.indptr), shape=taper.shape)
        return cross, 1 / (divisor * work.column) - 1

    def _mixed(self, z: Floats, step: Comparison, damping: Floats) -> Floats:
        """Bᵀ (I + B damping Bᵀ)⁻¹ z."""
        stacks, mixed = self._complete, np.empty(z.shape)
        if step.mixing is not None:
            stacks = self._blocks.stacks(step.mixing @ self._whitener)
        for B, index in zip(stacks, self._blocks.members, strict=True):
            part: Any = z[index]
            if step.taming:
                part = np.linalg.solve(
                    np.eye(B.shape[1]) + B * damping[index][:, None] @ B.mT, part
                )
            mixed[index] = B.mT @ part
        return mixed
