"""What an ensemble expects a snapshot to read, and what an analysis learns about its fit."""

from typing import NamedTuple

import numpy as np

from hpc_enkbf.arrays import Floats
from hpc_enkbf.compiled.rows import centre, squares
from hpc_enkbf.compiled.tables import Batch
from hpc_enkbf.filter.sensors import Sensors, apply, plain
from hpc_enkbf.model.pieces import Piece
from hpc_enkbf.noise import aligned
from hpc_enkbf.observations.whitening.readings import Readings
from hpc_enkbf.parallel import Domain


class Fit(NamedTuple):
    """For the whitened innovation d, with the covariance I + S."""

    misfit: float  # dᵀ (I + S)⁻¹ d
    log_det: float  # of I + S
    pull: float  # dᵀ (I + S)⁻¹ S (I + S)⁻¹ d
    expected_pull: float  # its mean if S is right: the trace of S (I + S)⁻¹
    squares: Floats | None = None  # with a taper: each reading's d² / (1 + its entry of S)


class Prediction(NamedTuple):
    """Anomalies of the predicted readings, and their mean's innovation, in standard deviations.

    The `white` two are also freed of their correlations.
    """

    anomalies: Floats
    residual: Floats
    white: Floats
    white_residual: Floats


class Predictor:
    """For the readings of one snapshot. Its methods are collective."""

    def __init__(
        self, piece: Piece, sensors: Sensors, domain: Domain, readings: Readings, t: float
    ) -> None:
        self._piece = piece
        self._sensors, self._domain, self.readings, self._t = sensors, domain, readings, t

    def raw(self, state: Batch) -> Batch:
        """The readings of each particle, without noise."""
        C = self.readings.C
        if self.readings.coords is None:  # The C of other readings fetches its own halo.
            self._piece.fill(*state)
        return self._sensors.nonlinear(state.values, self._t) if C is None else apply(C, state)

    def __call__(self, state: Batch) -> Prediction:
        readings, (values, mean) = self.readings, self.raw(state)
        anomalies = aligned(*values.shape)
        centre(anomalies, 0, values, self._domain.count, mean, readings.scale)
        residual = (readings.values - mean) * readings.scale
        if readings.mixer is None:
            return Prediction(anomalies, residual, anomalies, residual)
        white = plain(readings.mixer @ anomalies)
        return Prediction(anomalies, residual, white, readings.mixer @ residual)

    def variances(self, anomalies: Floats) -> Floats:
        """Of each row."""
        sums = np.empty(len(anomalies))
        squares(sums, anomalies, self._domain.count, np.zeros(len(sums)))
        self._domain.comm.sum(sums)
        return sums / (self._domain.size - 1)
