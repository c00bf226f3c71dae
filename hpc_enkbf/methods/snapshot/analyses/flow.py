"""The localized analysis: the deterministic filter, run for one unit of pseudo-time.

    dx/ds = ρ∘(P Cᵀ) R⁻¹ (y - C (x + m) / 2)

Heun steps follow it, each as long as the gain of the moment allows. The vanilla variant carries a
second copy of the particles along, with the same gains and the innovation y + noise - C x.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.kernels.draw import Draw
from hpc_enkbf.kernels.tables import Batch
from hpc_enkbf.kernels.tapered import Taper, row_sums
from hpc_enkbf.methods.bucy.fused.patches import patch_order, tapered
from hpc_enkbf.methods.bucy.gains.tapered import TaperedCovariance
from hpc_enkbf.methods.bucy.sensors import plain
from hpc_enkbf.methods.ensemble import Ensemble, empty_batch
from hpc_enkbf.methods.snapshot.analyses.base import Analysis, AnalysisInput
from hpc_enkbf.methods.snapshot.operator import ObservationOperator, Prediction
from hpc_enkbf.methods.snapshot.statistics import (
    InnovationStatistics,
    localized_statistics,
    mean_over_step,
)
from hpc_enkbf.methods.snapshot.workload import Workload
from hpc_enkbf.models import Cut
from hpc_enkbf.noise import normals, round_up
from hpc_enkbf.observations import Readings
from hpc_enkbf.parallel import Comm, Members
from hpc_enkbf.space import Subdomain

if TYPE_CHECKING:
    from hpc_enkbf.methods.settings import FilterSettings

OVERESTIMATE = 16.0
"""How far the bound on the gain may exceed 1 / s, which no true gain does, and still be heeded."""


class _Gain(NamedTuple):
    seen: Prediction
    variances: Floats  # of the whitened readings
    rates: Floats  # for each state, a bound on the gain around it
    fastest: float  # a bound on it anywhere


class Flow(Analysis):
    """Holds the taper's weight for each pair of a state and a reading."""

    tapered = True

    def __init__(self, subdomain: Subdomain, settings: "FilterSettings") -> None:
        super().__init__(subdomain, settings)
        self._rows, self._fixed = patch_order(subdomain.coords, subdomain.own), False
        self._integrations: dict[tuple[int, Comm], _Integration] = {}

    def prepare(self, readings: Readings) -> None:
        if not (readings.fixed and self._fixed):
            taper, place, self._fixed = self.settings.taper, self.subdomain, readings.fixed
            assert taper is not None
            self._taper = tapered(taper, place.space, place.coords, self._rows, readings.coords)

    def update(self, ensemble: Ensemble, given: AnalysisInput) -> InnovationStatistics:
        if (key := (ensemble.size, ensemble.comm)) not in self._integrations:
            centred = bool(self.settings.centred)
            self._integrations[key] = _Integration(self.subdomain, ensemble.members, centred)
        predict, noise, fineness = given
        return self._integrations[key](ensemble.state, predict, self._taper, fineness**-0.5, noise)

    def nearby(self, values: Floats) -> Floats:
        sums = np.zeros(self.subdomain.held)
        row_sums(self._taper, self._taper.weights.value, values, True, sums)
        return sums

    @staticmethod
    def form(work: Workload, size: int) -> str:
        return "localized"

    @staticmethod
    def seconds(work: Workload, size: int, fineness: float, cut: Cut) -> float:
        width, rows = round_up(size), work.dim + work.readings
        stage = width * 3 * rows * cut.held + (2 + 0.11 * width) * work.entries / cut.shards
        # A large domain nearly always has a place whose gain needs a few steps.
        stages = (2 + 4 * (work.dim >= 10_000)) * (1 + work.perturbed) * math.sqrt(fineness)
        return stages * 1e-9 * (1e5 + 5e3 * cut.neighbours + stage)

    @staticmethod
    def _shared_doubles(work: Workload, size: int) -> int:
        return 5 * work.entries


class _Integration:
    """Follows the flow for ensembles of one size, and owns their buffers."""

    def __init__(self, subdomain: Subdomain, members: Members, centred: bool) -> None:
        self._members, self._subdomain, self._centred = members, subdomain, centred
        self._dim, self._buffers = subdomain.held, list[Batch]()
        self._K: TaperedCovariance

    def __call__(
        self,
        state: Batch,
        predict: ObservationOperator,
        taper: Taper,
        reach: float,
        noise: Draw | None,
    ) -> InnovationStatistics:
        """Update `state` in place. `reach` is each step's length times the gain. Collective."""
        if not hasattr(self, "_K") or self._K.taper is not taper:
            self._K = TaperedCovariance(taper, self._dim, self._members)
        x, stage = state, self._buffer(0)
        if noise is not None:
            x, perturbed_stage = self._buffer(1), self._buffer(2)
            x.values[:], x.mean[:] = state
            errors = self._errors(noise, predict.readings, state.values.shape[1])
        gain, s, log_det = self._gain(x, predict), 0.0, 0.0
        owned = predict.readings.share.owned
        prior = gain.seen.white_residual, gain.variances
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
            log_det += h * mean_over_step(before[owned], gain.variances[owned])
        if s < 1:
            state.mean[:] = np.nan
        posterior = gain.seen.white_residual, gain.variances
        return localized_statistics(self._subdomain, predict.readings, *prior, *posterior, log_det)

    def _buffer(self, number: int) -> Batch:
        while len(self._buffers) <= number:
            self._buffers.append(empty_batch(self._dim, self._members.count))
        return self._buffers[number]

    def _errors(self, noise: Draw, readings: Readings, width: int) -> Batch:
        """Each particle's whitened errors, as anomalies and their mean. Collective."""
        errors, count = empty_batch(len(readings.values), width), self._members.count
        errors.values[:, :count] = normals(noise, readings.share.drawn(len(readings.values)), count)
        self._members.average(errors)
        errors.values[:, :count] -= errors.mean[:, None]
        errors.mean[:] *= not self._centred
        return errors

    def _gain(self, x: Batch, predict: ObservationOperator, measure: bool = True) -> _Gain:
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
            seen,
            variances,
            rates,
            self._subdomain.comm.max(np.maximum(rates.max(), variances.max())),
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
    seen: Prediction, predict: ObservationOperator, errors: Batch | None = None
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
