"""What every ensemble of a filter shares on a rank: its parts, and the kernels' tables."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.core import Indices
from hpc_enkbf.kernels.tables import Patches
from hpc_enkbf.kernels.tapered import Taper
from hpc_enkbf.linalg import compressed
from hpc_enkbf.methods.bucy.costs import Costs
from hpc_enkbf.methods.bucy.fused.layout import Layout, Operators, by_patches, identity
from hpc_enkbf.methods.bucy.fused.patches import patch_order, patches, tapered
from hpc_enkbf.methods.bucy.fused.tiling import by_tiles
from hpc_enkbf.methods.bucy.inflation import Inflation
from hpc_enkbf.methods.settings import FilterSettings
from hpc_enkbf.methods.variants import VARIANTS
from hpc_enkbf.models import Model, Submodel
from hpc_enkbf.models.integrators import Euler, integrator_for


class Forecaster:
    """A model and settings, laid out for stepping. Each table is built when first used."""

    def __init__(
        self, model: Model | Submodel, settings: FilterSettings, costs: Costs | None = None
    ) -> None:
        """A subdomain takes the `costs` of the whole."""
        self._costs = costs
        self.subdomain = subdomain = model if isinstance(model, Submodel) else Submodel(model)
        self.model, self.settings = subdomain.model, settings
        self.variant = VARIANTS[settings.variant]
        self.integrator = subdomain.integrator(settings.integrator)
        self._whole_integrator = integrator_for(subdomain.whole, settings.integrator)
        self.inflation = Inflation(subdomain, settings)
        self.euler = isinstance(self._whole_integrator, Euler)
        self.sweeps_drift = self.euler and isinstance(subdomain.model.A, csr_array)
        """Whether the kernels apply A and b."""

    @cached_property
    def F(self) -> Any:
        """The factor of the noise that is drawn. Euler's keeps every digit, as stored runs do."""
        if self.variant.transported:
            return csr_array((self.model.dim, 0))
        return self.model.R1_sqrt if self.euler else compressed(self.model.R1_sqrt)

    @cached_property
    def free(self) -> bool:
        """Whether a step is that of the integrator alone, on all states."""
        silent = isinstance(self.F, csr_array) and not (self.F.nnz or self.variant.transported)
        return silent and not (self.model.obs_dim or self.euler or self.subdomain.comm.size > 1)

    @cached_property
    def costs(self) -> Costs:
        """The projected time and memory of a step of the whole model."""
        return self._costs or Costs(self.model, self.settings, self._whole_integrator, self.F)

    @cached_property
    def rows(self) -> Indices:
        """The states that a sweep moves, patch by patch."""
        subdomain, taper = self.subdomain, self.settings.taper
        return patch_order(None if taper is None else self.model.state_coords, subdomain.own)

    def taper(self) -> Taper:
        """The weights on P Cᵀ. Without localization they are ones."""
        model, taper = self.model, self.settings.taper
        if taper is None:
            return self._flat(csr_array(np.ones((model.dim, model.obs_dim))))
        return tapered(taper, self.subdomain.space, model.state_coords, self.rows, model.obs_coords)

    @cached_property
    def with_gain(self) -> Layout:
        """For a sweep that computes and applies the gain."""
        model, taper = self.model, self.settings.taper
        if taper is not None and taper.taper == "blocks" and self.subdomain.own == model.dim:
            cross = taper.between(model.state_coords, model.obs_coords, self.subdomain.whole)
            if tiled := by_tiles(self._operators, cross, self._inner()):
                return tiled
        return self.by_patches

    @cached_property
    def by_patches(self) -> Layout:
        """The same, even if the model has tiles."""
        direct = self.costs.tamed and self.costs.sensors_sit_on_states
        inner = None if direct else self._inner()
        return by_patches(self._operators, self.model.dim, self.taper(), inner, direct)

    @cached_property
    def without_gain(self) -> Layout:
        """For a sweep that adds drift and signal noise to a correction made by a `Gain`."""
        nothing = self._flat(csr_array((self.model.dim, self.model.obs_dim)))
        return by_patches(self._operators, self.model.dim, nothing, None)

    @cached_property
    def unswept_tapers(self) -> tuple[Taper, Taper | None]:
        """The weights on P Cᵀ and, if tamed, on C P Cᵀ, for a `Gain`."""
        inner, sensors = self._inner(), patch_order(None, self.model.obs_dim)
        return self.taper(), None if inner is None else Taper(sensors, patches(inner))

    @cached_property
    def no_H(self) -> Patches:
        """The table of H for a step whose H has been applied already."""
        return identity(self.model.obs_dim)

    @property
    def _operators(self) -> Operators:
        model = self.model
        A = model.A if self.euler else csr_array((model.dim, model.dim))
        sensors = self.subdomain.sensors.listed(model.obs_dim)
        sources = self.subdomain.sources
        return Operators(A, model.H, self.F, sources, sensors, self.variant.perturbed)

    def _flat(self, weights: csr_array) -> Taper:
        return Taper(self.rows, patches(weights, self.rows))

    def _inner(self) -> csr_array | None:
        """The weights on C P Cᵀ, if the scheme needs them."""
        model, taper = self.model, self.settings.taper
        if not self.costs.tamed:
            return None
        if taper is None:
            return csr_array(np.ones((model.obs_dim, model.obs_dim)))
        return taper.between(model.obs_coords, model.obs_coords, self.subdomain.whole)
