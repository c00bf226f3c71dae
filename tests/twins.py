"""Small models to try the step on, and the kernels' own noise."""

import numpy as np

from hpc_enkbf import Model, Twin
from hpc_enkbf.kernels.draw import SENSOR, SIGNAL
from hpc_enkbf.methods.bucy.equations import step
from hpc_enkbf.noise import normals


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


def numpy_step(model, settings, x, dY, dW, dV, dt, kick=None, t=0.0):
    return step(model, settings, x, (t, dt), (dY, dW, dV), kick)


def record(model, times, seed=1):
    """Mean readings between irregular times, from a simulated path."""
    twin = Twin(model, seed)
    path = np.cumsum(
        np.vstack([np.zeros(twin.dim), *(dY for _, dY in twin.pieces(0, times[-1] - times[0]))]),
        axis=0,
    )
    Y = np.array([np.interp(times - times[0], twin.dt * np.arange(len(path)), y) for y in path.T]).T
    return np.diff(Y, axis=0) / np.diff(times)[:, None]
