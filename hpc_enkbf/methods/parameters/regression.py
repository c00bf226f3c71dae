"""The regression of an ensemble's anomalies on its parameters."""

import numpy as np

from hpc_enkbf.core import Floats, Ints
from hpc_enkbf.kernels.tables import Batch
from hpc_enkbf.parallel import Members
from hpc_enkbf.space import Space, Subdomain
from hpc_enkbf.space.geometry import placed

_ROUNDING = 1e-12


def unplaced(space: Space | None) -> Ints:
    """The numbers of the states with no position."""
    return np.empty(0, np.int64) if space is None else np.flatnonzero(~placed(space.coords))


def fewest_members(count: int) -> int:
    """Each of `count` parameters takes one direction of the anomalies, and half must be left."""
    return 2 * count + 2


class Regression:
    """For ensembles with these `members` on a subdomain. Every method is collective.

    A `basis` has a row for each parameter. The rows span the parameters' anomalies, and are
    uncorrelated with a variance of 1. A parameter with no spread has a row of zeros.
    """

    def __init__(self, subdomain: Subdomain, numbers: Ints, members: Members) -> None:
        self._subdomain, self._members, self.count = subdomain, members, len(numbers)
        here = subdomain.states.listed(subdomain.held)
        self.rows = np.flatnonzero(np.isin(here, numbers))
        """Where this rank holds parameters, or copies of them."""
        self._owned = self.rows[self.rows < subdomain.own]
        self._places = np.searchsorted(numbers, here[self._owned])

    def anomalies(self, batch: Batch) -> Floats:
        """A new array, without the padding. Not collective."""
        return batch.values[:, : self._members.count] - batch.mean[:, None]

    def basis(self, state: Batch) -> Floats:
        """The one nearest to the parameters themselves, so the two of a pair have nearly one."""
        both = np.zeros((self.count, self._members.count + 1))
        both[self._places, :-1] = state.values[self._owned, : self._members.count]
        both[self._places, -1] = state.mean[self._owned]
        self._subdomain.comm.sum(both)
        own = both[:, :-1] - both[:, -1:]
        spread = np.sqrt(self.variances(own))
        own *= _ratio(1.0, spread * (spread > _ROUNDING * abs(both[:, -1])))[:, None]
        values, vectors = np.linalg.eigh(self._members.covariance(own, own))
        roots = np.sqrt(np.where(values > _ROUNDING, values, 0.0))
        return (vectors * _ratio(1.0, roots)) @ (vectors.T @ own)

    def slopes(self, anomalies: Floats, basis: Floats) -> Floats:
        """How far each row moves with one standard deviation along each row of the basis."""
        return self._members.covariance(anomalies, basis)

    def variances(self, anomalies: Floats) -> Floats:
        """Of each row."""
        self._members.comm.sum(sums := np.einsum("ij,ij->i", anomalies, anomalies))
        return sums / (self._members.size - 1)

    def remove(self, batch: Batch, basis: Floats) -> Floats:
        """Take out the part that the basis explains, and return its slopes."""
        slopes = self.slopes(self.anomalies(batch), basis)
        batch.values[:, : self._members.count] -= slopes @ basis
        return slopes

    def fix(self, state: Batch) -> Floats:
        """Give every member exactly the mean parameters, and return the anomalies that they had."""
        own, mean = (self.rows, slice(self._members.count)), state.mean[self.rows, None]
        anomalies, state.values[own] = state.values[own] - mean, mean
        return anomalies

    def chance(self, anomalies: Floats, basis: Floats) -> Floats:
        """What to subtract, so that each row keeps its variance and has no slopes."""
        slopes, variances = self.slopes(anomalies, basis), self.variances(anomalies)
        left = np.maximum(variances - np.einsum("ij,ij->i", slopes, slopes), variances / 4)
        factors = np.sqrt(_ratio(variances, left))[:, None]
        return (1 - factors) * anomalies + (factors * slopes) @ basis

    def beyond_chance(self, anomalies: Floats, basis: Floats, weights: Floats) -> Floats:
        """The matrix that takes the slopes, from the right, to the best guess of the true ones.

        Along each of its axes it is the share of the squared correlations that is not chance.
        Each row of `anomalies` must have a weight on one subdomain only.
        """
        slopes, variances = self.slopes(anomalies, basis), self.variances(anomalies)
        found = (slopes.T * _ratio(weights, variances)) @ slopes
        sums = np.append(found, weights @ (variances > 0) / (self._members.size - 1))
        self._subdomain.comm.sum(sums)
        values, vectors = np.linalg.eigh(sums[:-1].reshape(found.shape))
        return (vectors * _ratio(np.maximum(values - sums[-1], 0.0), values)) @ vectors.T


def _ratio(top: Floats | float, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.zeros_like(bottom), where=bottom > 0)
