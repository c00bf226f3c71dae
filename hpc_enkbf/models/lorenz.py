"""Lorenz's models of 1996, at any size, and of 1963."""

from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import eye_array

from hpc_enkbf.core import Floats
from hpc_enkbf.kernels.lorenz import ring_tendency
from hpc_enkbf.models.builtin import require_integer, require_number
from hpc_enkbf.models.functions import read_only
from hpc_enkbf.models.model import Model


def lorenz96(
    dim: int = 40,
    forcing: float = 8.0,
    signal_variance: float = 0.1,
    obs_variance: float = 0.05,
    initial_variance: float = 1.0,
    observe_every: int = 1,
) -> Model:
    """dx[i]/dt = (x[i+1] - x[i-2]) x[i-1] - x[i] + forcing on a ring, starting near x = forcing.

    Args:
        dim, forcing: The number of states, at least 4, and that constant; by default 40 and 8.
        signal_variance, obs_variance, initial_variance: R1, R2 and P0; by default 0.1, 0.05 and 1.
        observe_every: The spacing of the sensors, by default 1.
    """
    require_integer("dim", dim, 4)
    require_integer("observe_every", observe_every, 1)
    require_number("forcing", forcing)
    places = np.arange(dim)
    return Model(
        drift=partial(_tendency, forcing=forcing),
        C=eye_array(dim, format="csr")[places[::observe_every]],
        R1=signal_variance,
        R2=obs_variance,
        m0=forcing,
        P0=initial_variance,
        state_coords=places,
        obs_coords=places[::observe_every],
        period=[dim],
    )


def lorenz63(
    signal_variance: float = 0.0, obs_variance: float = 2.0, initial_variance: float = 2.0
) -> Model:
    """The convection model with its usual parameters, fully observed, from near its attractor.

    Args:
        signal_variance, obs_variance, initial_variance: R1, R2 and P0; by default 0, 2 and 2.
    """
    variances: dict[str, Any] = {"R1": signal_variance, "R2": obs_variance, "P0": initial_variance}
    return Model(drift=_convection, C=1.0, m0=[1.509, -1.531, 25.46], **variances)


def _convection(state: Floats) -> Floats:
    x, y, z = state
    return np.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])


def _tendency(x: Floats, forcing: float) -> Floats:
    batch = read_only(np.ascontiguousarray(x, np.float64).reshape(len(x), -1))
    ring_tendency(out := np.empty(batch.shape), batch, float(forcing))
    return out.reshape(x.shape)
