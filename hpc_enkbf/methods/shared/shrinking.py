"""Shrink one level's anomalies by an ordinary analysis.

The gain is that of the level's own members together with those of the levels that are as fine or
finer, so that it keeps the directions which they lack. Its own have at least half the weight, or
nothing would hold them.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.kernels.draw import Draw
from hpc_enkbf.kernels.tables import Batch
from hpc_enkbf.methods.ensemble import Ensemble, empty_batch
from hpc_enkbf.methods.settings import FilterSettings
from hpc_enkbf.methods.shared.kept import columns
from hpc_enkbf.methods.shared.mixture import Mixture, mean_of
from hpc_enkbf.methods.snapshot.operator import ObservationOperator
from hpc_enkbf.methods.snapshot.step import TALLY, AnalysisStep, Instant
from hpc_enkbf.observations import Readings
from hpc_enkbf.space import IndexSet, Space, Subdomain

Read = Callable[[Floats], Floats]
"""From departures of the states to those of the readings."""


class _Step(AnalysisStep):
    read: Read

    def operator(self, ensemble: Ensemble, local: Readings, t: float) -> ObservationOperator:
        def read(state: Batch) -> Batch:
            seen = empty_batch(len(local.values), ensemble.size)
            seen.values[:, : ensemble.size] = self.read(state.values[:, : ensemble.size])
            ensemble.members.average(seen)
            return seen

        if local.C is None and local.kept is None:
            return ObservationOperator(local, ensemble.members, read)
        return super().operator(ensemble, local, t)

    def _finish(self, ensemble: Ensemble, when: Instant) -> None:
        """These are the anomalies of several levels, and no members."""


class Shrinking:
    """For one level."""

    def __init__(self, space: Space | None, settings: FilterSettings) -> None:
        self._space, self._settings = space, replace(settings, parameters="plain")
        self._step: _Step | None = None

    def __call__(
        self,
        times: Sequence[Mixture],
        level: int,
        innovations: Readings,
        read: Read,
        when: Instant,
        draw: Draw,
        inflation: Floats,
        kept: Batch | None = None,
    ) -> list[Floats]:
        """The new anomalies of the forecast, and of any past `times` after it.

        It updates the level's `inflation`. Raises `LinAlgError`.
        """
        forecast, own = times[0], times[0].anomalies[level]
        if self._step is None:
            rate = 0.0 if forecast.fixed[level] else self._settings.inflation
            self._step = _Step(
                Subdomain(len(own), self._space), replace(self._settings, inflation=rate)
            )
        if forecast.fixed[level] and not forecast.weights[level]:
            return [own]
        joint, factor = _joint(forecast, level)
        ensemble = Ensemble.of(joint, IndexSet(), draw, np.zeros(TALLY))
        ensemble.past.reserve(len(times) - 1)
        for copy, earlier in zip(ensemble.past, times[1:], strict=True):
            copy.values[:, : ensemble.size] = _joint(earlier, level)[0]
        if kept and innovations.kept:
            Y = _joint(forecast, level, lambda k: kept.values[:, columns(forecast, k)])[0]
            ensemble.kept = empty_batch(len(innovations.kept.coords), ensemble.size)
            ensemble.kept.values[innovations.kept.rows, : ensemble.size] = Y
        ensemble.tally[3], self._step.read = inflation[level], read
        self._step.prepare(innovations)
        if not self._step.assimilate(ensemble, when, 1.0):
            raise np.linalg.LinAlgError
        inflation[level], size = ensemble.tally[3, 0], own.shape[1]
        found = [one.values[:, :size] / factor for one in (ensemble.state, *ensemble.past)]
        for x in found:
            x -= mean_of(x)[:, None]
        if ensemble.size > size and self._settings.inflation == "auto":
            # Inflation gave back what the analysis took from all, and these may have lost less.
            before, after = (np.einsum("ij,ij->i", one, one) for one in (own, found[0]))
            grown = (after > before) & ~self._step.inflated
            found[0][grown] *= np.sqrt(before[grown] / after[grown])[:, None]
        return found


def _joint(
    forecast: Mixture, level: int, anomalies: Callable[[int], Floats] | None = None
) -> tuple[Floats, float]:
    """One ensemble with the weighted covariance of a level's company, and its own factor in it.

    `anomalies` gives those of each level. By default they are of the states, on this level.
    """

    def lowered(k: int) -> Floats:
        x = forecast.anomalies[k]
        return x if k == level else forecast.transfers.lowered(k, level, x, forecast.means)

    levels, shares = _company(forecast, level)
    parts = list(map(anomalies or lowered, levels))
    sizes = np.array([x.shape[1] for x in parts])
    factors = np.sqrt(np.multiply(shares, (sizes.sum() - 1) / (sizes - 1)))
    return np.hstack([x * factor for x, factor in zip(parts, factors, strict=True)]), factors[0]


def _company(forecast: Mixture, level: int) -> tuple[list[int], list[float]]:
    """The levels that make the gain, this one first, and the weight of each."""
    weights, transfers = forecast.weights, forecast.transfers
    if forecast.fixed[level]:
        return [level], [weights[level]]
    lowest = level
    while lowest and transfers[lowest - 1].prolong.idle:
        lowest -= 1
    others = [
        k
        for k in range(lowest, len(weights))
        if k != level and weights[k] and not forecast.fixed[k]
    ]
    theirs = weights[others].sum()
    share = max(0.5, weights[level] / (weights[level] + theirs)) if others else 1.0
    return [level, *others], [share, *((1 - share) * weights[k] / theirs for k in others)]
