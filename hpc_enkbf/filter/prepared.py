"""What every ensemble of a filter shares on a rank: its parts, and the kernels' tables."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.arrays import Indices
from hpc_enkbf.compiled.tables import Patches
from hpc_enkbf.compiled.tapered import Taper
from hpc_enkbf.filter.costs import Costs
from hpc_enkbf.filter.fused.layout import Layout, Operators, by_patches, identity
from hpc_enkbf.filter.fused.patches import patch_order, patches, tapered
from hpc_enkbf.filter.fused.rim import rim_last
from hpc_enkbf.filter.fused.tiling import by_tiles
from hpc_enkbf.filter.inflation import Inflation
from hpc_enkbf.filter.settings import FilterSettings
from hpc_enkbf.filter.variants import VARIANTS
from hpc_enkbf.model import Model
from hpc_enkbf.model.integrators import Euler, integrator_for
from hpc_enkbf.model.pieces import Piece
from hpc_enkbf.model.roots import compressed


class PreparedFilter:
    """A model and settings, laid out for stepping. Each table is built when first used."""

    def __init__(self, model: Model | Piece, settings: FilterSettings) -> None:
        self.piece = piece = model if isinstance(model, Piece) else Piece(model)
        self.model, self.settings, self.variant = piece.model, settings, VARIANTS[settings.variant]
        self.integrator = piece.integrator(settings.integrator)
        self._whole_integrator = integrator_for(piece.whole, settings.integrator)
        self.inflation = Inflation(piece, settings)
        self.euler = isinstance(self._whole_integrator, Euler)
        self.sweeps_drift = self.euler and isinstance(piece.model.A, csr_array)
        """Whether the kernels apply A and b."""

    @cached_property
    def F(self) -> Any:
        """The factor of the noise that is drawn. Euler's keeps every digit, as stored runs do."""
        if self.variant.transported:
            return csr_array((self.model.dim, 0))
        return self.model.R1_sqrt if self.euler else compressed(self.model.R1_sqrt)

    @cached_property
    def costs(self) -> Costs:
        """The projected time and memory of a step of the whole model."""
        whole, cut = self.piece.whole, self.piece.sources is not None
        return Costs(whole, self.settings, self._whole_integrator, whole.R1_sqrt if cut else self.F)

    @cached_property
    def rows(self) -> Indices:
        """The states that a sweep moves, patch by patch."""
        piece, taper = self.piece, self.settings.taper
        rows = patch_order(None if taper is None else self.model.state_coords, piece.own)
        return rows if piece.team.size == 1 else rim_last(rows, piece, taper)

    def taper(self) -> Taper:
        """The weights on P Cᵀ. Without localization they are ones."""
        model, taper = self.model, self.settings.taper
        if taper is None:
            return self._flat(csr_array(np.ones((model.dim, model.obs_dim))))
        return tapered(taper, self.piece.whole, model.state_coords, self.rows, model.obs_coords)

    @cached_property
    def with_gain(self) -> Layout:
        """For a sweep that computes and applies the gain."""
        model, taper = self.model, self.settings.taper
        if taper is not None and taper.taper == "blocks" and self.piece.own == model.dim:
            cross = taper.between(model.state_coords, model.obs_coords, self.piece.whole)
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
        """For a sweep that adds drift and signal noise to a correction made by an `Analysis`."""
        nothing = self._flat(csr_array((self.model.dim, self.model.obs_dim)))
        return by_patches(self._operators, self.model.dim, nothing, None)

    @cached_property
    def unswept_tapers(self) -> tuple[Taper, Taper | None]:
        """The weights on P Cᵀ and, if tamed, on C P Cᵀ, for an `Analysis`."""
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
        sensors = self.piece.sensors.listed(model.obs_dim)
        return Operators(A, model.H, self.F, self.piece.sources, sensors, self.variant.perturbed)

    def _flat(self, weights: csr_array) -> Taper:
        return Taper(self.rows, patches(weights, self.rows))

    def _inner(self) -> csr_array | None:
        """The weights on C P Cᵀ, if the scheme needs them."""
        model, taper = self.model, self.settings.taper
        if not self.costs.tamed:
            return None
        if taper is None:
            return csr_array(np.ones((model.obs_dim, model.obs_dim)))
        return taper.between(model.obs_coords, model.obs_coords, self.piece.whole)
