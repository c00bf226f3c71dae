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
from hpc_enkbf.methods.snapshot.statistics import InnovationStatistics, localized_statistics
from hpc_enkbf.methods.snapshot.workload import Workload
from hpc_enkbf.observations import Readings
from hpc_enkbf.parallel import Members


def parameter_doubles(work: Workload, size: int, count: int) -> int:
    """What any parameters add to the memory for `count` of `size` particles."""
    found = len(parameters_of(work.space, work.settings))
    if not found or size < fewest_members(found):
        return 0
    return (count + found) * (5 * work.dim + 4 * work.readings)


class TwoStage(Analysis):
    """Around a localized analysis, for the parameters with these `numbers`."""

    tapered = smooths = keeps = True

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
        members, count, predict = ensemble.members, ensemble.count, given.predict
        regression = Regression(self.subdomain, self._numbers, members)
        before, q = predict(source := predict.source(ensemble)), regression.basis(ensemble.state)
        variances, owned = predict.variances(before.white), predict.readings.share.owned
        share = np.eye(len(q))
        if not self._tracked:
            weights = np.zeros_like(variances)
            weights[owned] = variances[owned] / (1 + variances[owned])
            share = regression.beyond_chance(before.white[:, :count], q, weights)

        slopes = [regression.remove(x, q) for x in _batches(ensemble)]
        _, *walks = [regression.fix(x) for x in (ensemble.state, *ensemble.past)]
        moved = [self._moved(ensemble, [L[:, k] for L in slopes], given) for k in range(len(q))]
        rest = predict(source)
        fit, still = self._conditional(ensemble, given)
        G, W, *slopes = (
            np.column_stack(others) - own[:, None]
            for own, *others in zip(still, *moved, strict=True)
        )

        columns = [rest.white_residual, G @ share, W, rest.white[:, :count]]
        self.subdomain.comm.sum(sums := W[owned].T @ np.column_stack(columns)[owned])
        summary = _Summary(sums, q, members)
        for x, L in zip(_batches(ensemble), slopes, strict=True):
            if self._tracked:  # Perturbed readings and nonlinear sensors bring new chance.
                x.values[:, :count] -= regression.chance(regression.anomalies(x), q)
            x.values[:, :count] += L @ summary.basis
        for x, walk in zip(ensemble.past, walks, strict=True):
            x.values[regression.rows, :count] += summary.updated(walk)
        for x in _batches(ensemble):
            members.average(x)

        after = predict(source)
        log_det = (fit.log_det + summary.log_det) * (self.subdomain.comm.rank == 0)  # Ranks sum it.
        prior, left = (before.white_residual, variances), predict.variances(after.white)
        return localized_statistics(
            self.subdomain, predict.readings, *prior, after.white_residual, left, log_det
        )

    def _conditional(
        self, ensemble: Ensemble, given: AnalysisInput
    ) -> tuple[InnovationStatistics, list[Floats]]:
        """Analyse it. Also lists the negated innovation before and after, and then the means."""
        source = given.predict.source(ensemble)
        before = given.predict(source).white_residual
        fit = self._inner.update(ensemble, given)
        after = given.predict(source).white_residual
        return fit, [-before, -after, *(x.mean for x in _batches(ensemble))]

    def _moved(
        self, ensemble: Ensemble, changes: list[Floats], given: AnalysisInput
    ) -> list[Floats]:
        """That list for a copy, whose members have all moved by these `changes`."""
        state, *kept = (
            empty_batch(len(x.mean), ensemble.count) for x in (ensemble.state, ensemble.kept) if x
        )
        copy = replace(ensemble, state=state, kept=next(iter(kept), None))
        copy.past.reserve(len(ensemble.past))
        for new, old, change in zip(_batches(copy), _batches(ensemble), changes, strict=True):
            new.values[:, : copy.count] = old.values[:, : copy.count] + change[:, None]
            new.mean[:] = old.mean + change
        return self._conditional(copy, given)[1]


class _Summary:
    """The readings Wᵀ d. The `sums` are Wᵀ times d, G, W and the members' readings, side by side.

    Their noise comes from the members, untapered, so an error that many readings share counts in
    full, however far apart they are. Everything is collective over the members.
    """

    def __init__(self, sums: Floats, q: Floats, members: Members) -> None:
        reading, slopes, errors, noise = np.split(sums, 1 + len(q) * np.arange(3), axis=1)
        noise = noise - members.covariance(noise, q) @ q
        variance = errors + members.covariance(noise, noise)
        weighted = slopes.T @ _inverse(variance)
        S = Spectrum(weighted @ slopes)
        self.basis = S.times(S.gain, weighted @ reading) + S.times(S.gain**0.5, q)
        """Each member's q after the analysis."""
        self.log_det = float(np.log1p(S.values).sum())
        self._members, self._noise = members, noise
        self._pulls = _inverse(variance + slopes @ slopes.T) @ (reading - (slopes @ q + noise) / 2)

    def updated(self, walk: Floats) -> Floats:
        """The part of earlier parameters that q does not explain. It shrinks by half the gain."""
        return walk + self._members.covariance(walk, self._noise) @ self._pulls


def _batches(ensemble: Ensemble) -> list[Batch]:
    """All that an analysis moves."""
    return [ensemble.state, *ensemble.past, *filter(None, [ensemble.kept])]


def _inverse(covariance: Floats) -> Floats:
    return np.asarray(np.linalg.pinv(covariance, rtol=1e-12, hermitian=True), np.float64)
