"""The localized analysis: the deterministic filter, run for one unit of pseudo-time.

    dx/ds = ρ∘(P Cᵀ) R⁻¹ (y - C (x + m) / 2)

Heun steps follow it, each as long as the gain of the moment allows. The vanilla variant carries a
second copy of the particles along, with the same gains and the innovation y + noise - C x.
"""

import math
from typing import NamedTuple

import numpy as np

from hpc_enkbf.arrays import Floats
from hpc_enkbf.compiled.draw import Draw
from hpc_enkbf.compiled.tables import Batch, Sparse
from hpc_enkbf.compiled.tapered import Pull, covariances, move, row_sums
from hpc_enkbf.filter.ensemble import empty_batch
from hpc_enkbf.filter.sensors import plain
from hpc_enkbf.filter.snapshots.prediction import Fit, Prediction, Predictor
from hpc_enkbf.noise import normals
from hpc_enkbf.parallel import Domain

OVERESTIMATE = 16.0
"""How far the bound on the gain may exceed 1 / s, which no true gain does, and still be heeded."""


class _Gain(NamedTuple):
    seen: Prediction
    variances: Floats  # of the whitened readings
    cross: Floats  # times N - 1
    rates: Floats  # for each state, a bound on the gain around it


class Flow:
    """Analyses ensembles of one size, and owns their buffers."""

    def __init__(self, dim: int, domain: Domain) -> None:
        self._domain, self._dim = domain, dim
        self._buffers: list[Batch] = []
        self._sums = np.empty(0)

    def analyse(
        self, state: Batch, predict: Predictor, taper: Sparse, reach: float, noise: Draw | None
    ) -> Fit:
        """Update `state` in place. `reach` is each step's length times the gain. Collective."""
        x, stage = state, self._buffer(0)
        if noise is not None:
            x, perturbed_stage = self._buffer(1), self._buffer(2)
            x.values[:], x.mean[:] = state
            errors = self._errors(noise, len(predict.readings.values), state.values.shape[1])
        first = predict(x)
        gain, s, log_det = self._gain(x, first, predict, taper), 0.0, 0.0
        while s < 1 and math.isfinite(fastest := gain.rates.max()):
            h = min(1 - s, reach * max(1 / max(fastest, 1e-300), s / OVERESTIMATE))
            s, before = 1.0 if h == 1 - s else s + h, gain.variances
            for second in False, True:
                gain = self._gain(stage, predict(stage), predict, taper) if second else gain
                # Only a reading that its own correction does not reach needs this limit.
                length = h / np.maximum(1, h * gain.rates / 1.5) / (self._domain.size - 1)
                pull = Pull(gain.cross, *_weighted(gain.seen, predict), 0.5, length)
                move(
                    taper,
                    pull,
                    stage if second else x,
                    self._domain.count,
                    x if second else stage,
                    second,
                )
                if noise is not None:
                    source, target = (
                        (perturbed_stage, state) if second else (state, perturbed_stage)
                    )
                    own = Pull(
                        gain.cross, *_weighted(predict(source), predict, errors), 1.0, length
                    )
                    move(taper, own, source, self._domain.count, target, second)
            last = predict(x)
            gain = self._gain(x, last, predict, taper if s < 1 else None)
            log_det += h * _mean_over_step(before, gain.variances)
        if s < 1:
            state.mean[:] = np.nan
        prior, posterior = first.white_residual, gain.seen.white_residual
        misfit = float(prior @ posterior)
        return Fit(misfit, log_det, misfit - float(posterior @ posterior), gain.variances.sum())

    def _buffer(self, number: int) -> Batch:
        while len(self._buffers) <= number:
            self._buffers.append(empty_batch(self._dim, self._domain.count))
        return self._buffers[number]

    def _errors(self, noise: Draw, readings: int, width: int) -> Batch:
        """Each particle's whitened errors, as anomalies and their mean. Collective."""
        errors, count = empty_batch(readings, width), self._domain.count
        errors.values[:, :count] = normals(noise, readings, count)
        self._domain.average(errors)
        errors.values[:, :count] -= errors.mean[:, None]
        return errors

    def _gain(self, x: Batch, seen: Prediction, predict: Predictor, taper: Sparse | None) -> _Gain:
        """Without a taper, the variances alone. Collective."""
        domain, variances, mixer = (
            self._domain,
            predict.variances(seen.white),
            predict.readings.mixer,
        )
        if taper is None:
            return _Gain(seen, variances, np.empty(0), np.empty(0))
        if len(self._sums) != len(taper.value) + self._dim:
            self._sums = np.zeros(len(taper.value) + self._dim)
        cross, squares = self._sums[: len(taper.value)], self._sums[len(taper.value) :]
        covariances(taper, x, domain.count, seen.anomalies, cross, squares)
        domain.comm.sum(self._sums)
        # Row sums of the tapered C P Cᵀ R⁻¹, with each state standing in for a reading of it.
        spread, rates = np.sqrt(variances), np.empty(self._dim)
        if mixer is not None:
            spread = abs(mixer) @ (abs(mixer) @ np.sqrt(predict.variances(seen.anomalies[:-1])))
        row_sums(taper, cross, spread, rates)
        rates /= np.sqrt(squares * (domain.size - 1)) + 1e-300
        # A reading of many states is closer to itself than to any of them.
        rates[0] = max(rates[0], variances.max()) if math.isfinite(variances.sum()) else np.nan
        return _Gain(seen, variances, cross, rates)


def _weighted(
    seen: Prediction, predict: Predictor, errors: Batch | None = None
) -> tuple[Floats, Floats]:
    """The anomalies and the residual, less any whitened errors, times the inverse correlations."""
    anomalies, residual, mixer = seen.white, seen.white_residual, predict.readings.mixer
    if errors is not None:
        present = predict.readings.present
        anomalies, residual = (
            anomalies - present[:, None] * errors.values,
            residual + present * errors.mean,
        )
    return (anomalies, residual) if mixer is None else (plain(mixer @ anomalies), mixer @ residual)


def _mean_over_step(before: Floats, after: Floats) -> float:
    """The mean of the summed variances over a step, if each falls as 1 / (a + s)."""
    ratio = np.divide(before, after, out=np.ones_like(before), where=(after > 0) & (before > 0)) - 1
    shape = np.divide(np.log1p(ratio), ratio, out=np.ones_like(ratio), where=ratio != 0)
    return float(before @ shape)
