"""One rank's shard of an ensemble."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..compiled.draw import Draw
from ..compiled.rows import squares
from ..compiled.tables import Batch
from ..model import Model
from ..model.operators import diagonal_of
from ..parallel import Comm, shard
from .noise import aligned, normals, round_up

_ROWS_PIECE, _COLUMNS_PIECE = 2**16, 2**21
"""Doubles drawn at a time for the initial ensemble."""


def empty_batch(rows: int, particles: int) -> Batch:
    """Zeros for `particles` columns and their padding."""
    return Batch(aligned(rows, round_up(particles)), np.zeros(rows))


def _draw_prior(model: Model, draw: Draw, out: Floats) -> None:
    """Fill `out` with m0 + P0^1/2 z, a piece at a time: by rows if the factor is diagonal."""
    (dim, count), spread = out.shape, diagonal_of(model.P0_sqrt)
    if spread is not None:
        piece = round_up(max(1, _ROWS_PIECE // count))
        for top in range(0, dim, piece):
            rows = slice(top, min(top + piece, dim))
            white = normals(draw, rows.stop - top, count, first=top)
            white *= spread[rows, None]
            np.add(white, model.m0[rows, None], out=out[rows])
        return
    rank = model.P0_sqrt.shape[1]
    piece = round_up(max(1, _COLUMNS_PIECE // max(rank, dim)))
    for start in range(0, count, piece):
        columns = out[:, start : start + piece]
        white = normals(draw._replace(particle=draw.particle + start), rank, columns.shape[1])
        np.add(model.P0_sqrt @ white, model.m0[:, None], out=columns)


@dataclass
class Ensemble:
    """The state that a filter carries from step to step."""

    comm: Comm
    size: int  # particles on all ranks
    draw: Draw  # the address of this shard's noise at step 0
    state: Batch
    tally: Floats  # see `compiled.sweep.Arrays`
    steps: int = 0

    @classmethod
    def initial(cls, model: Model, size: int, draw: Draw, comm: Comm) -> "Ensemble":
        """Draw `size` particles from the prior, numbered from `draw.particle`. Collective."""
        own = shard(size, comm.size, comm.rank)
        draw = draw._replace(particle=draw.particle + own.start)
        state = empty_batch(model.dim, len(own))
        _draw_prior(model, draw, state.values[:, : len(own)])
        np.divide(state.values.sum(axis=1), size, out=state.mean)
        comm.sum(state.mean)
        tally = np.zeros((3, model.obs_dim))
        return cls(comm, size, draw, state, tally)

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

    def average(self, function: Callable[[Floats], Floats]) -> Floats:
        """The mean over particles of `function`, which maps (d, n) to (k, n). Collective."""
        sums = np.ascontiguousarray(function(self.particles).sum(axis=1), dtype=np.float64)
        self.comm.sum(sums)
        return sums / self.size
