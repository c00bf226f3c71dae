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
    flaw = _flaw_of_step(model, numbers, t, dt) or _flaw_of_noise(model, numbers)
    if flaw and asked == "tracked":
        raise InputError(f'parameters is "tracked", but {flaw}. Use "regressed".')
    return "regressed" if flaw or (asked == "auto" and _bounded(model, numbers)) else "tracked"


def _bounded(model: Model, numbers: Ints) -> bool:
    """Whether other states have bounds. These bring chance that no second forecast shows."""
    if (bounds := model.bounds) is None:
        return False
    return bool(np.delete(np.isfinite(bounds.low) | np.isfinite(bounds.high), numbers).any())


def _flaw_of_step(model: Model, numbers: Ints, t: float, dt: float) -> str:
    """Why a second forecast cannot tell chance from the parameters' effect, if it cannot."""
    rng = np.random.default_rng(0)
    x = model.m0[:, None] + 0.1 * model.scales[:, None] * rng.standard_normal((model.dim, 4))
    x[numbers] = x[numbers, :1]
    with np.errstate(all="ignore"):
        moved = (model.stepped(x, t, dt) if model.step else model.tendency(x, t))[numbers]
    if not np.allclose(moved, moved[:, :1], rtol=1e-12, atol=0, equal_nan=True):
        return "a state with no position depends on states that have one"
    return ""


def _flaw_of_noise(model: Model, numbers: Ints) -> str:
    rng, F, weights = np.random.default_rng(0), model.R1_sqrt, np.zeros(model.dim)
    if isinstance(F, LinearOperator):  # It may have no transpose, so any noise of theirs counts.
        shared = (F @ rng.standard_normal((F.shape[1], 1)))[numbers]
    else:
        weights[numbers] = rng.uniform(1, 2, len(numbers)) / model.scales[numbers]
        shared = abs(np.delete(F @ (F.T @ weights) / model.scales, numbers)) > 1e-9
    return "R1 links a state with no position to others" if shared.any() else ""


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
