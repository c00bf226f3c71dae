"""The size of a snapshot's analysis, from which its cost is projected."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.methods.variants import VARIANTS
from hpc_enkbf.space import Space
from hpc_enkbf.space.lattice import lattice_of

if TYPE_CHECKING:
    from hpc_enkbf.methods.settings import FilterSettings

_SAMPLES, _ENOUGH = ((128, 512), (1024, 4096), (1024, 2**20)), 300
"""How many states and readings are sampled, until they have this many pairs."""


@dataclass(eq=False)
class Workload:
    """For this many `readings`, of which those at `coords` are typical."""

    dim: int
    readings: int
    settings: "FilterSettings"
    space: Space | None
    coords: Floats | None
    fixed: bool = False  # whether they are at the same places every time

    @property
    def perturbed(self) -> bool:
        """Whether the variant perturbs the readings."""
        return VARIANTS[self.settings.variant].perturbed

    @cached_property
    def entries(self) -> int:
        """Roughly how many pairs of a state and a reading the taper has."""
        taper, space, coords = self.settings.taper, self.space, self.coords
        if taper is None or space is None or coords is None or not len(coords):
            return 0
        for states, readings in _SAMPLES:
            rows, columns = _sample(space.coords, states), _sample(coords, readings)
            if (pairs := taper.entries_between(rows, columns, space)) >= _ENOUGH:
                break
        return int(pairs / len(rows) / len(columns) * self.dim * self.readings)

    @cached_property
    def lattice(self) -> tuple[int, float]:
        """How many sites and nodes it has."""
        assert self.space is not None and self.settings.taper is not None
        lattice = lattice_of(self.space, self.settings.taper, self.settings.lattice)
        return lattice.sites, lattice.nodes


def _sample(coords: Floats, most: int) -> Floats:
    chosen = np.random.default_rng(most).integers(len(coords), size=most)
    return coords if len(coords) <= most else coords[chosen]
