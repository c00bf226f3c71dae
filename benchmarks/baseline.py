"""The filter step as a practised NumPy and SciPy user would write it, to time ours against.

It works in place where it can, draws with NumPy's fastest generator, and exploits each model's
structure: bands on a ring, batched products for blocks, BLAS without localization.
"""

import numpy as np
from scipy.sparse import csr_array, dia_array, eye_array

from hpc_enkbf.core.arrays import Floats
from hpc_enkbf.linalg.operators import Operator
from hpc_enkbf.methods.settings import FilterSettings
from hpc_enkbf.models.model import Model


class Gain:
    """K = P H^T without localization, as a matrix or in ensemble space."""

    def __init__(self, model: Model, settings: FilterSettings, size: int) -> None:
        self.model, self.size, self.tamed = model, size, settings.scheme == "tamed"

    def operator(self, matrix: Operator) -> Operator:
        """The quickest form of one of the model's matrices."""
        return matrix.toarray() if matrix.shape[0] <= 1000 else matrix

    def apply(self, X: Floats, Y: Floats, Z: Floats, dt: float) -> Floats:
        """K Z for anomalies X and Y = H X. Each may hold the parts D and n side by side."""
        if self.size >= len(Y):
            K = X @ Y.T
            if not self.tamed:
                return (K / (self.size - 1)) @ Z
            return np.linalg.solve((self.size - 1) * np.eye(len(Y)) + dt * Y @ Y.T, K.T).T @ Z
        if not self.tamed:
            return X @ (Y.T @ Z / (self.size - 1))
        return X @ np.linalg.solve((self.size - 1) * np.eye(Y.shape[1]) + dt * Y.T @ Y, Y.T @ Z)


class RingGain(Gain):
    """A tapered gain on a ring observed everywhere, one band at a time."""

    def __init__(self, model: Model, settings: FilterSettings, size: int) -> None:
        super().__init__(model, settings, size)
        taper = settings.localization.state_obs(model)
        reach = taper.indptr[1] // 2
        self.offsets = range(-reach, reach + 1)
        self.taper = np.array([taper[0, k % model.dim] for k in self.offsets]) / (size - 1)
        self.columns = (np.arange(model.dim)[:, None] + self.offsets) % model.dim
        self.starts = np.arange(model.dim + 1) * len(self.offsets)

    def operator(self, matrix: Operator) -> Operator:
        return matrix

    def _bands(self, X: Floats, Y: Floats) -> Floats:
        d, bands = len(X), np.empty(self.columns.shape)
        for band, offset in enumerate(self.offsets):
            k = offset % d
            np.vecdot(X[: d - k], Y[k:], out=bands[: d - k, band])
            np.vecdot(X[d - k :], Y[:k], out=bands[d - k :, band])
        return bands * self.taper

    def apply(self, X: Floats, Y: Floats, Z: Floats, dt: float) -> Floats:
        bands = self._bands(X, Y)
        if self.tamed:
            bands /= (1 + dt * np.abs(self._bands(Y, Y)).sum(axis=1))[self.columns]
        return csr_array((bands.ravel(), self.columns.ravel(), self.starts)) @ Z


class Blocks:
    """A block-diagonal matrix that acts by one batched product."""

    def __init__(self, matrix: csr_array, block: int) -> None:
        self.stack = matrix.tobsr((block, block)).data

    def __matmul__(self, x: Floats) -> Floats:
        return (self.stack @ x.reshape(*self.stack.shape[:2], -1)).reshape(x.shape)


class BlockGain(Gain):
    """A block-diagonal gain, by batched products."""

    def __init__(self, model: Model, settings: FilterSettings, size: int) -> None:
        super().__init__(model, settings, size)
        self.block = int(settings.localization.radius)

    def operator(self, matrix: Operator) -> Operator:
        return Blocks(matrix, self.block)

    def apply(self, X: Floats, Y: Floats, Z: Floats, dt: float) -> Floats:
        X, Y, stacked = (a.reshape(-1, self.block, a.shape[1]) for a in (X, Y, Z))
        K = X @ Y.mT / (self.size - 1)
        if self.tamed:
            K /= 1 + dt * np.abs(Y @ Y.mT).sum(axis=1, keepdims=True) / (self.size - 1)
        return (K @ stacked).reshape(Z.shape)


class NumpyFilter:
    """A single ensemble, or a coupled pair, on data that are all zero."""

    def __init__(self, model: Model, settings: FilterSettings, size: int, dt: float) -> None:
        taper = settings.localization
        kind = Gain if taper is None else BlockGain if taper.taper == "blocks" else RingGain
        self.gain, self.dt, self.settings = kind(model, settings, size), dt, settings
        self.rng = np.random.Generator(np.random.SFC64(0))
        identity = eye_array(model.dim, format="csr")
        self.B = {k: self.gain.operator(identity + k * dt * model.A) for k in (1, 2)}
        self.H, self.F = self._product(model.H), self._product(np.sqrt(dt) * model.R1_sqrt)
        self.x = model.m0[:, None] + self.rng.standard_normal((model.dim, size))
        self.coarse = self.x
        self.y = np.zeros((model.obs_dim, 1))

    def _product(self, matrix: csr_array) -> Operator:
        """A diagonal matrix as a column to multiply by; any other in its quickest form."""
        if matrix.nnz == len(matrix.diagonal()) and list(dia_array(matrix).offsets) == [0]:
            return matrix.diagonal()[:, None]
        return self.gain.operator(matrix)

    @staticmethod
    def _times(matrix: Operator, x: Floats, out: Floats | None = None) -> Floats:
        diagonal = isinstance(matrix, np.ndarray) and matrix.shape[1] == 1
        return np.multiply(matrix, x, out=out) if diagonal else matrix @ x

    def draw(self) -> tuple[Floats, Floats | None]:
        """R1^1/2 dW and, for the vanilla variant, dV."""
        W, V = self.rng.standard_normal(self.x.shape), None
        if self.settings.variant == "vanilla":
            V = self.rng.standard_normal((len(self.y), W.shape[1]))
            V *= np.sqrt(self.dt)
        return self._times(self.F, W, out=W), V

    def move(
        self, x: Floats, W: Floats, V: Floats | None, span: int = 1, kick: Floats | None = None
    ) -> Floats:
        """One step of `span` fine steps. With `kick`, the gain is that of the quiet coupling."""
        dt, mean = span * self.dt, x.mean(axis=1, keepdims=True)
        X = x - mean
        Y = self._times(self.H, X)
        Z = Y * (-dt if V is not None else -dt / 2)
        Z += self.y - dt * self._times(self.H, mean)
        if V is not None:
            Z -= V
        if kick is not None:
            kick = kick - kick.mean(axis=1, keepdims=True)
            X = np.hstack([X - kick, kick])
            Y = self._times(self.H, X)
        self._anomalies = X, Y
        out = self.B[span] @ x
        out += W
        out += self.gain.apply(X, Y, Z, dt)
        return out

    def step(self) -> None:
        """Advance the single ensemble."""
        self.x = self.move(self.x, *self.draw())

    def pair(self) -> None:
        """Advance a coupled pair by one coarse step."""
        (W1, V1), (W2, V2), kick = self.draw(), self.draw(), None
        self.x = self.move(self.x, W1, V1)
        if self.settings.coupling == "quiet":
            kick = W1 if V1 is None else W1 - self.gain.apply(*self._anomalies, V1, self.dt)
        self.x = self.move(self.x, W2, V2, kick=kick)
        W1 += W2
        if V1 is not None:
            V1 += V2
        self.coarse = self.move(self.coarse, W1, V1, span=2)
