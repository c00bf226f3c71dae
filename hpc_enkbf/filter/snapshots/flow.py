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
from hpc_enkbf.compiled.tables import Batch
from hpc_enkbf.compiled.tapered import Taper
from hpc_enkbf.filter.analysis.tapered import TaperedCovariance
from hpc_enkbf.filter.ensemble import empty_batch
from hpc_enkbf.filter.sensors import plain
from hpc_enkbf.filter.snapshots.prediction import Fit, Prediction, Predictor
from hpc_enkbf.model.pieces import Piece
from hpc_enkbf.noise import normals
from hpc_enkbf.observations.whitening.readings import Readings
from hpc_enkbf.parallel import Domain

OVERESTIMATE = 16.0
"""How far the bound on the gain may exceed 1 / s, which no true gain does, and still be heeded."""


class _Gain(NamedTuple):
    seen: Prediction
    variances: Floats  # of the whitened readings
    rates: Floats  # for each state, a bound on the gain around it
    fastest: float  # a bound on it anywhere


class Flow:
    """Analyses ensembles of one size, and owns their buffers."""

    def __init__(self, piece: Piece, domain: Domain, centred: bool) -> None:
        self._centred = centred
        self._domain, self._dim, self._team = domain, piece.model.dim, piece.team
        self._buffers: list[Batch] = []
        self._K: TaperedCovariance

    def analyse(
        self, state: Batch, predict: Predictor, taper: Taper, reach: float, noise: Draw | None
    ) -> Fit:
        """Update `state` in place. `reach` is each step's length times the gain. Collective."""
        if not hasattr(self, "_K") or self._K.taper is not taper:
            self._K = TaperedCovariance(taper, self._dim, self._domain)
        x, stage = state, self._buffer(0)
        if noise is not None:
            x, perturbed_stage = self._buffer(1), self._buffer(2)
            x.values[:], x.mean[:] = state
            errors = self._errors(noise, predict.readings, state.values.shape[1])
        gain, s, log_det = self._gain(x, predict), 0.0, 0.0
        owned = predict.readings.share.owned
        prior, squares = (
            gain.seen.white_residual[owned],
            gain.seen.white_residual**2 / (1 + gain.variances),
        )
        while s < 1 and math.isfinite(gain.fastest):
            h = min(1 - s, reach * max(1 / max(gain.fastest, 1e-300), s / OVERESTIMATE))
            s, before = 1.0 if h == 1 - s else s + h, gain.variances
            for second in False, True:
                gain = self._gain(stage, predict) if second else gain
                # Only a reading that its own correction does not reach needs this limit.
                length = h / np.maximum(1, h * gain.rates / 1.5)
                self._pull(x, stage, second, _weighted(gain.seen, predict), length, 0.5)
                if noise is not None:
                    seen = _weighted(predict(perturbed_stage if second else state), predict, errors)
                    self._pull(state, perturbed_stage, second, seen, length, 1.0)
            gain = self._gain(x, predict, measure=s < 1)
            log_det += h * _mean_over_step(before[owned], gain.variances[owned])
        if s < 1:
            state.mean[:] = np.nan
        posterior = gain.seen.white_residual[owned]
        pull = (prior - posterior) @ posterior
        self._team.sum(
            fit := np.array([prior @ posterior, log_det, pull, gain.variances[owned].sum()])
        )
        return Fit._make([*fit.tolist(), squares])

    def _buffer(self, number: int) -> Batch:
        while len(self._buffers) <= number:
            self._buffers.append(empty_batch(self._dim, self._domain.count))
        return self._buffers[number]

    def _errors(self, noise: Draw, readings: Readings, width: int) -> Batch:
        """Each particle's whitened errors, as anomalies and their mean. Collective."""
        errors, count = empty_batch(len(readings.values), width), self._domain.count
        errors.values[:, :count] = normals(noise, readings.share.drawn(len(readings.values)), count)
        self._domain.average(errors)
        errors.values[:, :count] -= errors.mean[:, None]
        errors.mean[:] *= not self._centred
        return errors

    def _gain(self, x: Batch, predict: Predictor, measure: bool = True) -> _Gain:
        """Without `measure`, the readings' side alone. Collective."""
        seen, mixer = predict(x), predict.readings.mixer
        variances = predict.variances(seen.white)
        if not measure:
            return _Gain(seen, variances, np.empty(0), 0.0)
        self._K.measure([x], [seen.anomalies])
        # Row sums of the tapered C P Cᵀ R⁻¹, with each state standing in for a reading of it.
        spread = np.sqrt(variances)
        if mixer is not None:
            spread = abs(mixer) @ (abs(mixer) @ np.sqrt(predict.variances(seen.anomalies)))
        rates = self._K.dot(spread, absolute=True) / (np.sqrt(self._K.variance) + 1e-300)
        # A reading of many states is closer to itself than to any of them.
        return _Gain(
            seen, variances, rates, self._team.max(np.maximum(rates.max(), variances.max()))
        )

    def _pull(
        self,
        x: Batch,
        stage: Batch,
        second: bool,
        seen: tuple[Floats, Floats],
        length: Floats,
        slope: float,
    ) -> None:
        """Half of a Heun step: from `x` to the `stage`, or from there on and averaged into `x`."""
        (anomalies, residual), (source, target) = seen, (stage, x) if second else (x, stage)
        shift = length * self._K.dot(residual)
        self._K.add(source.values, shift, -slope * length, anomalies, target.values, second)
        mean = source.mean + shift
        target.mean[:] = (mean + target.mean) / 2 if second else mean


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
