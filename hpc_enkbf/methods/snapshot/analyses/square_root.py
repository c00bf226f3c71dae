"""The analysis without a taper: the exact Kalman update of the ensemble's mean and covariance.

The deterministic variant takes the symmetric square root. With S = H P Hᵀ, that moves each anomaly
by -P Hᵀ (I + S + (I + S)^½)⁻¹ H (x - m). The vanilla variant perturbs the readings.
"""

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.kernels.draw import Draw
from hpc_enkbf.kernels.tables import Batch
from hpc_enkbf.methods.bucy.gains.base import GainInput
from hpc_enkbf.methods.bucy.gains.ensemble_space import EnsembleGain
from hpc_enkbf.methods.ensemble import Ensemble
from hpc_enkbf.methods.snapshot.analyses.base import Analysis, AnalysisInput
from hpc_enkbf.methods.snapshot.operator import Prediction
from hpc_enkbf.methods.snapshot.statistics import InnovationStatistics
from hpc_enkbf.methods.snapshot.workload import Workload
from hpc_enkbf.noise import aligned, normals


def in_ensemble_space(dim: int, readings: int, size: int) -> bool:
    """Whether N x N matrices take fewer operations than d x d_y ones."""
    return size**2 * (dim + readings + 5 * size) < readings * (
        2 * dim * size + readings * (size + 5 * readings)
    )


class Spectrum:
    """Functions of S, or of the N x N matrix with the same eigenvalues."""

    def __init__(self, matrix: Floats) -> None:
        values, self.vectors = np.linalg.eigh(matrix)
        self.values = np.maximum(values, 0)
        self.gain = 1 / (1 + self.values)
        self.root_gain = 1 / (1 + self.values + np.sqrt(1 + self.values))

    def times(self, factors: Floats, right: Floats) -> Floats:
        return (self.vectors * factors) @ (self.vectors.T @ right)

    def fit(self, misfit: float, pulls: Floats) -> InnovationStatistics:
        """`pulls` are the innovation's squares along each vector, times the eigenvalue."""
        log_det, expected = np.log1p(self.values).sum(), self.values @ self.gain
        return InnovationStatistics(
            misfit, float(log_det), float(pulls @ self.gain**2), float(expected)
        )

    def statistics(self, innovation: Floats) -> InnovationStatistics:
        """Those of a whitened innovation, if this is the spectrum of S itself."""
        squares = (self.vectors.T @ innovation) ** 2
        return self.fit(float(squares @ self.gain), squares * self.values)


class _InEnsembleSpace(EnsembleGain):
    """Keeps the `fit` of its last correction."""

    centred = False

    def _solve(
        self, step: GainInput, Ytd: Floats, YtY: Floats, ZtY: Floats, split: bool
    ) -> list[Floats]:
        divisor = self._size - 1
        spectrum = Spectrum(YtY / divisor)
        pulls = (spectrum.vectors.T @ Ytd) ** 2 / divisor
        self.fit = spectrum.fit(float(step.residual @ step.residual - pulls @ spectrum.gain), pulls)
        if step.noise is not None:
            if self.centred:
                slabs = zip(self._states.columns, self._states.particles, strict=False)
                ZtY = (
                    ZtY - sum(ZtY[at : at + len(own)].sum(axis=0) for at, own in slabs) / self._size
                )
            return [spectrum.times(spectrum.gain, Ytd[:, None] - YtY + ZtY.T) / divisor]
        mean = spectrum.times(spectrum.gain, Ytd[:, None])
        return [(mean - spectrum.times(spectrum.root_gain, YtY)) / divisor]


class SquareRoot(Analysis):
    """In the space of the readings or in that of the particles, whichever is smaller."""

    smooths = keeps = True

    @staticmethod
    def form(work: Workload, size: int) -> str:
        return "ensemble space" if in_ensemble_space(work.dim, work.readings, size) else "dense"

    def update(self, ensemble: Ensemble, given: AnalysisInput) -> InnovationStatistics:
        state, members, noise = ensemble.state, ensemble.members, given.noise
        self._members, self._centred = members, bool(self.settings.centred)
        seen = given.predict(given.predict.source(ensemble))
        if not np.isfinite(seen.white_residual).all():
            raise np.linalg.LinAlgError
        small = in_ensemble_space(len(state.mean), len(seen.white), members.size)
        for x in filter(None, [ensemble.kept, *ensemble.past, state]):
            self._change = aligned(*x.values.shape)
            fit = (self._by_particles if small else self._by_readings)(x, seen, noise)
            x.values[:, : members.count] += self._change[:, : members.count]
            members.average(x)
        return fit

    def _by_particles(
        self, state: Batch, seen: Prediction, noise: Draw | None
    ) -> InnovationStatistics:
        gain = _InEnsembleSpace(len(state.mean), len(seen.white), self._members)
        ones = np.ones(len(seen.white))
        observed, unused = [Batch(seen.white, 0 * ones)], np.empty(0)
        step = GainInput(
            [state], observed, ones, seen.white_residual, 1, 1, noise, 1.0, unused, ones, None
        )
        gain.centred = self._centred
        gain.correct(step, self._change, None)
        return gain.fit

    def _by_readings(
        self, state: Batch, seen: Prediction, noise: Draw | None
    ) -> InnovationStatistics:
        members, Y, d = self._members, seen.white, seen.white_residual
        np.subtract(state.values, state.mean[:, None], out=self._change)
        cross, spectrum = members.covariance(self._change, Y), Spectrum(members.covariance(Y, Y))
        if noise is None:
            z = spectrum.times(spectrum.gain, d[:, None]) - spectrum.times(spectrum.root_gain, Y)
        else:
            errors = normals(noise, *Y.shape)
            if self._centred:
                members.average((errors[:, : members.count], mean := np.empty(len(Y))))
                errors -= mean[:, None]
            z = spectrum.times(spectrum.gain, d[:, None] - Y - errors)
        np.matmul(cross, z, out=self._change)
        return spectrum.statistics(d)
