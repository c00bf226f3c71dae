"""One rank's shard of an ensemble."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpc_enkbf.arrays import Floats
from hpc_enkbf.compiled.draw import Draw
from hpc_enkbf.compiled.rows import squares, subtract
from hpc_enkbf.compiled.tables import Batch
from hpc_enkbf.model.pieces import Piece
from hpc_enkbf.model.prior import draw_prior
from hpc_enkbf.noise import aligned, round_up
from hpc_enkbf.parallel import Comm, Domain, shard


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
    tally: Floats  # see `compiled.sweep.Arrays`
    steps: int = 0
    forecast: Floats | None = None  # if kept: the mean and variance before the last analysis
    seen: Floats | None = None  # how much each sensor counted in the last step

    @classmethod
    def initial(cls, piece: Piece, size: int, draw: Draw, comm: Comm) -> "Ensemble":
        """Draw `size` particles from the prior, numbered from `draw.particle`. Collective."""
        own, model = shard(size, comm.size, comm.rank), piece.model
        draw = draw._replace(particle=draw.particle + own.start)
        state = empty_batch(model.dim, len(own))
        draw_prior(piece.whole, draw, state.values[:, : len(own)], piece.states)
        Domain(size, comm).average(state)
        tally = np.zeros((3, model.obs_dim))
        return cls(comm, size, draw, state, tally)

    def move_to(self, mean: Floats) -> None:
        """Shift all particles alike, so that this is their mean."""
        subtract(self.state.values, self.count, self.state.mean - mean)
        self.state.mean[:] = mean

    def coarse_copy(self) -> "Ensemble":
        """The same particles, to be driven by sums of two of this ensemble's increments."""
        state = empty_batch(*self.state.values.shape)
        state.values[:], state.mean[:] = self.state
        return Ensemble(self.comm, self.size, self.draw._replace(span=2), state, self.tally.copy())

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
        squares(sums, values, self.count, mean)
        self.comm.sum(sums)
        return sums / (self.size - 1)

    def average(self, function: Callable[[Floats], Floats], width: int, piece: Piece) -> Floats:
        """The mean of `function`, which maps whole particles to `width` values. Collective."""
        whole, sums = piece.whole_particles(self.particles), np.zeros(width)
        step = max(8, 2**22 // width)
        for first in range(0, whole.shape[1], step):
            sums += function(whole[:, first : first + step]).sum(axis=1)
        piece.team.sum(sums)
        self.comm.sum(sums)
        return sums / self.size
