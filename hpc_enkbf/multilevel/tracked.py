"""The few sensors whose readings and estimates are kept to be plotted."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hpc_enkbf.arrays import Floats
from hpc_enkbf.filter.ensemble import Ensemble, empty_batch
from hpc_enkbf.multilevel.problem import Problem
from hpc_enkbf.parallel import Domain


class Tracked:
    """Those of them that a piece owns. Every method is collective over its team."""

    def __init__(self, problem: Problem) -> None:
        self._piece = piece = problem.piece
        numbers = problem.report.tracked(problem.model)
        self.count, held = len(numbers), piece.sensors.listed(piece.model.obs_dim)
        self.places = np.flatnonzero(np.isin(numbers, held[piece.sensors.owned]))
        """Which of all tracked sensors those are."""
        self.rows = np.searchsorted(held, numbers[self.places])
        """And which of the piece's."""

    def observe(self, states: Floats) -> Floats:
        """What they would read without noise."""
        piece, C = self._piece, self._piece.model.C
        if isinstance(C, LinearOperator):
            return np.array(piece.read(piece.whole.predict, states)[self.rows])
        return np.array(C[self.rows] @ states)

    def moments(self, ensemble: Ensemble) -> tuple[Floats, Floats]:
        """The mean and the variance of that over an ensemble. Collective over its ranks too."""
        seen = empty_batch(len(self.rows), ensemble.count)
        with np.errstate(all="ignore"):
            seen.values[:, : ensemble.count] = self.observe(ensemble.particles)
        Domain(ensemble.size, ensemble.comm).average(seen)
        return seen.mean, ensemble.variance(seen)

    def collect(self, values: Floats) -> Floats:
        """A value for every tracked sensor, from those of each piece."""
        whole = np.zeros(self.count)
        whole[self.places] = values
        self._piece.team.sum(whole)
        return whole
