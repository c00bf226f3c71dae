"""From what a user gives to a problem that can run: its data, and the choice of integrator."""

from dataclasses import dataclass, replace

from hpc_enkbf.events import Outputs
from hpc_enkbf.filter.settings import FilterSettings
from hpc_enkbf.model import Model
from hpc_enkbf.multilevel.plan import Plan
from hpc_enkbf.multilevel.problem import Problem
from hpc_enkbf.multilevel.report import Report, with_data
from hpc_enkbf.observations import Instants, Observations, Source
from hpc_enkbf.observations.forecast import recorded, until
from hpc_enkbf.observations.matching import ever_read, matched
from hpc_enkbf.observations.stream import Stream
from hpc_enkbf.observations.survey import Survey, survey
from hpc_enkbf.observations.survey_instants import survey_instants
from hpc_enkbf.observations.twin import Twin, default_level, explicit_level

_SHORT = 0.02
"""Between snapshots, a drift function gets Euler steps only if they are this short for it."""


@dataclass(frozen=True)
class Simulation:
    """A twin experiment that is yet to be set up."""

    seed: int
    level: int | None = None
    integrator: str = "auto"
    start = Twin.start
    duration = Twin.duration


def trial_step(unit: float, plan: Plan | None, outputs: Outputs | None) -> float:
    """A step with which to try a user's function."""
    dt = unit * 2.0 ** -(plan.first if plan else 8)
    return min(dt, outputs.horizon / (1 if plan else 256)) if outputs and outputs.horizon else dt


def pose(
    model: Model,
    data: Source | Simulation,
    settings: FilterSettings,
    seed: int,
    unit: float,
    report: Report,
    outputs: Outputs | None,
    plan: Plan | None,
    state_shards: int | None = None,
) -> Problem:
    """The checked problem. Without a `plan`, the planner is left to choose the integrator.

    The variant "exact" is posed as an ensemble would be, for `as_exact` to finish.
    """
    if settings.variant == "exact":
        settings = replace(settings, variant="deterministic", localization=None, integrator="auto")
        plan = state_shards = None
    elif plan is None and settings.centred is None:
        settings = replace(settings, centred=True)
    source: Source = Stream(model.obs_dim, data.start)  # until a twin takes its place
    if not isinstance(data, Simulation):
        data = matched(data, model)
        if isinstance(data, Observations):
            report = replace(report, sensors=with_data(model, ever_read(data, 1)))
        source = until(data, outputs.horizon) if outputs else data
    if isinstance(source, Instants) and not source.dim:
        model = model.without_sensors()
    model.check_drift(data.start, trial_step(unit, plan, outputs))
    problem = Problem(model, source, settings, seed, unit, report, outputs, state_shards)
    problem.check(plan)
    if plan is not None and settings.integrator == "auto" and model.step is None:
        judge, steps = problem.soundness, problem.steps(plan)
        euler = not problem.free_running or steps[1] * judge.fastest < _SHORT
        problem = problem.using(judge.choose(*steps, euler))
    if isinstance(data, Simulation):
        problem = replace(problem, source=_twin(problem, data, plan))
    return problem


def surveyed(problem: Problem) -> Survey:
    """Read the data once, up to the horizon. Raises `InputError` if the run could not use them."""
    data, outputs = recorded(problem.source), problem.outputs
    assert outputs is not None
    if isinstance(data, Instants) and outputs.snapshots is not None:
        count = min(len(outputs.snapshots), 1) if isinstance(data, Twin) else len(outputs.snapshots)
        found = survey_instants(data, problem.model, problem.settings.taper, range(count))
        return Survey((), found.warnings) if isinstance(data, Twin) else found
    if isinstance(data, Observations):
        return survey(data, min(outputs.horizon, data.duration))
    return Survey()


def _twin(problem: Problem, wanted: Simulation, plan: Plan | None) -> Twin:
    """The truth takes Euler steps if the filter does, and otherwise any that are sound."""
    model, unit, level = problem.model, problem.unit, wanted.level
    euler = plan is not None and problem.integrator == "euler"
    if level is None and plan is not None:
        linear = euler and model.A is not None
        level = explicit_level(model, unit) if linear else default_level(model, unit)
    horizon = None if euler else problem.horizon
    return Twin(model, wanted.seed, unit, level, wanted.integrator, horizon)
