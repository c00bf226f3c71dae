"""Turn a job's tolerance into a plan."""

from dataclasses import replace

from hpc_enkbf.planning import Goal, plan_for
from hpc_enkbf.run.measurements import Measurements
from hpc_enkbf.run.spec import RunSpec


def with_plan(spec: RunSpec, measurements: Measurements) -> RunSpec:
    """`spec` itself or, if it needs a plan, a copy with one that meets its goal. Collective."""
    goal = spec.levels
    if not isinstance(goal, Goal) or spec.planned is not None:
        return spec
    planned = plan_for(spec.problem, goal, measurements)
    return replace(spec, problem=planned.settle(spec.problem), planned=planned)
