"""What every ensemble of a filter shares on a rank: its parts, and the kernels' tables."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.compiled.tables import Sparse
from hpc_enkbf.filter.costs import Costs
from hpc_enkbf.filter.fused.layout import Layout, lay_out
from hpc_enkbf.filter.fused.tables import identity
from hpc_enkbf.filter.inflation import Inflation
from hpc_enkbf.filter.settings import FilterSettings
from hpc_enkbf.filter.variants import VARIANTS
from hpc_enkbf.model import Model
from hpc_enkbf.model.integrators import Euler, integrator_for
from hpc_enkbf.model.roots import compressed


class PreparedFilter:
    """A model and settings, laid out for stepping. Each table is built when first used."""

    def __init__(self, model: Model, settings: FilterSettings) -> None:
        self.model, self.settings, self.variant = model, settings, VARIANTS[settings.variant]
        self.integrator = integrator_for(model, settings.integrator)
        self.inflation = Inflation(model, settings)
        self.euler = isinstance(self.integrator, Euler)
        self.sweeps_drift = self.euler and isinstance(model.A, csr_array)
        """Whether the kernels apply A and b."""

    @cached_property
    def F(self) -> Any:
        """The factor of the noise that is drawn. Euler's keeps every digit, as stored runs do."""
        if self.variant.transported:
            return csr_array((self.model.dim, 0))
        return self.model.R1_sqrt if self.euler else compressed(self.model.R1_sqrt)

    @cached_property
    def costs(self) -> Costs:
        """The projected time and memory of a step."""
        return Costs(self.model, self.settings, self.integrator, self.F)

    @cached_property
    def tapers(self) -> tuple[csr_array, csr_array | None]:
        """The weights on P Cᵀ and, if tamed, on C P Cᵀ. Without localization they are ones."""
        model, taper, tamed = self.model, self.settings.localization, self.costs.tamed
        if taper is None:
            inner = csr_array(np.ones((model.obs_dim, model.obs_dim))) if tamed else None
            return csr_array(np.ones((model.dim, model.obs_dim))), inner
        cross = taper.state_obs(model)
        same = np.array_equal(np.asarray(model.state_coords), np.asarray(model.obs_coords))
        return cross, None if not tamed else cross if same else taper.obs_obs(model)

    @cached_property
    def with_gain(self) -> Layout:
        """For a sweep that computes and applies the gain."""
        layout = self._lay_out(*self.tapers, self.settings.localization is not None)
        del self.tapers  # The tables hold them now.
        return layout

    @cached_property
    def gain_only(self) -> tuple[Layout, csr_array]:
        """For a sweep that only sums the tapered covariances of all sensors; and their pattern."""
        (cross, inner), sensors = self.tapers, self.model.obs_dim
        # A sweep passes over a sensor that no state uses, so each of those gets a weight of zero.
        unused = np.flatnonzero(np.bincount(cross.indices, minlength=sensors) == 0)
        entries = np.append(np.zeros(len(unused)), cross.data), np.append(unused, cross.indices)
        cross = csr_array((*entries, np.append(0, cross.indptr[1:] + len(unused))), cross.shape)
        return lay_out(None, None, None, cross, inner, False), cross

    @cached_property
    def without_gain(self) -> Layout:
        """For a sweep that adds drift and signal noise to a correction made by an `Analysis`."""
        return self._lay_out(csr_array((self.model.dim, self.model.obs_dim)), None, False)

    @cached_property
    def no_H(self) -> Sparse:
        """The table of H for a step whose H has been applied already."""
        return identity(self.model.obs_dim)

    def _lay_out(self, cross: csr_array, inner: csr_array | None, tile: bool) -> Layout:
        model = self.model
        A = model.A if self.euler else csr_array((model.dim, model.dim))
        return lay_out(A, model.H, self.F, cross, inner, tile)
