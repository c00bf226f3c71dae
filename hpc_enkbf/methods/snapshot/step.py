"""The analysis of one snapshot: inflation, the update, and the account of its fit.

It needs no model and no clock. `analyse` uses it alone, and a run between its forecasts.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from hpc_enkbf.core import Flags, Floats, Ints
from hpc_enkbf.kernels.draw import SENSOR
from hpc_enkbf.kernels.tables import Batch
from hpc_enkbf.methods.bucy.sensors import apply
from hpc_enkbf.methods.ensemble import Ensemble, empty_batch
from hpc_enkbf.methods.parameters.analysis import TwoStage
from hpc_enkbf.methods.parameters.choice import parameters_of
from hpc_enkbf.methods.rotation import rotate, rotates
from hpc_enkbf.methods.settings import FilterSettings
from hpc_enkbf.methods.snapshot.analyses import analysis_for
from hpc_enkbf.methods.snapshot.analyses.base import AnalysisInput
from hpc_enkbf.methods.snapshot.inflation import inflate, learn, learnt_factors, measured, surprise
from hpc_enkbf.methods.snapshot.operator import ObservationOperator
from hpc_enkbf.methods.snapshot.statistics import InnovationStatistics
from hpc_enkbf.methods.variants import VARIANTS
from hpc_enkbf.observations import Readings
from hpc_enkbf.space import Subdomain

TALLY = 4, 1
"""The shape of an ensemble's tally: misfit, readings used, log-likelihood, and log inflation."""
NOT_FINITE = "The analysis is not finite. Look for huge values in the members and the readings."


class Instant(NamedTuple):
    """When a snapshot is taken."""

    time: float
    since: float  # the time since the last snapshot or the start, less any outage
    number: int


class AnalysisStep:
    """For all ensembles on a subdomain. Every method is collective."""

    informed = 0.0
    """The `expected_pull` of the last ensemble that took in any readings."""

    def __init__(self, subdomain: Subdomain, settings: FilterSettings) -> None:
        self.subdomain, self._settings = subdomain, settings
        kind = analysis_for(settings.analysis, settings.taper is not None)
        self._analysis = kind(subdomain, settings)
        self._read_by_all: Flags | None = None
        if len(numbers := parameters_of(subdomain.space, settings)):
            self._analysis = TwoStage(self._analysis, numbers)

    def local(self, readings: Readings) -> Readings:
        """Those that act on the subdomain."""
        if readings.coords is None or not len(readings.values):
            return readings
        also = readings.kept and readings.kept.coords
        return readings.part(*self.subdomain.readers(readings.coords, readings.C, also))

    def operator(self, ensemble: Ensemble, local: Readings, t: float) -> ObservationOperator:
        """From its particles to these readings."""
        if local.kept is None or (rows := local.kept.rows) is None:
            return ObservationOperator(local, ensemble.members, partial(apply, local.C))
        copy = self.subdomain.copier(local.share, np.asarray(local.coords))

        def read(kept: Batch) -> Batch:
            seen = empty_batch(len(local.values), ensemble.count)
            for out, values in zip(seen, kept, strict=True):
                out[local.share.owned] = values[rows]
                copy(out)
            return seen

        return ObservationOperator(local, ensemble.members, read)

    def expected(self, ensemble: Ensemble, local: Readings, t: float) -> Floats:
        """The mean and the variance of the predicted readings, shaped (2, readings)."""
        with np.errstate(all="ignore"):
            seen = self.operator(ensemble, local, t).of(ensemble)
            return np.stack([seen.mean, ensemble.variance(seen)])

    def prepare(self, readings: Readings) -> None:
        """Take up the next snapshot."""
        self._readings, self._local, rate = readings, self.local(readings), self._settings.inflation
        if readings.count:
            self._analysis.prepare(self._local)
        if readings.count and rate:
            self.inflated = self._read(readings) if rate == "auto" else self._reached(self._local)

    def release(self) -> None:
        """Let go of the prepared snapshot."""
        for name in "_readings", "_local", "inflated":
            vars(self).pop(name, None)
        self._analysis.release()

    def assimilate(self, ensemble: Ensemble, when: Instant, fineness: float) -> bool:
        """Update an ensemble with the prepared snapshot. Returns False if that fails."""
        readings, rate, state = self._readings, self._settings.inflation, ensemble.state
        if not readings.count:
            return True
        draw, noise = ensemble.draw, None
        if VARIANTS[self._settings.variant].perturbed:  # Both ensembles of a pair draw the same.
            noise = draw._replace(tag=draw.tag + SENSOR, step=when.number, span=1)
        given = AnalysisInput(self.operator(ensemble, self._local, when.time), noise, fineness)
        with np.errstate(all="ignore"):
            if rate and rate != "auto":
                inflate(state, ensemble.count, np.exp(rate * when.since * self.inflated))
                if kept := ensemble.kept:
                    factors = np.full(len(kept.mean), np.exp(rate * when.since))
                    inflate(kept, ensemble.count, factors)
            before = ensemble.variance() if rate == "auto" else None
            try:
                fit = self._analysis.update(ensemble, given)
            except np.linalg.LinAlgError:
                return False
            density = readings.log_density(fit.misfit, fit.log_det)
            ensemble.tally[:3, 0] += fit.misfit, readings.count, density
            self.informed = fit.expected_pull
            if before is not None:
                learn(ensemble.tally[3], fit)
                least, after = ensemble.tally[3, 0] + self._surprise(fit), ensemble.variance()
                factors = learnt_factors(least, before, after, self.inflated, ensemble.size)
                inflate(state, ensemble.count, factors)
            self._finish(ensemble, when)
        self.subdomain.fill(*state)
        finite = np.isfinite(state.mean).all()
        return math.isfinite(density) and not self.subdomain.comm.max(not finite)

    def _finish(self, ensemble: Ensemble, when: Instant) -> None:
        """Rotate the members, and bring them within the bounds."""
        if rotates(self._settings, ensemble.size, self.subdomain.size):
            rotate(ensemble, when.number)
        ensemble.confine(self.subdomain.bounds)

    def _surprise(self, fit: InnovationStatistics) -> Any:
        """Of all readings or, with a taper, of those near each state."""
        if fit.squares is None:
            return surprise(fit.misfit, self._readings.count)
        return surprise(*map(self._analysis.nearby, (fit.squares, 1.0 * self._local.present)))

    def _sizes(self, states: Ints) -> Floats | float:
        """A typical size for each of these states of the whole."""
        return 1.0

    def _read(self, readings: Readings) -> Flags:
        if not (readings.fixed and readings.count == len(readings.values)):
            return self._measured(readings)
        if self._read_by_all is None:
            self._read_by_all = self._measured(readings)
        return self._read_by_all

    def _measured(self, readings: Readings) -> Flags:
        C, found = readings.C, np.empty(0, np.int64)
        if C is not None and not isinstance(C, LinearOperator):
            local = self._local
            own = local.share.listed(len(local.values))[local.share.owned]
            rows = csr_array(C if self.subdomain.comm.size == 1 else C[own])
            found = measured(rows, readings.present[own], self._sizes(rows.indices))
        return self.subdomain.flagged(found)

    def _reached(self, local: Readings) -> Flags:
        """The states within reach of a reading that is present."""
        return self._analysis.nearby(1.0 * local.present) > 0


def too_far(readings: Readings, expected: Floats, gate: float) -> Flags:
    """Those that lie more than `gate` standard deviations from the `expected` mean."""
    spread = np.sqrt(1 + np.maximum(expected[1], 0) * readings.scale**2)
    return np.abs(readings.values - expected[0]) * readings.scale > gate * spread
