"""What every ensemble of a filter shares on a rank: the sweep's tables and scratch arrays."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..arrays import Floats
from ..compiled.simd import NARROW, WIDE
from ..compiled.tables import LARGEST_TILE, Sparse, Tables, Tiles, Work
from ..model import Model
from ..model.operators import diagonal_of
from .forms import Costs
from .inflation import Inflation
from .noise import Purpose, address, aligned, normals
from .schedule import identity, lay_out, scratch_rows, sparse
from .settings import FilterSettings
from .tiling import Tiling, find_tiling

_SCRATCH = 2**17
"""Doubles of scratch that stay in a level-2 cache."""


def _panel(dim: int, scratch: int) -> int:
    """How many particles to sweep together, given the rows of scratch that each needs.

    Long rows stream best from memory, so take what the cache holds. A small state fits the
    level-1 cache whole instead, and a very large scratch misses the cache at any width.
    """
    fitting = _SCRATCH // scratch // WIDE * WIDE
    return 128 if dim <= 64 or fitting < 64 else min(fitting, 1024)


class Sweep(NamedTuple):
    """Tables, scratch arrays, and the sums over particles as one message."""

    tables: Tables
    work: Work
    sums: Floats
    panel: int  # the most particles that are swept together


class PreparedFilter:
    """A model and settings, laid out for stepping."""

    def __init__(self, model: Model, settings: FilterSettings) -> None:
        self.model, self.settings = model, settings
        self.costs = Costs(model, settings)
        self.inflation = Inflation(model, settings)

    @cached_property
    def with_gain(self) -> Sweep:
        """A sweep that computes and applies the gain."""
        model, taper = self.model, self.settings.localization
        if taper is None:
            cross = csr_array(np.ones((model.dim, model.obs_dim)))
            inner = csr_array(np.ones((model.obs_dim, model.obs_dim)))
            return self._sweep(cross, inner if self.costs.tamed else None)
        cross = taper.state_obs(model)
        inner = None
        if self.costs.tamed:
            same = np.array_equal(np.asarray(model.state_coords), np.asarray(model.obs_coords))
            inner = cross if same else taper.obs_obs(model)
        return self._sweep(cross, inner, find_tiling(model, cross, inner))

    @cached_property
    def without_gain(self) -> Sweep:
        """A sweep that adds drift and signal noise to a correction made by BLAS."""
        return self._sweep(csr_array((self.model.dim, self.model.obs_dim)), None)

    @cached_property
    def no_H(self) -> Sparse:
        """The table of H for a step whose H has been applied already."""
        return identity(self.model.obs_dim)

    @cached_property
    def H_diagonal(self) -> Floats | None:
        """The diagonal of H, if H is square and has nothing else."""
        return diagonal_of(self.model.H)

    @cached_property
    def drift_bound(self) -> float:
        """A bound on the rates of A, or 0 for a nonlinear drift."""
        return self.model.drift_bound() or 0.0

    def may_be_unstable(self, dt: float) -> bool:
        """Whether a step of this length may amplify what A damps."""
        return dt * self.drift_bound > 2

    def variance_supplied(self, time: float) -> float:
        """Roughly the largest variance that the prior and the signal noise give by this time."""
        draw = address(0, Purpose.FILTER)
        prior, rate = (
            float(np.mean((F @ normals(draw, F.shape[1], NARROW)) ** 2, axis=1).max())
            for F in (self.model.P0_sqrt, self.model.R1_sqrt)
        )
        return prior + time * rate

    def _sweep(
        self, cross: csr_array, inner: csr_array | None, tiling: Tiling | None = None
    ) -> Sweep:
        model = self.model
        none = np.empty(0, np.int64)
        state, sensor, A, H, F = tiling or (none, none, model.A, model.H, model.R1_sqrt)
        tables = lay_out(
            sparse(A) if isinstance(A, csr_array) else identity(model.dim),
            sparse(H) if isinstance(H, csr_array) else self.no_H,
            F if isinstance(F, csr_array) else csr_array((model.dim, 0)),
            cross,
            inner,
            Tiles(
                state.astype(np.uint32),
                sensor.astype(np.uint32),
                np.arange(LARGEST_TILE, dtype=np.uint32),
            ),
        )
        split = len(tables.cross.value)
        sums = np.zeros(split + len(tables.inner.value))
        panel = _panel(model.dim, scratch_rows(tables.noise) + 2 * scratch_rows(tables.sensors))
        side = LARGEST_TILE + NARROW if tiling else 0  # with room for a last strip or vector
        # An odd number of cache lines per row spreads the rows over all sets of the cache.
        work = Work(
            noise=aligned(scratch_rows(tables.noise), panel + NARROW),
            sensors=aligned(scratch_rows(tables.sensors), 2 * panel + NARROW),
            cross=sums[:split],
            inner=sums[split:],
            predicted=np.zeros(model.obs_dim),
            residual=np.zeros(model.obs_dim),
            column=np.zeros(model.obs_dim),
            states=aligned(side, 2 * panel + NARROW),
            small=aligned(4, side, side),
            totals=aligned(2, side, NARROW),
        )
        return Sweep(tables, work, sums, panel)
