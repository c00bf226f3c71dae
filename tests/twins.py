"""Plain NumPy versions of what the kernels compute, and small models to try them on."""

import numpy as np
import scipy.linalg
import scipy.sparse

from hpc_enkbf.compiled.update import SENSOR, SIGNAL
from hpc_enkbf.filter.noise import normals
from hpc_enkbf.model import Model


def dense(operator):
    return np.asarray(operator @ np.eye(operator.shape[1]))


def correlated(rng, size, scale=1.0):
    factor = rng.standard_normal((size, size)) / np.sqrt(size)
    return scale * (0.5 * np.eye(size) + 0.5 * factor @ factor.T)


def random_fields(dim=6, sensors=4, seed=0):
    """A dense stable model with correlated noise, and places scattered on a line."""
    rng = np.random.default_rng(seed)
    return {
        "A": 0.5 * rng.standard_normal((dim, dim)) / np.sqrt(dim) - np.eye(dim),
        "C": rng.standard_normal((sensors, dim)) / np.sqrt(dim),
        "R1": correlated(rng, dim),
        "R2": correlated(rng, sensors, 0.5),
        "P0": correlated(rng, dim),
        "m0": rng.standard_normal(dim),
        "state_coords": np.arange(dim, dtype=float),
        "obs_coords": rng.uniform(-3, dim + 3, sensors),
    }


def random_model(dim=6, sensors=4, seed=0):
    return Model(**random_fields(dim, sensors, seed))


def increments(draw, step, model, size, dt):
    """The kernels' own dW and dV for one step."""
    at = draw._replace(step=step, span=1, particle=0)
    dW = normals(at._replace(tag=at.tag + SIGNAL), model.R1_sqrt.shape[1], size)
    dV = normals(at._replace(tag=at.tag + SENSOR), model.obs_dim, size)
    return np.sqrt(dt) * dW, np.sqrt(dt) * dV


def numpy_step(model, settings, x, dY, dW, dV, dt, P=None, present=None):
    """One step from the equations. Returns the new particles and the fresh noise in them."""
    rows = np.arange(model.obs_dim) if present is None else np.flatnonzero(present)
    whitener = np.linalg.inv(scipy.linalg.sqrtm(dense(model.R2)[np.ix_(rows, rows)]))
    H, dY, dV = whitener @ dense(model.C)[rows], (whitener @ dY[rows])[:, None], dV[rows]
    m = x.mean(axis=1, keepdims=True)
    P = np.cov(x) if P is None else P
    K, S = P @ H.T, H @ P @ H.T
    if (taper := settings.localization) is not None:
        K = K * taper.state_obs(model).toarray()[:, rows]
        if settings.scheme == "tamed":
            S = S * taper.obs_obs(model).toarray()[np.ix_(rows, rows)]
            K = K / (1 + dt * np.abs(S).sum(axis=0))
    elif settings.scheme == "tamed":
        K = K @ np.linalg.inv(np.eye(len(rows)) + dt * S)
    noise = model.R1_sqrt @ dW
    if settings.variant == "vanilla":
        innovation, noise = dY - H @ x * dt, noise - K @ dV
    else:
        innovation = dY - H @ (x + m) * dt / 2
    drift = model.tendency(x) + settings.inflation * (x - m)
    return x + drift * dt + K @ innovation + noise, noise
