"""A step's correction of an ensemble's past: its own innovations, with the gain of each copy.

dx(s) = ρ∘cov(x(s), C x(t)) R2⁻¹ (dY - C (m + slope (x - m)) dt - dV)
"""

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.kernels.rows import subtract
from hpc_enkbf.kernels.tables import Batch
from hpc_enkbf.linalg import diagonal
from hpc_enkbf.methods.bucy.forecaster import Forecaster
from hpc_enkbf.methods.bucy.gains.base import Gain, GainInput
from hpc_enkbf.methods.bucy.gains.correlated import CorrelatedGain
from hpc_enkbf.methods.bucy.gains.dense import DenseGain
from hpc_enkbf.methods.bucy.gains.ensemble_space import EnsembleGain
from hpc_enkbf.methods.ensemble import empty_batch
from hpc_enkbf.methods.past import Past
from hpc_enkbf.parallel import Members


class Smoother:
    """For ensembles of one size, with this many copies. A taper takes them one at a time."""

    def __init__(self, forecaster: Forecaster, members: Members, copies: int) -> None:
        self.copies, self._members, self._centred = copies, members, forecaster.settings.centred
        self._tapered, model = forecaster.settings.taper is not None, forecaster.model
        rows, turns = (model.dim, copies) if self._tapered else (model.dim * copies, 1)
        self._gain: Gain
        if self._tapered:
            self._gain = CorrelatedGain(forecaster, members)
        else:
            kind = DenseGain if model.obs_dim < members.size else EnsembleGain
            self._gain = kind(rows, model.obs_dim, members)
        self._change = empty_batch(rows, members.count).values
        self._kicks = [empty_batch(rows, members.count)] * turns
        """The noise of the last step in each. It is all zeros unless the variant is perturbed."""
        if forecaster.variant.perturbed:
            self._kicks = [empty_batch(rows, members.count) for _ in range(turns)]

    def correct(self, past: Past, step: GainInput, presence: Floats) -> None:
        """`step` is that of the present. `presence` scales each whitened sensor. Collective."""
        members, count = self._members, self._members.count
        if self._tapered and step.mixing is None and (presence != 1).any():
            step = step._replace(mixing=diagonal(presence))
        for copy, kick in zip(past if self._tapered else [past.stacked], self._kicks, strict=True):
            parts = [copy]
            if len(step.observed) == 2:  # the second step of a quiet pair
                parts = [Batch(copy.values - kick.values, copy.mean - kick.mean), kick]
            noise = None if step.noise is None else np.zeros_like(kick.values)
            self._gain.correct(step._replace(parts=parts), self._change, noise)
            copy.values[:, :count] += self._change[:, :count]
            if noise is not None:
                kick.values[:, :count] = noise[:, :count]
                members.average(kick)
                if self._centred:
                    subtract(kick.values, count, kick.mean)
                    kick.mean[:] = 0.0
                copy.values[:] += kick.values
            members.average(copy)
