"""One ensemble's analysis of one snapshot: inflation, the update, and the account of its fit."""

import math
from typing import Any

import numpy as np

from hpc_enkbf.arrays import Floats
from hpc_enkbf.compiled.draw import SENSOR
from hpc_enkbf.compiled.tapered import row_sums
from hpc_enkbf.filter.ensemble import Ensemble
from hpc_enkbf.filter.sensors import Sensors
from hpc_enkbf.filter.snapshots.flow import Flow
from hpc_enkbf.filter.snapshots.inflation import inflate, learn, learnt_factors, surprise
from hpc_enkbf.filter.snapshots.kalman import Kalman
from hpc_enkbf.filter.snapshots.prediction import Fit, Predictor
from hpc_enkbf.filter.snapshots.prepared import Occasion, PreparedSnapshots
from hpc_enkbf.filter.variants import VARIANTS
from hpc_enkbf.observations.whitening.readings import Readings
from hpc_enkbf.parallel import Domain

TALLY = 4, 1
"""The shape of an ensemble's tally: misfit, readings used, log-likelihood, and log inflation."""


class SnapshotStep:
    """Analyses ensembles of one size on one communicator. Every method is collective."""

    def __init__(self, prepared: PreparedSnapshots, domain: Domain) -> None:
        self._piece, self._settings, self._domain = prepared.piece, prepared.settings, domain
        self._sensors = Sensors(self._piece, domain)
        centred, local = bool(self._settings.centred), self._settings.taper is not None
        self._update = (
            Flow(self._piece, domain, centred)
            if local
            else Kalman(prepared.model.dim, domain, centred)
        )

    def take_failure(self) -> str:
        """Why an analysis failed on this rank, if one did since the last call."""
        failure, self._sensors.failure = self._sensors.failure, ""
        return failure

    def expected(self, ensemble: Ensemble, readings: Readings, t: float) -> Floats:
        """The mean and the variance of the predicted readings, shaped (2, readings)."""
        with np.errstate(all="ignore"):
            seen = Predictor(self._piece, self._sensors, self._domain, readings, t).raw(
                ensemble.state
            )
            return np.stack([seen.mean, ensemble.variance(seen)])

    def assimilate(self, ensemble: Ensemble, occasion: Occasion, fineness: float) -> bool:
        """Returns False if that fails. The error of a localized update falls as 1 / `fineness`."""
        readings, rate, state = occasion.readings, self._settings.inflation, ensemble.state
        if not readings.count:
            return True
        with np.errstate(all="ignore"):
            if occasion.reached is not None and rate != "auto":
                inflate(state, ensemble.count, np.exp(rate * occasion.since * occasion.reached))
            before = ensemble.variance() if rate == "auto" else None
            try:
                fit = self._analyse(ensemble, occasion, fineness)
            except np.linalg.LinAlgError:
                return False
            density = readings.log_norm - (fit.misfit + fit.log_det) / 2
            ensemble.tally[:3, 0] += fit.misfit, readings.count, density
            if before is not None and occasion.reached is not None:
                learn(ensemble.tally[3], fit)
                least = ensemble.tally[3, 0] + self._surprise(occasion, fit)
                factors = learnt_factors(
                    least, before, ensemble.variance(), occasion.reached, ensemble.size
                )
                inflate(state, ensemble.count, factors)
        self._piece.fill(*state)
        return math.isfinite(density) and not self._piece.team.max(
            not np.isfinite(state.mean).all()
        )

    def _surprise(self, occasion: Occasion, fit: Fit) -> Any:
        """Of all readings or, with a taper, of those near each state."""
        if fit.squares is None or (taper := occasion.taper) is None:
            return surprise(fit.misfit, occasion.readings.count)
        sums = np.zeros((2, self._piece.model.dim))
        for out, values in zip(sums, (fit.squares, 1.0 * occasion.near.present), strict=True):
            row_sums(taper, taper.weights.value, values, True, out)
        return surprise(*sums)

    def _analyse(self, ensemble: Ensemble, occasion: Occasion, fineness: float) -> Fit:
        predict = Predictor(self._piece, self._sensors, self._domain, occasion.near, occasion.time)
        draw, noise = ensemble.draw, None
        if VARIANTS[self._settings.variant].perturbed:  # Both ensembles of a pair draw the same.
            noise = draw._replace(tag=draw.tag + SENSOR, step=occasion.number, span=1)
        if isinstance(self._update, Kalman):
            return self._update.analyse(ensemble.state, predict, noise)
        assert occasion.taper is not None
        return self._update.analyse(ensemble.state, predict, occasion.taper, fineness**-0.5, noise)
