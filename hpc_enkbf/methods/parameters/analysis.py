"""The analysis of the states for given parameters, and then that of the parameters.

This is the two-stage filter of Friedland (1969). The anomalies are L q + x, where q is the basis
and L has the slopes. Any localized analysis updates x, and once more with the mean moved by each
column of L. The differences give the readings' slopes before, G, and after, W = (I + S)⁻¹ G.
All that the innovation d says of q is then in Wᵀ d: one reading for each parameter, which needs
no taper.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from hpc_enkbf.core import Floats, Ints
from hpc_enkbf.kernels.tables import Batch
from hpc_enkbf.methods.ensemble import Ensemble, empty_batch
from hpc_enkbf.methods.parameters.choice import parameters_of
from hpc_enkbf.methods.parameters.regression import Regression, fewest_members
from hpc_enkbf.methods.snapshot.analyses.base import Analysis, AnalysisInput
from hpc_enkbf.methods.snapshot.analyses.square_root import Spectrum
from hpc_enkbf.methods.snapshot.operator import ObservationOperator, Prediction
from hpc_enkbf.methods.snapshot.statistics import InnovationStatistics, localized_statistics
from hpc_enkbf.methods.snapshot.workload import Workload
from hpc_enkbf.observations import Readings


def _batches(ensemble: Ensemble) -> list[Batch]:
    """The states, and any predictions that were kept in a cycle."""
    return [ensemble.state, *filter(None, [ensemble.kept])]


def parameter_doubles(work: Workload, size: int, count: int) -> int:
    """What any parameters add to the memory for `count` of `size` particles."""
    found = len(parameters_of(work.space, work.settings))
    if not found or size < fewest_members(found):
        return 0
    return (count + found) * (5 * work.dim + 4 * work.readings)


class TwoStage(Analysis):
    """Around a localized analysis, for the parameters with these `numbers`."""

    tapered = keeps = True

    def __init__(self, inner: Analysis, numbers: Ints) -> None:
        super().__init__(inner.subdomain, inner.settings)
        self._inner, self._numbers = inner, numbers
        self._tracked = inner.settings.parameters == "tracked"

    def prepare(self, readings: Readings) -> None:
        self._inner.prepare(readings)

    def release(self) -> None:
        self._inner.release()

    def nearby(self, values: Any) -> Floats:
        return self._inner.nearby(values)

    def update(self, ensemble: Ensemble, given: AnalysisInput) -> InnovationStatistics:
        if ensemble.size < fewest_members(len(self._numbers)):  # The set-up has warned of that.
            return self._inner.update(ensemble, given)
        regression = Regression(self.subdomain, self._numbers, ensemble.members)
        state, predict, count = ensemble.state, given.predict, ensemble.count
        before, basis = predict(source := predict.source(ensemble)), regression.basis(state)
        variances, share = predict.variances(before.white), np.ones(len(basis))
        if not self._tracked:
            weights, owned = np.zeros_like(variances), predict.readings.share.owned
            weights[owned] = variances[owned] / (1 + variances[owned])
            share = regression.beyond_chance(before.white[:, :count], basis, weights)
        slopes = [regression.slopes(regression.anomalies(x), basis) for x in _batches(ensemble)]
        slopes[0] *= np.where(
            np.isin(np.arange(len(state.mean)), regression.rows)[:, None], 1, share
        )
        regression.remove(state, slopes[0], basis)
        if ensemble.kept:
            slopes[1] *= share
            ensemble.kept.values[:, :count] -= slopes[1] @ basis

        moved = [self._moved(ensemble, [x[:, k] for x in slopes], given) for k in range(len(basis))]
        rest, fit = predict(source), self._inner.update(ensemble, given)
        own = [rest.white_residual, predict(source).white_residual]
        own += [x.mean for x in _batches(ensemble)]
        G, W, *L = (
            np.column_stack(one[1:]) - one[0][:, None] for one in zip(own, *moved, strict=True)
        )
        shift, root, log_det = self._parameters(ensemble, predict, rest, basis, -G @ share, -W)

        for x, left_slopes in zip(_batches(ensemble), L, strict=True):
            if self._tracked:  # Perturbed readings and nonlinear sensors bring new chance.
                x.values[:, :count] -= regression.chance(regression.anomalies(x), basis)
            x.values[:, :count] += left_slopes @ (shift[:, None] + root @ basis)
            ensemble.members.average(x)
        after = predict(source)
        log_det = (fit.log_det + log_det) * (self.subdomain.comm.rank == 0)  # The ranks add it up.
        left = after.white_residual, predict.variances(after.white), log_det
        prior = before.white_residual, variances
        return localized_statistics(self.subdomain, predict.readings, *prior, *left)

    def _moved(
        self, ensemble: Ensemble, changes: list[Floats], given: AnalysisInput
    ) -> list[Floats]:
        """The analysis of a copy whose members have all moved by these `changes`.

        Returns the whitened innovation before and after it, and then the means.
        """
        copies, count = [empty_batch(len(one), ensemble.count) for one in changes], ensemble.count
        for new, old, change in zip(copies, _batches(ensemble), changes, strict=True):
            new.values[:, :count] = old.values[:, :count] + change[:, None]
            new.mean[:] = old.mean + change
        copy = replace(ensemble, state=copies[0], kept=ensemble.kept and copies[1])
        before = given.predict(source := given.predict.source(copy)).white_residual
        self._inner.update(copy, given)
        return [before, given.predict(source).white_residual, *(x.mean for x in copies)]

    def _parameters(
        self,
        ensemble: Ensemble,
        predict: ObservationOperator,
        rest: Prediction,
        basis: Floats,
        G: Floats,
        W: Floats,
    ) -> tuple[Floats, Floats, float]:
        """The mean of q, the root of its covariance, and what it adds to the log-determinant.

        The noise of Wᵀ d comes from the members, untapered, so an error that many readings share
        counts in full, however far apart they are.
        """
        members, owned, count = ensemble.members, predict.readings.share.owned, len(basis)
        columns = [rest.white_residual, G, W, rest.white[:, : members.count]]
        self.subdomain.comm.sum(sums := W[owned].T @ np.column_stack(columns)[owned])
        reading, slopes, errors, noise = np.split(sums, [1, 1 + count, 1 + 2 * count], axis=1)
        noise = noise - members.covariance(noise, basis) @ basis
        variance = errors + members.covariance(noise, noise)
        weighted = slopes.T @ np.linalg.pinv(variance, rtol=1e-12, hermitian=True)
        S = Spectrum(weighted @ slopes)
        shift, root = S.times(S.gain, weighted @ reading), S.times(S.gain**0.5, np.eye(count))
        return shift[:, 0], root, float(np.log1p(S.values).sum())
