"""Lorenz's models of 1996 and 2005, at any size, and of 1963."""

from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import eye_array

from hpc_enkbf.core import Floats, InputError
from hpc_enkbf.kernels.lorenz import ring_tendency, smooth_ring_tendency
from hpc_enkbf.models.builtin import require_integer, require_number
from hpc_enkbf.models.functions import read_only
from hpc_enkbf.models.model import Model
from hpc_enkbf.space import Space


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


def lorenz2005(
    dim: int = 960,
    forcing: float = 15.0,
    sensors: int = 40,
    signal_variance: float = 0.0,
    obs_variance: float = 4.0,
) -> Model:
    """Model II of Lorenz (2005): smooth waves on a ring of length 1, alike at any resolution.

    Its products are of running means over a 30th of the ring, so that with 30 points it is the
    model of 1996. The prior is a sum of long waves, of about the climate's mean and spread.

    Args:
        dim, forcing: The number of points, a multiple of 30, and F; by default 960 and 15.
        sensors: How many there are, evenly spaced; by default 40.
        signal_variance, obs_variance: R1 and R2; by default 0 and 4.
    """
    require_integer("dim", dim, 30)
    require_integer("sensors", sensors, 1)
    require_number("forcing", forcing)
    if dim % 30:
        raise InputError(f"dim is {dim}; expected a multiple of 30, such as {dim - dim % 30}.")
    space, places = Space(np.arange(dim) / dim, period=1.0), np.arange(sensors)[:, None] / sensors
    phases = 2 * np.pi * space.coords * np.arange(1, 13)
    return Model(
        drift=partial(_smooth_tendency, forcing=forcing),
        C=space.interpolator(places),
        R1=signal_variance,
        R2=obs_variance,
        m0=2.5,
        P0_sqrt=1.5 * np.hstack([np.cos(phases), np.sin(phases)]),
        space=space,
        obs_coords=places,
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


def _smooth_tendency(x: Floats, forcing: float) -> Floats:
    batch = read_only(np.ascontiguousarray(x, np.float64).reshape(len(x), -1))
    out, work = np.empty(batch.shape), np.empty((2, *batch.shape))
    smooth_ring_tendency(out, batch, work, len(x) // 30, float(forcing))
    return out.reshape(x.shape)
