"""What a model, or each level of a hierarchy, does to fixed states."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hpc_enkbf.core import Floats
from hpc_enkbf.estimators import Plan
from hpc_enkbf.estimators.hierarchy.problem import HierarchyProblem
from hpc_enkbf.linalg import row_norms
from hpc_enkbf.models import Model
from hpc_enkbf.models.hierarchy import FixedEnsemble
from hpc_enkbf.run.spec import RunSpec
from hpc_enkbf.space import Bounds

_PIECE = 2**16


def probe(rows: int, first: int = 1) -> Floats:
    """Two fixed columns of this length."""
    angles = np.arange(first, first + rows)[:, None] * np.array([1.0, 2.0**0.5])
    return np.cos(angles, out=angles)


def fingerprint(image: Floats) -> list[float]:
    """Its size, and two projections."""
    entries, sums = np.ravel(image), np.zeros(3)
    for top in range(0, len(entries), _PIECE):
        v = np.nan_to_num(entries[top : top + _PIECE])
        sums += v @ v, *(v @ probe(len(v), top + 2))
    return [float(np.sqrt(sums[0])), *sums[1:].tolist()]


def bounds_image(bounds: Bounds) -> Floats:
    """Which limits there are, and their values."""
    finite = np.isfinite(limits := np.array(bounds))
    return np.vstack([finite, np.where(finite, limits, 0.0)])


def near_prior(model: Model) -> Floats:
    """Two fixed states, about one standard deviation from its mean."""
    return model.m0[:, None] + row_norms(model.P0_sqrt)[:, None] * probe(model.dim)


def dynamics(model: Model, x: Floats, t: float, dt: float) -> Floats:
    """The drift, or the step, at these states."""
    with np.errstate(all="ignore"):
        return model.tendency(x, t) if model.step is None else model.stepped(x, t, dt)


def probed_steps(spec: RunSpec) -> list[float]:
    """The step with which each model is tried, the finest last."""
    problem = spec.problem
    dt = problem.dt(spec.levels.first if isinstance(spec.levels, Plan) else 8)
    return (
        [own or 0.0 for own in problem.hierarchy.longest_steps(dt)] if problem.hierarchy else [dt]
    )


def _levels(spec: RunSpec) -> list[tuple[Any, Floats, float]]:
    """Each model, with states near the finest's prior and its step."""
    problem = spec.problem
    models: list[Any] = [problem.model]
    states = [near_prior(problem.model)]
    if isinstance(problem, HierarchyProblem):
        models = problem.models
        for transfer in reversed(problem.hierarchy.transfers):
            states.insert(0, transfer.restrict(states[0]))
    return list(zip(models, states, probed_steps(spec), strict=True))


def level_images(spec: RunSpec) -> Iterator[tuple[str, Floats]]:
    """What tells apart the coarser levels of a hierarchy, and their transfers."""
    if (hierarchy := spec.problem.hierarchy) is None:
        return
    for k, (model, x, dt) in enumerate(_levels(spec)[:-1]):
        transfer, space = hierarchy.transfers[k], hierarchy.spaces[k]
        yield f"restrict[{k}]", x
        yield f"prolong[{k}]", transfer.prolong(x + 1e-3 * probe(len(x)))
        if space is not None:
            yield f"positions on level {k}", space.coords
            if space.period is not None:
                yield f"period on level {k}", np.nan_to_num(space.period, posinf=0.0)
        if isinstance(model, FixedEnsemble):
            yield f"fixed states on level {k}", model.states
            continue
        if model.bounds:
            yield f"bounds on level {k}", bounds_image(model.bounds)
        # A linear model may have states that the finest does not reach.
        x = x if model.A is None else probe(model.dim)
        yield f"dynamics on level {k}", dynamics(model, x, spec.outputs.start, dt)
        yield f"R1 on level {k}", _covariance_image(model.R1_sqrt)
        if not (reached := transfer.restrict.reached).all():
            prior = np.column_stack([model.m0, _covariance_image(model.P0_sqrt)])
            yield f"prior on level {k}", prior[~reached]


def _covariance_image(root: Any) -> Floats:
    opaque = isinstance(root, LinearOperator)
    return root @ (probe(root.shape[1]) if opaque else root.T @ probe(root.shape[0]))


class InputProbe:
    """Fingerprints dynamics that change in time, over the part of the run that is done."""

    def __init__(self, spec: RunSpec) -> None:
        self._spec, self._start = spec, spec.outputs.start
        problem = spec.problem
        models = problem.hierarchy.models if problem.hierarchy else [problem.model]
        self._changing = [k for k, m in enumerate(models) if getattr(m, "depends_on_time", False)]

    def until(self, offset: float) -> list[float] | None:
        """A function is tried at a few times. Of a table, every row that was used counts."""
        if not self._changing or offset == 0:
            return None
        levels, parts = _levels(self._spec), []
        for model, x, dt in (levels[k] for k in self._changing):
            times = (self._start + share * offset for share in (0.382, 0.854))
            parts += [dynamics(model, x, t, dt).ravel() for t in times]
            if (b := model.b) is not None and b.times is not None:
                rows = int(np.searchsorted(b.times, self._start + offset * (1 - 1e-9))) + 1
                parts.append((probe(len(b.values))[:rows].T @ b.values[:rows]).ravel())
        return fingerprint(np.concatenate(parts))
