"""What the levels of a hierarchy expect the readings to be."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.kernels.tables import Batch
from hpc_enkbf.methods.shared.kept import spread
from hpc_enkbf.methods.shared.mixture import Mixture


class Prediction:
    """`read` takes a batch of the finest states. A level may have a matrix in `readers` instead."""

    def __init__(
        self, mixture: Mixture, read: Callable[[Floats], Floats], readers: Sequence[Any]
    ) -> None:
        self._mixture, self._read, self._readers = mixture, read, readers
        self._at_mean = read(mixture.mean[:, None])
        self.mean, self.variance = self._at_mean[:, 0].copy(), np.zeros(len(self._at_mean))
        self.anomalies: list[Floats] = []
        """For each part of the mixture, the Y of which Y Yᵀ is its share of their covariance."""
        for level, x, factor, detail in mixture.parts:
            y = self.departures(level, x)
            if level == len(readers) - 1 and not detail:  # This matters for a nonlinear sensor.
                self.mean += y.mean(axis=1)
            self.anomalies.append(y := (y - y.mean(axis=1, keepdims=True)) * factor**0.5)
            self.variance += np.einsum("ij,ij->i", y, y)

    def departures(self, level: int, x: Floats) -> Floats:
        """Those of the readings, for these departures from a level's mean."""
        if (C := self._readers[level]) is not None:
            return C @ x
        lifted = self._mixture.lifted(level, x)
        return self._read(self._mixture.mean[:, None] + lifted) - self._at_mean

    def recall(self, kept: Batch) -> None:
        """Expect what the levels predicted at the readings' own times."""
        self.mean, self.anomalies = kept.mean.copy(), spread(self._mixture, kept)
        self.variance = np.sum([np.einsum("ij,ij->i", y, y) for y in self.anomalies], axis=0)

    def average_since(self, earlier: Floats) -> None:
        """Expect the mean over the time since the finest level's mean was `earlier`."""
        self.mean += (self._read(earlier[:, None]) - self._at_mean)[:, 0] / 2
