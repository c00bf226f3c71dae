"""Warnings about a problem and plan that can run, but probably not as meant."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..model import Model
from .plan import Plan, Problem


def warnings_for(problem: Problem, plan: Plan, idle: int) -> list[str]:
    """Each as a sentence or two, with the fix. `idle` counts the ranks that have no work."""
    model, taper, found = problem.model, problem.settings.localization, []
    if taper is None and 4 * min(plan.particles) < model.dim:
        found.append(
            f"N = {min(plan.particles)} particles is far below d = {model.dim} states and there "
            "is no localization, so the estimate may be no better than ignoring the data. Add "
            "[filter.localization], or use more particles."
        )
    if problem.prepared.may_be_unstable(problem.dt(plan.first)):
        bound = problem.prepared.drift_bound
        found.append(
            f"the step of level {plan.first}, {problem.dt(plan.first):g}, may be unstable for A, "
            f"whose rates reach up to {bound:.3g}. Raise levels.first until the step is below "
            f"{2 / bound:.3g}."
        )
    if not isinstance(model.C, LinearOperator) and (blind := np.sum(abs(model.C).sum(axis=1) == 0)):
        found.append(
            f"{blind} of the {model.obs_dim} rows of C are zero, so those sensors see nothing. A "
            "flat list is read as a diagonal; write one sensor as a row, such as [[1, 0, 0]]."
        )
    if taper is not None and (far := _out_of_reach(model, taper.radius)):
        found.append(
            f"{far} of the {model.obs_dim} sensors are further than the radius from every state, "
            "so their data are ignored. Check that obs_coords and state_coords have the same "
            "units and order of axes."
        )
    if idle:
        found.append(
            f"{idle} of the ranks will be idle, because a rank takes at least 8 particles of a "
            "term. Use fewer ranks, or more particles or replicas."
        )
    return found


def _out_of_reach(model: Model, radius: float) -> int:
    """How many sensors lie more than `radius` outside the box around the states."""
    states, sensors = model.state_coords, model.obs_coords
    if states is None or sensors is None:
        return 0
    outside = np.maximum(states.min(axis=0) - sensors, sensors - states.max(axis=0)) >= radius
    return int(
        np.sum((outside if model.period is None else outside & (model.period == 0)).any(axis=1))
    )
