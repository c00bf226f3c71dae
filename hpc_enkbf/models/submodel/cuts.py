"""The size of a subdomain and of its halo, estimated without cutting the model."""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.models.model import Model
from hpc_enkbf.space import Localization, placed


class Cut(NamedTuple):
    """One of `shards` subdomains. Sizes are shares of all states."""

    shards: int = 1
    halo: float = 0.0
    neighbours: int = 0
    excess: float = 1.0  # the largest subdomain over the mean

    @property
    def owned(self) -> float:
        """What the largest owns."""
        return self.excess / self.shards

    @property
    def held(self) -> float:
        """What it owns, and its halo."""
        return self.owned + self.halo


class Cuts(NamedTuple):
    """Subdomains are taken to be cubes, and a halo to be `reach` states thick."""

    dim: int
    axes: int
    reach: float
    tile: float = 0.0  # the states in each, if the model falls apart into tiles

    @classmethod
    def of(cls, model: Model, taper: Localization | None, near: float) -> "Cuts":
        """For a taper that has `near` states within reach of a sensor."""
        places = [one for one in (model.state_coords, model.obs_coords) if one is not None]
        everywhere = isinstance(model.C, np.ndarray) or not all(placed(one).all() for one in places)
        if taper is None or everywhere:
            return cls(model.dim, 1, math.inf)
        axes = places[0].shape[1]
        if taper.taper == "blocks" and _within_tiles(model, taper):
            return cls(model.dim, axes, near ** (1 / axes), near)
        ball = math.pi ** (axes / 2) / math.gamma(axes / 2 + 1)
        wide = isinstance(model.C, csr_array) and np.diff(model.C.indptr).max(initial=0)
        states = max(float(wide), 0.0 if taper.taper == "blocks" else near)
        return cls(model.dim, axes, max(1.0, (states / ball) ** (1 / axes)))

    def __call__(self, shards: int) -> Cut:
        if shards == 1:
            return Cut()
        if 0 < self.tile <= self.dim / shards:
            tiles = self.dim / shards / self.tile
            return Cut(shards, excess=math.ceil(tiles - 1e-9) / tiles)
        across = 2 * self.reach / (self.dim / shards) ** (1 / self.axes)
        halo = min((1 + across) ** self.axes - 1, shards - 1)
        neighbours = (1 + 2 * math.ceil(min(across / 2, shards))) ** self.axes - 1
        return Cut(shards, halo / shards, min(neighbours, shards - 1))


def _within_tiles(model: Model, taper: Localization) -> bool:
    """Whether A and C link no two tiles, judged by a sample of their entries."""
    for operator, places in (model.A, model.state_coords), (model.C, model.obs_coords):
        if not isinstance(operator, csr_array) or places is None or model.state_coords is None:
            return False
        entries = np.random.default_rng(0).integers(operator.nnz or 1, size=min(operator.nnz, 4096))
        rows = np.searchsorted(operator.indptr, entries, side="right") - 1
        states = model.state_coords[operator.indices[entries]]
        if not taper.pairwise(places[rows], states, model.positions()[0]).all():
            return False
    return True
