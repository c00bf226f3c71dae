"""What an ensemble expects a snapshot to read."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.kernels.rows import centre, squares
from hpc_enkbf.kernels.tables import Batch
from hpc_enkbf.methods.bucy.sensors import plain
from hpc_enkbf.methods.ensemble import Ensemble
from hpc_enkbf.observations import Readings
from hpc_enkbf.parallel import Members
from hpc_enkbf.parallel.threads import by_rows


class Prediction(NamedTuple):
    """Anomalies of the predicted readings, and their mean's innovation, in standard deviations.

    The `white` two are also freed of their correlations.
    """

    anomalies: Floats
    residual: Floats
    white: Floats
    white_residual: Floats


class ObservationOperator:
    """For the readings of one snapshot. Its methods are collective."""

    def __init__(
        self, readings: Readings, members: Members, read: Callable[[Batch], Batch]
    ) -> None:
        self.readings, self._members = readings, members
        self.raw = read
        """The readings of each particle, without noise, in a new array."""

    def source(self, ensemble: Ensemble) -> Batch:
        """What it is applied to: the states, or the predictions kept from earlier times."""
        kept = self.readings.kept
        return ensemble.kept if kept and kept.rows and ensemble.kept else ensemble.state

    def of(self, ensemble: Ensemble) -> Batch:
        """`raw` of that."""
        return self.raw(self.source(ensemble))

    def __call__(self, state: Batch) -> Prediction:
        readings, (anomalies, mean) = self.readings, self.raw(state)

        def whiten(rows: slice) -> None:
            own = anomalies[rows]
            centre(own, 0, own, self._members.count, mean[rows], readings.scale[rows])

        by_rows(whiten, anomalies)
        residual = (readings.values - mean) * readings.scale
        if readings.mixer is None:
            return Prediction(anomalies, residual, anomalies, residual)
        white = plain(readings.mixer @ anomalies)
        return Prediction(anomalies, residual, white, readings.mixer @ residual)

    def variances(self, anomalies: Floats) -> Floats:
        """Of each row."""
        (sums, zeros), count = np.zeros((2, len(anomalies))), self._members.count
        by_rows(lambda rows: squares(sums[rows], anomalies[rows], count, zeros[rows]), anomalies)
        self._members.comm.sum(sums)
        return sums / (self._members.size - 1)
