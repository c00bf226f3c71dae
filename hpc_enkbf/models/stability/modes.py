"""The eigenvalues of the drift that limit a step, and how closely the data hold each mode."""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.linalg import perron_bound, row_norms
from hpc_enkbf.models.jacobian import derivative
from hpc_enkbf.models.model import Model

DENSE_LIMIT, KRYLOV_STEPS = 256, 30


class Modes(NamedTuple):
    """Complex rates, and for each the rate at which the filter forgets an error in it."""

    rates: Any
    forgetting: Floats
    sizes: Floats  # of all estimates of a rate, the rough ones too


_known: WeakKeyDictionary[Model, dict[Any, tuple[Modes, bool]]] = WeakKeyDictionary()


def modes_at(model: Model, x: Floats, t: float, steps: int | None = None) -> Modes:
    """All modes of a small model at the state `x`. Otherwise the outer ones, by Arnoldi steps."""
    whole = model.dim <= (steps or DENSE_LIMIT)
    if whole:
        basis = np.eye(model.dim)
        matrix, leak = derivative(model, np.tile(x[:, None], model.dim), t, basis), 0.0
    else:
        basis, matrix, leak = _arnoldi(model, x[:, None], t, steps or KRYLOV_STEPS)
    rates, right = np.linalg.eig(matrix)
    # A mode with noise q and sensitivity s has its errors corrected at the rate sqrt(q s).
    noise = basis.T @ (_noise_columns(model) / model.scales[:, None])
    seen = model.H @ (model.scales[:, None] * basis)
    q = np.sum(np.abs(np.linalg.pinv(right, 1e-30) @ noise) ** 2, axis=1)
    s = np.sum(right.conj() * (seen.T @ seen @ right), axis=0).real
    kept = leak * np.abs(right[-1]) <= 0.3 * np.abs(rates)
    if model.A is not None and not whole:
        kept &= np.abs(rates) <= 1.001 * perron_bound(model.A)
    return Modes(rates[kept] + 0j, np.sqrt(q * np.abs(s))[kept], np.abs(rates))


def modes_near_prior(model: Model, start: float, horizon: float) -> tuple[Modes, bool]:
    """The modes at the prior's mean and to either side of it, and whether those are all alike."""
    known, span = _known.setdefault(model, {}), (start, horizon) if model.depends_on_time else ()
    if span not in known:
        known[span] = _near_prior(model, start, horizon)
    return known[span]


def _near_prior(model: Model, start: float, horizon: float) -> tuple[Modes, bool]:
    if model.A is not None:
        return modes_at(model, model.m0, start), True
    probe = np.random.default_rng(0).standard_normal((model.dim, 1))
    aside = 1.5 * row_norms(model.P0_sqrt) * np.sign(probe[:, 0])
    points = [(model.m0, start), (model.m0 + aside, start), (model.m0 - aside, start)]
    if model.depends_on_time:
        points += [(model.m0, start + share * horizon) for share in (0.382, 0.854)]
    # A state that is known at the start may move later, so linearity is tried further out.
    far = model.m0 + model.scales * probe[:, 0], start
    first, *others = (derivative(model, x[:, None], t, probe) for x, t in [*points, far])
    if all(np.abs(other - first).max() <= 1e-5 * np.abs(first).max() for other in others):
        return modes_at(model, *points[0]), True
    found = [modes_at(model, *point) for point in points]
    return Modes(*map(np.concatenate, zip(*found, strict=True))), False


def _noise_columns(model: Model) -> Floats:
    """A factor of R1 or, if that is wide, of an estimate of it."""
    sources = model.R1_sqrt.shape[1]
    if max(sources, model.dim) <= DENSE_LIMIT:
        return model.R1_sqrt @ np.eye(sources)
    return model.R1_sqrt @ (np.random.default_rng(0).standard_normal((sources, 16)) / 4)


def _arnoldi(model: Model, x: Floats, t: float, steps: int) -> tuple[Floats, Floats, float]:
    """An orthonormal basis, the Jacobian within it, and how much of the last image is outside."""
    rows, matrix = np.zeros((steps + 1, model.dim)), np.zeros((steps + 1, steps))
    rows[0] = np.random.default_rng(0).standard_normal(model.dim)
    rows[0] /= np.linalg.norm(rows[0])
    for k in range(steps):
        image = derivative(model, x, t, rows[k][:, None])[:, 0]
        for _ in range(2):
            shares = rows[: k + 1] @ image
            matrix[: k + 1, k] += shares
            image = image - shares @ rows[: k + 1]
        matrix[k + 1, k] = np.linalg.norm(image)
        if matrix[k + 1, k] <= 1e-7 * np.abs(matrix).max():
            break
        rows[k + 1] = image / matrix[k + 1, k]
    return rows[: k + 1].T, matrix[: k + 1, : k + 1], float(matrix[k + 1, k])
