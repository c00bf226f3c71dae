"""A step on 60 points. Each point changes by one quadratic function of its neighbours."""

from functools import cache
from pathlib import Path

import numpy as np

POINTS, REACH, STEP = 60, 6, 0.025
FITTED = Path(__file__).with_name("coefficients.npy")
_NEAR = (np.arange(-REACH, REACH + 1)[:, None] + np.arange(POINTS)) % POINTS


def neighbours(x: np.ndarray) -> np.ndarray:
    """A column for each point of each member: a one, and the values around it."""
    return np.vstack([np.ones(x.size), x[_NEAR].reshape(len(_NEAR), -1)])


@cache
def _coefficients() -> np.ndarray:
    return np.load(FITTED)


def step(x: np.ndarray, t: float, dt: float) -> np.ndarray:
    """Of a batch, by `dt`, which should be the `STEP` of the fit."""
    z = neighbours(x)
    return x + dt / STEP * np.einsum("in,in->n", z, _coefficients() @ z).reshape(x.shape)
