"""Warnings about a problem and plan that can run, but probably not as meant."""

import math
from contextlib import suppress

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hpc_enkbf.core import StepFailure
from hpc_enkbf.estimators.plan import Plan
from hpc_enkbf.estimators.problem import Problem
from hpc_enkbf.linalg import row_norms
from hpc_enkbf.methods.parameters.choice import parameter_warnings
from hpc_enkbf.models import optional_time, reach_warnings
from hpc_enkbf.models.integrators import INTEGRATORS
from hpc_enkbf.observations import Instants

_DRAWS = 24
_CYCLE_STEPS = 4


def warnings_for(problem: Problem, plan: Plan, idle: int) -> list[str]:
    """Each as a sentence or two, with the fix. `idle` counts the ranks that have no work."""
    model, taper, found = problem.model, problem.settings.taper, []
    fewest = min(plan.particles)
    if taper is None and 4 * fewest < model.dim and 4 * fewest < (rank := _rank(problem, plan)):
        found.append(
            f"N = {fewest} particles is far below the {min(rank, model.dim):.0f} or so directions "
            f"in which the d = {model.dim} states vary and there is no localization, so the "
            "estimate may be no better than ignoring the data. Add [filter.localization], or use "
            "more particles."
        )
    found += _about_steps(problem, plan)
    found += parameter_warnings(model.space, problem.settings, fewest, problem.parameter_obstacle)
    if name := model.drift is not None and optional_time(model.drift):
        found.append(
            f"the drift's second parameter, {name}, has a default, so it keeps that value. Remove "
            "the default if the filter should pass the time."
        )
    samples = math.inf if model.initial is None else model.initial.shape[1]
    if max(plan.particles) > samples and not row_norms(model.R1_sqrt).any():
        found.append(
            f"{max(plan.particles)} particles start from only {samples} initial samples, and R1 is "
            "zero, so the copies never part. Use fewer particles, or more samples."
        )
    if not isinstance(model.C, LinearOperator) and (blind := np.sum(abs(model.C).sum(axis=1) == 0)):
        found.append(
            f"{blind} of the {model.obs_dim} rows of C are zero, so those sensors see nothing. A "
            "flat list is read as a diagonal; write one sensor as a row, such as [[1, 0, 0]]."
        )
    if taper is not None and model.obs_coords is not None:
        found += reach_warnings(taper, model, model.C, model.obs_coords, "sensors")
    if idle:
        other = ", or a localization, with which ranks share the states too" * (taper is None)
        found.append(
            f"{idle} of the ranks will be idle, because a rank takes at least 8 particles of a "
            f"term. Use fewer ranks, or more particles or replicas{other}."
        )
    return found


def remedy(problem: Problem, plan: Plan) -> str:
    """The level, and any other integrator, with which the plan's steps have no flaw."""
    judge, name, steps = problem.stability, problem.integrator, problem.steps(plan)
    fits = [f'"{other}"' for other in INTEGRATORS if not judge.flaw(other, *steps)]
    shortest = steps[0] / 2 ** judge.halvings(name, *steps)
    level = math.ceil(math.log2(problem.unit / shortest) - 1e-9)
    other = f", or set filter.integrator = {' or '.join(fits)}" if fits else ""
    return f"To avoid that, raise levels.first to {level}{other}."


def cycle_note(problem: Problem, plan: Plan, data: object) -> list[str]:
    """If these `data` have cycles in which the forecast is interpolated over long steps."""
    if not (isinstance(data, Instants) and data.crowded):
        return []
    if (
        level := math.ceil(math.log2(_CYCLE_STEPS * problem.unit / data.cycle) - 1e-9)
    ) <= plan.first:
        return []
    return [
        f"a cycle of {data.cycle:g} has readings at many times, and the forecast of each is linear "
        f"in time within steps of {min(problem.dt(plan.first), data.cycle):g}, on every level. "
        f"Unless the model changes little in that time, raise levels.first to {level} or more."
    ]


def integrator_note(problem: Problem, plan: Plan) -> list[str]:
    """Why "auto" left Euler's step for the problem's integrator, if it did."""
    if problem.integrator in ("euler", "step", "exact", "auto"):
        return []
    flaw = problem.stability.flaw("euler", *problem.steps(plan))
    because = f", because {flaw.describe('euler')}" if flaw else ""
    if problem.method.free_running and problem.integrator == "rk4" and not flaw:
        return []  # That is the usual choice between snapshots.
    fix = "Set filter.integrator to confirm that."
    return [f'the integrator is "{problem.integrator}"{because}. {fix}']


def _about_steps(problem: Problem, plan: Plan) -> list[str]:
    if problem.model.step is not None:
        return []
    flaw = problem.stability.flaw(problem.integrator, *problem.steps(plan))
    return [f"{flaw.describe(problem.integrator)}. {remedy(problem, plan)}"] if flaw else []


def _rank(problem: Problem, plan: Plan) -> float:
    """(tr P)² / tr(P²) for the correlations of the prior, or of the noise if that is more."""
    model, ranks = problem.model, [0.0]
    for factor in model.P0_sqrt, model.R1_sqrt:
        draws = factor @ np.random.default_rng(0).standard_normal((factor.shape[1], _DRAWS))
        sizes = row_norms(factor)[:, None]
        if problem.integrator == "implicit" and model.A is not None:  # Rough parts die at once.
            flow, t = problem.method.forecaster.integrator, problem.source.start
            dt = problem.dt(plan.first)
            with suppress(StepFailure):
                draws = flow.advance(draws, t, dt) - flow.advance(0 * draws[:, :1], t, dt)
        draws /= np.where(sizes > 0, sizes, model.scales[:, None])
        gram = draws.T @ draws
        if (others := np.sum(np.triu(gram, 1) ** 2)) > 0:
            ranks.append(np.sum(np.triu(np.outer(gram.diagonal(), gram.diagonal()), 1)) / others)
    return float(max(ranks))
