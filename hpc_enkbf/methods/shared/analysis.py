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

from hpc_enkbf.core import Floats
from hpc_enkbf.kernels.draw import Draw
from hpc_enkbf.kernels.tables import Batch
from hpc_enkbf.methods.rotation import LARGE, Rotation, rotates
from hpc_enkbf.methods.settings import FilterSettings
from hpc_enkbf.methods.shared.covariance import Covariance
from hpc_enkbf.methods.shared.gain import SharedGain, System
from hpc_enkbf.methods.shared.mixture import Mixture
from hpc_enkbf.methods.shared.shrinking import Shrinking
from hpc_enkbf.methods.shared.solver import Solution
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
        levels = list(zip(spaces, settings.by_level(len(spaces)), strict=True))
        covariances = [Covariance(space, own.taper) for space, own in levels]
        self._gain, self._settings = SharedGain(covariances, transfers, observe), settings
        self._shrinking = [Shrinking(space, own) for space, own in levels]

    def prepare(self, readings: Readings) -> None:
        """Take up the next readings, for any number of updates."""
        self._gain.prepare(readings)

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
        gain, readings = self._gain, self._gain.readings
        rows = readings.kept and readings.kept.rows
        earlier = Batch(kept.values[rows], kept.mean[rows]) if kept and rows else None
        if not continuous and learnt.weights.unfitted(forecast.fixed):
            first = gain.system(forecast, gain.predict(forecast, when.time, earlier))
            forecast = _fitted(forecast, learnt.weights, first, when.number)
        expected = gain.predict(forecast, when.time, earlier)
        if continuous:
            expected.average_since(learnt.last)
        system = gain.system(forecast, expected)
        found = system.solved(when.number)

        times = [forecast, *(one.weighted(forecast.weights) for one in past)]
        means = gain.means(times, system.Y, found.z)
        anomalies = [list(one.anomalies) for one in times]
        innovations = replace(
            readings,
            values=readings.values - expected.mean,
            kept=readings.kept if earlier else None,
        )
        for k in (k for k in draws if forecast.anomalies[k].shape[1] > 1):
            own, read = replace(innovations, C=gain.readers[k]), partial(expected.departures, k)
            moving = times[:1] if forecast.fixed[k] else times
            shrunk = self._shrinking[k](
                moving, k, own, read, when, draws[k], learnt.inflation, earlier
            )
            dim, size = shrunk[0].shape
            if rotates(self._settings, size, dim, LARGE * continuous) and not forecast.fixed[k]:
                Rotation(draws[k], when.number, size, Comm())(*shrunk)
            for levels, x in zip(anomalies, shrunk, strict=False):
                levels[k] = x
        if kept and readings.kept:
            gain.move_kept(forecast, kept, system.Y, found.z)

        _learn(learnt, forecast, system, found, readings.scale if continuous else None)
        learnt.last[:] = means[0][-1]
        moments, misfit = np.stack([expected.mean, expected.variance]), float(system.d @ found.z)
        whitened = system.d, system.variances.sum(axis=0)
        fit = Fit(moments, *whitened, misfit, found.log_det, forecast.weights)
        return list(map(_members, anomalies, means)), fit


def _fitted(forecast: Mixture, weights: Weights, system: System, number: int) -> Mixture:
    """With the weights of its fixed levels fitted to the readings."""
    levels = weights.unfitted(forecast.fixed)
    own = [[part.level for part in forecast.parts].index(k) for k in levels]

    def evidence(factors: Floats) -> tuple[Floats, Floats]:
        every = np.ones(len(system.S))
        every[own] = factors
        z, traces, _ = system.solved(number, every)
        return factors * [z @ (system.S[k] @ z) for k in own], traces[own]

    weights.fit(levels, evidence)
    return forecast.weighted(weights.values)


def _learn(learnt: Learnt, forecast: Mixture, system: System, found: Solution, scale: Any) -> None:
    """The `scale` that whitens the readings is given only if those are continuous."""
    weights, levels = learnt.weights, len(forecast.means)
    pushes, traces = np.zeros((levels, len(found.z))), np.zeros(levels)
    for part, matrix, trace in zip(forecast.parts, system.S, found.traces, strict=True):
        if not part.detail:
            pushes[part.level], traces[part.level] = matrix @ found.z, trace
    before, strayed = forecast.transfers.centres(learnt.last, forecast.means), np.zeros((2, levels))
    for k in (k for k in range(levels - 1) if not forecast.fixed[k]):
        both = forecast.own_means[k] - forecast.means[k], forecast.means[k] - before[k]
        strayed[:, k] = [one @ one for one in both]
    if scale is None:
        share = weights.learn_from_snapshot(found.z, pushes, traces)
    else:
        share = weights.learn_from_step(found.z, pushes, scale, system.variances.sum(axis=0))
    weights.review(traces, strayed, share)


def _members(anomalies: Sequence[Floats], means: Sequence[Floats]) -> list[Floats]:
    return [x + m[:, None] for x, m in zip(anomalies, means, strict=True)]
