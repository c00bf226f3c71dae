"""Which treatment the parameters of a run or of an analysis get, and what to warn of."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hpc_enkbf.core import InputError, Ints
from hpc_enkbf.methods.parameters.regression import fewest_members, unplaced
from hpc_enkbf.methods.settings import FilterSettings
from hpc_enkbf.models import Model
from hpc_enkbf.space import Space


def parameters_of(space: Space | None, settings: FilterSettings) -> Ints:
    """The states that are treated apart."""
    return unplaced(None if settings.taper is None or settings.parameters == "plain" else space)


def treatment(model: Model, settings: FilterSettings, t: float, dt: float, obstacle: str) -> str:
    """That of a run. It stays "auto" where there is nothing to treat, or an `obstacle`."""
    numbers, asked = unplaced(model.space), settings.parameters
    if obstacle and asked in ("tracked", "regressed"):
        raise InputError(f'parameters = "{asked}" cannot be had with {obstacle}. Remove that.')
    if obstacle:
        return asked
    if settings.localization is None or not len(numbers):
        return "auto"
    if asked in ("regressed", "plain"):
        return asked
    if not _driven(model, numbers, t, dt):
        return "tracked"
    if asked == "tracked":
        raise InputError(
            'parameters is "tracked", but a state with no position depends on states that have '
            'one, or shares their noise. Use "regressed".'
        )
    return "regressed"


def _driven(model: Model, numbers: Ints, t: float, dt: float) -> bool:
    """Whether the other states move these, in a step from `t`, or share their noise."""
    rng, F = np.random.default_rng(0), model.R1_sqrt
    x = model.m0[:, None] + 0.1 * model.scales[:, None] * rng.standard_normal((model.dim, 4))
    x[numbers] = x[numbers, :1]
    with np.errstate(all="ignore"):
        moved = (model.tendency(x, t) if model.step is None else model.stepped(x, t, dt))[numbers]
    if not np.allclose(moved, moved[:, :1], rtol=1e-12, atol=0, equal_nan=True):
        return True
    if isinstance(F, LinearOperator):
        return bool((F @ rng.standard_normal((F.shape[1], 1)))[numbers].any())
    weights = np.zeros(model.dim)
    weights[numbers] = rng.uniform(1, 2, len(numbers)) / model.scales[numbers]
    return bool((abs(np.delete(F @ (F.T @ weights) / model.scales, numbers)) > 1e-9).any())


def parameter_warnings(
    space: Space | None, settings: FilterSettings, size: int, obstacle: str = ""
) -> list[str]:
    """For ensembles of `size` or more. An `obstacle` is what rules out treating them apart."""
    if not (count := len(parameters_of(space, settings))):
        return []
    which = "1 state has" if count == 1 else f"{count:,} states have"
    risk = "so the spread there may be far too small under the taper"
    accept = 'or set parameters = "plain" to accept that.'
    if obstacle:
        return [
            f"{which} no position, and such parameters cannot be treated apart with {obstacle}, "
            f"{risk}. Use one ensemble of one model on snapshots or points, {accept}"
        ]
    if size < (fewest := fewest_members(count)):
        return [
            f"{which} no position, and an ensemble of {size} is too small to treat such "
            f"parameters apart, {risk}. Use {fewest} or more members, give positions, {accept}"
        ]
    return []
