"""The step in plain NumPy, with dense matrices. Every fast path is tested against it.

The glossary has the notation. `dY` is the raw increment, with NaN where a sensor is missing.
"""

import numpy as np
from scipy.linalg import sqrtm

from hpc_enkbf.core import Flags, Floats
from hpc_enkbf.methods.settings import FilterSettings
from hpc_enkbf.methods.variants import VARIANTS
from hpc_enkbf.models import Model
from hpc_enkbf.models.integrators import Euler, integrator_for


def step(
    model: Model,
    settings: FilterSettings,
    x: Floats,
    span: tuple[float, float],
    increments: tuple[Floats, Floats, Floats],
    kick: Floats | None = None,
) -> tuple[Floats, Floats]:
    """The particles one step later, and the fresh noise in them.

    Given the last step's noise as `kick`, covariances are those of it and of the rest, added up.
    """
    (t, dt), (dY, dW, dV), variant = span, increments, VARIANTS[settings.variant]
    seen, m, dim = ~np.isnan(dY), x.mean(axis=1, keepdims=True), model.dim
    y, R2 = model.predict(x)[seen], model.R2.toarray()[np.ix_(seen, seen)]
    mean, both = y.mean(axis=1, keepdims=True), np.vstack([x, y])
    joint = np.cov(both)
    if kick is not None:
        odd = np.vstack([kick, (y - model.predict(x - 2 * kick)[seen]) / 2])
        joint = np.cov(both - odd) + np.cov(odd)
    P, F = joint[:dim, :dim], model.R1_sqrt @ np.eye(len(dW))
    K = _gain(model, settings, joint[:dim, dim:], joint[dim:, dim:], R2, seen, dt)

    change = K @ (dY[seen, None] - (mean + variant.slope * (y - mean)) * dt)
    change += settings.inflation * (x - m) * dt
    noise = F @ dW - variant.perturbed * K @ sqrtm(R2) @ dV[seen]
    if variant.transported:  # To first order in dt, this is R1 P⁻¹ (x - m) dt / 2.
        change += sqrtm(np.eye(len(P)) + dt * F @ F.T @ np.linalg.inv(P)).real @ (x - m) - (x - m)
        noise = 0 * x

    flow = integrator_for(model, settings.integrator)
    if isinstance(flow, Euler):
        return flow.advance(x, t, dt) + change + noise, noise
    if not flow.takes_noise:
        return flow.advance(x + change, t, dt) + noise, noise
    new, mirrored = (flow.advance(x + change + sign * noise, t, dt) for sign in (1, -1))
    return new, (new - mirrored) / 2


def _gain(
    model: Model,
    settings: FilterSettings,
    cross: Floats,
    S: Floats,
    R2: Floats,
    seen: Flags,
    dt: float,
) -> Floats:
    """ρ∘(P Cᵀ) (R2 + dt S)⁻¹, where S is C P Cᵀ or, with a taper, a bound on it."""
    if (taper := settings.taper) is not None:
        cross = cross * taper.state_obs(model).toarray()[:, seen]
        S = S * taper.obs_obs(model).toarray()[np.ix_(seen, seen)]
        unit = np.diag(np.sqrt(np.diag(R2))) if taper.splits_noise(model) else sqrtm(R2)
        scaled = np.linalg.solve(unit, np.linalg.solve(unit, S).T)
        S = unit @ np.diag(np.abs(scaled).sum(axis=0)) @ unit
    return cross @ np.linalg.inv(R2 + (settings.scheme == "tamed") * dt * S)
