"""The analysis of a snapshot in plain NumPy. The fast paths are tested against it."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import sqrtm

from hpc_enkbf.core import Floats


def kalman(x: Floats, C: Floats, R: Floats, y: Floats, errors: Floats | None) -> Floats:
    """Without a taper. The vanilla variant adds `errors`, of covariance R, to the readings y."""
    m, P = x.mean(axis=1, keepdims=True), np.cov(x)
    K = P @ C.T @ np.linalg.inv(C @ P @ C.T + R)
    if errors is not None:
        return x + K @ (y[:, None] + errors - C @ x)
    return m + K @ (y[:, None] - C @ m) + sqrtm(np.eye(len(P)) - K @ C).real @ (x - m)


def flow(
    x: Floats, C: Floats, R: Floats, y: Floats, errors: Floats | None, taper: Floats
) -> Floats:
    """With a taper on P Cᵀ. If that is all ones, this is `kalman`."""

    def rates(s: float, flat: Floats) -> Floats:
        guide, perturbed = flat.reshape(2, *x.shape)
        K = (taper * (np.cov(guide) @ C.T)) @ np.linalg.inv(R)
        middle = (guide + guide.mean(axis=1, keepdims=True)) / 2
        noisy = y[:, None] + (0 if errors is None else errors)
        return np.ravel([K @ (y[:, None] - C @ middle), K @ (noisy - C @ perturbed)])

    end = solve_ivp(rates, (0, 1), np.ravel([x, x]), "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
    return end.reshape(2, *x.shape)[int(errors is not None)]


def letkf(x: Floats, Y: Floats, variance: Floats, y: Floats, taper: Floats) -> Floats:
    """With a transform for each state. The members would read Y, and `taper` is (d, readings)."""
    size, m, new = x.shape[1], x.mean(axis=1), np.empty_like(x)
    anomalies, innovations = Y - Y.mean(axis=1, keepdims=True), y - Y.mean(axis=1)
    for i, weights in enumerate(taper / variance):
        values, V = np.linalg.eigh((size - 1) * np.eye(size) + anomalies.T * weights @ anomalies)
        w = V / values @ V.T @ anomalies.T @ (weights * innovations)
        W = V * np.sqrt((size - 1) / values) @ V.T
        new[i] = m[i] + (x[i] - m[i]) @ (W + w[:, None])
    return new
