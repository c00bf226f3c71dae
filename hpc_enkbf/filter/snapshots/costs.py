"""What the analyses of a run cost, from the same price list as its steps."""

import math
from dataclasses import dataclass

from hpc_enkbf.filter.costs import Form
from hpc_enkbf.filter.snapshots.kalman import in_ensemble_space
from hpc_enkbf.model.pieces.cuts import Cut
from hpc_enkbf.noise import round_up

_NS = 1e-9


@dataclass(frozen=True)
class SnapshotCosts:
    """For snapshots that come `rate` times in a unit of time. `entries` counts a taper's."""

    dim: int
    readings: int
    entries: int | None
    rate: float
    perturbed: bool

    def form(self, size: int) -> Form:
        """How the update is computed for `size` particles."""
        if self.entries is not None:
            return Form.LOCALIZED
        return Form.ENSEMBLE if in_ensemble_space(self.dim, self.readings, size) else Form.DENSE

    def seconds(self, size: int, dt: float, cut: Cut) -> float:
        """Core-seconds in a unit of time, for a piece of an ensemble whose steps are `dt` long."""
        width, rows = round_up(size), self.dim + self.readings
        if self.entries is None:
            small = min(size, self.readings)
            return self.rate * _NS * (2e5 + width * rows * (4 + 0.1 * small) + 0.5 * small**3)
        stages = 2 * (1 + self.perturbed) * math.sqrt(max(1, 1 / (self.rate * dt)))
        work = width * 3 * rows * cut.held + (2 + 0.11 * width) * self.entries / cut.shards
        return self.rate * stages * _NS * (1e5 + 5e3 * cut.neighbours + work)

    def buffer_bytes(self, size: int, count: int) -> int:
        """Memory that a rank needs to analyse its `count` of `size` particles."""
        rows = (1 + 2 * self.perturbed) * self.dim + 6 * self.readings
        small = min(size, self.readings)
        fixed = (
            3 * small * (small + self.dim * (small < size))
            if self.entries is None
            else 5 * self.entries
        )
        return 8 * (rows * round_up(count) + fixed)
