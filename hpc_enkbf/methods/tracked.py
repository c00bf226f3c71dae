"""The few sensors whose readings and estimates are kept to be plotted."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hpc_enkbf.core import Floats
from hpc_enkbf.methods.ensemble import Ensemble, empty_batch
from hpc_enkbf.methods.report import Report
from hpc_enkbf.models import Submodel


class Tracked:
    """Those of them that a subdomain owns. Every method is collective over its team."""

    def __init__(self, subdomain: Submodel, report: Report) -> None:
        self._subdomain, numbers = subdomain, report.tracked(subdomain.whole)
        self.count, held = len(numbers), subdomain.sensors.listed(subdomain.model.obs_dim)
        self.places = np.flatnonzero(np.isin(numbers, held[subdomain.sensors.owned]))
        """Which of all tracked sensors those are."""
        self.rows = np.searchsorted(held, numbers[self.places])
        """And which of the subdomain's."""

    def observe(self, states: Floats) -> Floats:
        """What they would read without noise."""
        subdomain, C = self._subdomain, self._subdomain.model.C
        if isinstance(C, LinearOperator):
            return np.array(subdomain.read(subdomain.whole.predict, states)[self.rows])
        return np.array(C[self.rows] @ states)

    def means(self, states: dict[str, Floats]) -> dict[str, Floats]:
        """What they would read of the "truth" and the "mean" among these `states`."""
        names = [name for name in ("truth", "mean") if name in states and self.count]
        return {f"sensor_{k}": self.collect(self.observe(states[k][:, None])[:, 0]) for k in names}

    def moments(self, ensemble: Ensemble) -> tuple[Floats, Floats]:
        """The mean and the variance of that over an ensemble. Collective over its ranks too."""
        seen = empty_batch(len(self.rows), ensemble.count)
        with np.errstate(all="ignore"):
            seen.values[:, : ensemble.count] = self.observe(ensemble.particles)
        ensemble.members.average(seen)
        return seen.mean, ensemble.variance(seen)

    def collect(self, values: Floats) -> Floats:
        """A value for every tracked sensor, from those of each subdomain."""
        whole = np.zeros(self.count)
        whole[self.places] = values
        self._subdomain.comm.sum(whole)
        return whole
