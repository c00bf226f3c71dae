"""One rank's shard of an ensemble."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.kernels.draw import Draw
from hpc_enkbf.kernels.rows import fill, squares, subtract
from hpc_enkbf.kernels.tables import Batch
from hpc_enkbf.methods import bounding
from hpc_enkbf.methods.past import Past
from hpc_enkbf.models import Submodel, draw_prior
from hpc_enkbf.noise import aligned, round_up
from hpc_enkbf.parallel import Comm, Members, shard
from hpc_enkbf.parallel.threads import by_rows, in_threads
from hpc_enkbf.space import Bounds, IndexSet

_CHUNK = 2**14


def empty_batch(rows: int, particles: int) -> Batch:
    """Zeros for `particles` columns and their padding."""
    return Batch(aligned(rows, round_up(particles)), np.zeros(rows))


@dataclass
class Ensemble:
    """The state that a filter carries from step to step."""

    comm: Comm
    size: int  # particles on all ranks
    draw: Draw  # the address of this shard's noise at step 0
    state: Batch
    tally: Floats  # see `kernels.sweep.Arrays`
    steps: int = 0
    forecast: Floats | None = None  # if kept: the mean and variance before the last analysis
    seen: Floats | None = None  # how much each sensor counted in the last step
    acted: Floats = field(init=False)  # for each state, how often a member was out of bounds
    kept: Batch | None = None  # in a cycle: what it has predicted for the readings that it passed
    past: Past = field(init=False)

    def __post_init__(self) -> None:
        self.past = Past(*self.state.values.shape)
        self.acted = np.zeros(len(self.state.mean))

    @classmethod
    def initial(cls, subdomain: Submodel, size: int, draw: Draw, comm: Comm) -> "Ensemble":
        """Draw `size` particles from the prior, numbered from `draw.particle`. Collective."""
        own, model = shard(size, comm.size, comm.rank), subdomain.model
        draw = draw._replace(particle=draw.particle + own.start)
        state = empty_batch(model.dim, len(own))
        draw_prior(subdomain.whole, draw, state.values[:, : len(own)], subdomain.states)
        Members(size, comm).average(state)
        tally = np.zeros((3, model.obs_dim))
        return cls(comm, size, draw, state, tally)

    @classmethod
    def of(cls, particles: Any, states: IndexSet, draw: Draw, tally: Floats) -> "Ensemble":
        """A copy of these `states` of all particles, on this rank alone."""
        rows, size = particles[states.numbers], particles.shape[1]
        state = empty_batch(*rows.shape)

        def copy(first: int, stop: int) -> None:
            for top in range(first, stop, _CHUNK) or [first]:  # Any conversion takes little room.
                part = slice(top, min(top + _CHUNK, stop))
                fill(
                    state.values[part],
                    state.mean[part],
                    np.require(rows[part], np.float64, ["C", "W", "A"]),
                )

        in_threads(copy, len(rows), 2e-9 * rows.size)
        return cls(Comm(), size, draw, state, tally)

    def move_to(self, mean: Floats) -> None:
        """Shift all particles alike, so that this is their mean."""
        subtract(self.state.values, self.count, self.state.mean - mean)
        self.state.mean[:] = mean

    def clip(self, bounds: Bounds | None) -> None:
        """After a draw from the prior or of noise. Collective."""
        if bounds:
            self.acted += bounding.clip(self.state, self.members, bounds)

    def confine(self, bounds: Bounds | None) -> None:
        """After an analysis. Its past keeps them too, but is not counted. Collective."""
        if bounds:
            self.acted += bounding.confine(self.state, self.members, bounds)
            for copy in self.past:
                bounding.confine(copy, self.members, bounds)

    def coarse_copy(self) -> "Ensemble":
        """The same particles, to be driven by sums of two of this ensemble's increments."""
        state = empty_batch(*self.state.values.shape)
        state.values[:], state.mean[:] = self.state
        return Ensemble(self.comm, self.size, self.draw._replace(span=2), state, self.tally.copy())

    @property
    def members(self) -> Members:
        """Its particles, as the ranks share them."""
        return Members(self.size, self.comm)

    @property
    def count(self) -> int:
        """Particles on this rank."""
        return len(shard(self.size, self.comm.size, self.comm.rank))

    @property
    def particles(self) -> Floats:
        """This rank's particles without the padding, shaped (d, count)."""
        return self.state.values[:, : self.count]

    def variance(self, batch: Batch | None = None) -> Floats:
        """The sample variance of each row of the state, or of `batch`. Collective."""
        values, mean = batch or self.state
        sums = np.empty(len(mean))
        by_rows(lambda rows: squares(sums[rows], values[rows], self.count, mean[rows]), values)
        self.comm.sum(sums)
        return sums / (self.size - 1)

    def average(
        self,
        function: Callable[[Floats], Floats],
        width: int,
        subdomain: Submodel,
        batch: Batch | None = None,
    ) -> Floats:
        """The mean of `function` over the state's whole particles, or `batch`'s. Collective."""
        particles = (batch or self.state).values[:, : self.count]
        whole, sums = subdomain.whole_particles(particles), np.zeros(width)
        step = max(8, 2**22 // width)
        for first in range(0, whole.shape[1], step):
            sums += function(whole[:, first : first + step]).sum(axis=1)
        subdomain.comm.sum(sums)
        self.comm.sum(sums)
        return sums / self.size
