"""The analysis of a hierarchy. It needs no model, no clock and no other rank.

1. The mean moves by the Kalman gain of the weighted sum of the levels' tapered covariances.
2. Each level's anomalies shrink by an ordinary analysis on its own states, with its own inflation.
3. Every level is centred on the new mean.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from hpc_enkbf.core import Floats
from hpc_enkbf.kernels.draw import Draw
from hpc_enkbf.kernels.tables import Batch
from hpc_enkbf.methods.rotation import LARGE, Rotation, rotates
from hpc_enkbf.methods.settings import FilterSettings
from hpc_enkbf.methods.shared.covariance import Covariance
from hpc_enkbf.methods.shared.kept import spread
from hpc_enkbf.methods.shared.mixture import Mixture
from hpc_enkbf.methods.shared.prediction import Prediction
from hpc_enkbf.methods.shared.shrinking import Shrinking
from hpc_enkbf.methods.shared.solver import Solution, solve
from hpc_enkbf.methods.shared.weights import Weights
from hpc_enkbf.methods.snapshot.step import Instant
from hpc_enkbf.observations import Readings
from hpc_enkbf.parallel import Comm
from hpc_enkbf.space import Space
from hpc_enkbf.space.transfer import Transfers


class Fit(NamedTuple):
    """How the readings fitted the forecast."""

    expected: Floats  # their mean and variance, shaped (2, readings)
    innovations: Floats  # whitened
    variances: Floats  # of the whitened readings
    misfit: float
    log_det: float
    weights: Floats  # that were used


class Learnt(NamedTuple):
    """What a hierarchy carries from one analysis to the next."""

    weights: Weights
    inflation: Floats  # for each level, the logarithm of the factor on its variance
    last: Floats  # the mean after the last analysis


class SharedAnalysis:
    """For levels in these `spaces`. `observe` reads the finest's states where no matrix does."""

    def __init__(
        self,
        spaces: Sequence[Space | None],
        transfers: Transfers,
        settings: FilterSettings,
        observe: Callable[[Floats, float], Floats] | None = None,
    ) -> None:
        self._transfers, self._observe, self._settings = transfers, observe, settings
        levels = list(zip(spaces, settings.by_level(len(spaces)), strict=True))
        self._covariances = [Covariance(space, own.taper) for space, own in levels]
        self._shrinking = [Shrinking(space, own) for space, own in levels]
        self._readings: Any = None

    def prepare(self, readings: Readings) -> None:
        """Take up the next readings, for any number of updates."""
        if not (readings.fixed and self._readings and self._readings.fixed):
            self._readers = self._transfers.readers(readings.C)
        self._readings, self._prepared = readings, set[int]()

    def update(
        self,
        forecast: Mixture,
        learnt: Learnt,
        when: Instant,
        draws: dict[int, Draw],
        continuous: bool = False,
        past: Sequence[Mixture] = (),
        kept: Batch | None = None,
    ) -> tuple[list[list[Floats]], Fit]:
        """The new members of the forecast, and of each `past` copy. Raises `LinAlgError`.

        Only the levels that have `draws` shrink. If the readings are `continuous`, they are the
        means since the last analysis. It moves the mean of any `kept` predictions too.
        """
        readings, scale = self._readings, self._readings.scale
        rows = readings.kept and readings.kept.rows
        earlier = Batch(kept.values[rows], kept.mean[rows]) if kept and rows else None
        if not continuous and learnt.weights.unfitted(forecast.fixed):
            forecast = self._fitted(forecast, learnt.weights, when, earlier)
        expected = self._expected(forecast, when, earlier)
        if continuous:
            expected.average_since(learnt.last)
        Y, innovations = (
            [y * scale[:, None] for y in expected.anomalies],
            readings.values - expected.mean,
        )
        d, variances = self._mixed(innovations * scale), expected.variance * scale**2
        S = [self._among(part.level, y) for part, y in zip(forecast.parts, Y, strict=True)]
        solution = solve(S, d, variances, when.number)
        z, times = (
            self._mixed(solution.z),
            [forecast, *(one.weighted(forecast.weights) for one in past)],
        )
        blends = [
            self._covariances[p.level].blend(y, z) for p, y in zip(forecast.parts, Y, strict=True)
        ]
        means = [self._corrected(one, blends, one is forecast) for one in times]

        anomalies = [list(one.anomalies) for one in times]
        for k in (k for k in draws if forecast.anomalies[k].shape[1] > 1):
            own = replace(
                readings,
                values=innovations,
                C=self._readers[k],
                kept=readings.kept if earlier else None,
            )
            given = own, partial(expected.departures, k), when, draws[k], learnt.inflation, earlier
            shrunk = self._shrinking[k](times[:1] if forecast.fixed[k] else times, k, *given)
            dim, size = shrunk[0].shape
            if rotates(self._settings, size, dim, LARGE * continuous) and not forecast.fixed[k]:
                Rotation(draws[k], when.number, size, Comm())(*shrunk)
            for levels, x in zip(anomalies, shrunk, strict=False):
                levels[k] = x

        if kept and readings.kept:
            for part, x, y in zip(forecast.parts, spread(forecast, kept), Y, strict=True):
                covariance = self._covariances[part.level]
                kept.mean[:] += covariance.correction_at(readings.kept.coords, x, y, z)

        fit = Fit(
            np.stack([expected.mean, expected.variance]),
            d,
            variances,
            float(d @ solution.z),
            solution.log_det,
            forecast.weights,
        )
        self._learn(learnt, forecast, S, solution, variances if continuous else None)
        learnt.last[:] = means[0][-1]
        return list(map(_members, anomalies, means)), fit

    def _expected(self, forecast: Mixture, when: Instant, kept: Batch | None) -> Prediction:
        expected = Prediction(forecast, partial(self._read, t=when.time), self._readers)
        if kept:
            expected.recall(kept)
        return expected

    def _fitted(
        self, forecast: Mixture, weights: Weights, when: Instant, kept: Batch | None
    ) -> Mixture:
        """With the weights of its fixed levels fitted to these readings."""
        expected = self._expected(forecast, when, kept)
        levels, scale = weights.unfitted(forecast.fixed), self._readings.scale
        own = [[part.level for part in forecast.parts].index(k) for k in levels]
        Y = [y * scale[:, None] for y in expected.anomalies]
        S = [self._among(part.level, y) for part, y in zip(forecast.parts, Y, strict=True)]
        d = self._mixed((self._readings.values - expected.mean) * scale)
        variances = np.array([np.einsum("ij,ij->i", y, y) for y in Y])

        def evidence(factors: Floats) -> tuple[Floats, Floats]:
            every = np.ones(len(S))
            every[own] = factors
            scaled = [one * factor for one, factor in zip(S, every, strict=True)]
            z, traces, _ = solve(scaled, d, every @ variances, when.number)
            return np.array([z @ (scaled[k] @ z) for k in own]), traces[own]

        weights.fit(levels, evidence)
        return forecast.weighted(weights.values)

    def _read(self, x: Floats, t: float) -> Floats:
        if self._readings.C is not None:
            return self._readings.C @ x
        assert self._observe is not None
        return self._observe(x, t)

    def _mixed(self, values: Floats) -> Floats:
        return values if self._readings.mixer is None else self._readings.mixer @ values

    def _among(self, level: int, Y: Floats) -> Any:
        """One part's share of S."""
        if level not in self._prepared:
            self._covariances[level].prepare(self._readings)
            self._prepared.add(level)
        S, mixer = self._covariances[level].among(Y), self._readings.mixer
        if mixer is None:
            return S
        if isinstance(S, np.ndarray):
            return np.ascontiguousarray(mixer @ (mixer @ S).T)
        return aslinearoperator(mixer) @ aslinearoperator(S) @ aslinearoperator(mixer)

    def _corrected(self, states: Mixture, blends: Sequence[Floats], present: bool) -> list[Floats]:
        """The new mean on every level. Each finds its share on its own states.

        A fixed ensemble knows nothing of how one time bears on another.
        """
        own, mean = [m.copy() for m in states.means], states.mean.copy()
        for (level, x, factor, _), blend in zip(states.parts, blends, strict=True):
            if present or not states.fixed[level]:
                change = self._covariances[level].correction(x, blend) * factor**0.5
                own[level] += change
                mean += states.lifted(level, change)
        return self._transfers.centres(mean, own)

    def _learn(
        self, learnt: Learnt, forecast: Mixture, S: Sequence[Any], found: Solution, variances: Any
    ) -> None:
        """The `variances` of the whitened readings are given only if those are continuous."""
        weights, levels = learnt.weights, len(forecast.means)
        pushes, traces = np.zeros((levels, len(found.z))), np.zeros(levels)
        for part, matrix, trace in zip(forecast.parts, S, found.traces, strict=True):
            if not part.detail:
                pushes[part.level], traces[part.level] = matrix @ found.z, trace
        before = self._transfers.centres(learnt.last, forecast.means)
        strayed = np.zeros((2, levels))
        for k in (k for k in range(levels - 1) if not forecast.fixed[k]):
            both = forecast.own_means[k] - forecast.means[k], forecast.means[k] - before[k]
            strayed[:, k] = [one @ one for one in both]
        if variances is None:
            share = weights.learn_from_snapshot(found.z, pushes, traces)
        else:
            share = weights.learn_from_step(found.z, pushes, self._readings.scale, variances)
        weights.review(traces, strayed, share)


def _members(anomalies: Sequence[Floats], means: Sequence[Floats]) -> list[Floats]:
    return [x + m[:, None] for x, m in zip(anomalies, means, strict=True)]
