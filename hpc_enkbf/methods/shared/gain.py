"""The Kalman gain of the weighted sum of the levels' tapered covariances, and the mean's move."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from hpc_enkbf.core import Floats
from hpc_enkbf.kernels.tables import Batch
from hpc_enkbf.methods.shared.covariance import Covariance
from hpc_enkbf.methods.shared.kept import spread
from hpc_enkbf.methods.shared.mixture import Mixture
from hpc_enkbf.methods.shared.prediction import Prediction
from hpc_enkbf.methods.shared.solver import Solution, solve
from hpc_enkbf.observations import Readings
from hpc_enkbf.space.transfer import Transfers


class System(NamedTuple):
    """(I + ΣS) z = d, for whitened readings. Y and S have an entry for each part of a mixture."""

    Y: list[Floats]
    S: list[Any]
    d: Floats
    variances: Floats  # each part's, of each reading

    def solved(self, number: int, factors: Floats | None = None) -> Solution:
        """At the analysis of this `number`, and with any `factors` on the parts."""
        if factors is None:
            return solve(self.S, self.d, self.variances.sum(axis=0), number)
        scaled = [one * factor for one, factor in zip(self.S, factors, strict=True)]
        return solve(scaled, self.d, factors @ self.variances, number)


class SharedGain:
    """`observe` reads the finest's states where no matrix does."""

    readings: Readings

    def __init__(
        self,
        covariances: Sequence[Covariance],
        transfers: Transfers,
        observe: Callable[[Floats, float], Floats] | None,
    ) -> None:
        self._covariances, self._transfers, self._observe = covariances, transfers, observe
        self._fixed = False

    def prepare(self, readings: Readings) -> None:
        """Take up the next readings."""
        if not (readings.fixed and self._fixed):
            self.readers = self._transfers.readers(readings.C)
        self.readings, self._fixed, self._prepared = readings, readings.fixed, set[int]()

    def predict(self, forecast: Mixture, t: float, kept: Batch | None) -> Prediction:
        """From the forecast at time `t`, or from what was `kept` at the readings' own times."""
        expected = Prediction(forecast, partial(self._read, t=t), self.readers)
        if kept:
            expected.recall(kept)
        return expected

    def system(self, forecast: Mixture, expected: Prediction) -> System:
        """That which gives the weights z on the readings."""
        readings = self.readings
        Y = [y * readings.scale[:, None] for y in expected.anomalies]
        S = [self._among(part.level, y) for part, y in zip(forecast.parts, Y, strict=True)]
        d = self._mixed((readings.values - expected.mean) * readings.scale)
        return System(Y, S, d, np.array([np.einsum("ij,ij->i", y, y) for y in Y]))

    def means(self, times: Sequence[Mixture], Y: Sequence[Floats], z: Floats) -> list[list[Floats]]:
        """The new mean on every level: of the forecast, and of any past `times` after it."""
        z, parts = self._mixed(z), zip(times[0].parts, Y, strict=True)
        blends = [self._covariances[part.level].blend(y, z) for part, y in parts]
        return [self._corrected(one, blends, one is times[0]) for one in times]

    def move_kept(self, forecast: Mixture, kept: Batch, Y: Sequence[Floats], z: Floats) -> None:
        """Correct the mean of a cycle's predictions, as if they were states at their places."""
        assert self.readings.kept is not None
        places, z = self.readings.kept.coords, self._mixed(z)
        for part, x, y in zip(forecast.parts, spread(forecast, kept), Y, strict=True):
            kept.mean[:] += self._covariances[part.level].correction_at(places, x, y, z)

    def _corrected(self, states: Mixture, blends: Sequence[Floats], present: bool) -> list[Floats]:
        """Each level finds its share on its own states.

        A fixed ensemble knows nothing of how one time bears on another.
        """
        own, mean = [m.copy() for m in states.means], states.mean.copy()
        for (level, x, factor, _), blend in zip(states.parts, blends, strict=True):
            if present or not states.fixed[level]:
                change = self._covariances[level].correction(x, blend) * factor**0.5
                own[level] += change
                mean += states.lifted(level, change)
        return self._transfers.centres(mean, own)

    def _read(self, x: Floats, t: float) -> Floats:
        if self.readings.C is not None:
            return self.readings.C @ x
        assert self._observe is not None
        return self._observe(x, t)

    def _mixed(self, values: Floats) -> Floats:
        return values if self.readings.mixer is None else self.readings.mixer @ values

    def _among(self, level: int, Y: Floats) -> Any:
        if level not in self._prepared:
            self._covariances[level].prepare(self.readings)
            self._prepared.add(level)
        S, mixer = self._covariances[level].among(Y), self.readings.mixer
        if mixer is None:
            return S
        if isinstance(S, np.ndarray):
            return np.ascontiguousarray(mixer @ (mixer @ S).T)
        return aslinearoperator(mixer) @ aslinearoperator(S) @ aslinearoperator(mixer)
