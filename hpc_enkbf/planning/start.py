"""Where a pilot starts: the coarsest level worth trying, and the integrators in order of cost."""

import math

from hpc_enkbf.estimators import Problem
from hpc_enkbf.models.integrators import INTEGRATORS

_FEW_STEPS = 64


def _level(problem: Problem, step: float) -> int:
    """The coarsest level whose steps are no longer than this."""
    return math.ceil(math.log2(problem.unit / step) - 1e-9)


def coarsest_level(problem: Problem) -> int:
    """The coarsest level whose steps can follow the outputs, the data and the inputs.

    It is set by the problem's own times, so a plan costs the same in any unit.
    """
    horizon, intervals = problem.horizon, problem.outputs.count if problem.outputs else 1
    step = problem.method.longest_step(horizon / max(1, intervals))
    return _level(problem, min(step, horizon / 16) if problem.model.depends_on_time else step)


def sound_level(problem: Problem, lowest: int) -> int:
    """The first level from `lowest` on that the problem's integrator can take."""
    if problem.model.step is not None:
        return lowest
    judge = problem.stability
    if judge.fastest and not problem.method.forecaster.integrator.takes_noise:
        lowest = max(lowest, _level(problem, 1 / judge.fastest))
    return lowest + judge.halvings(problem.integrator, problem.dt(lowest), problem.dt(lowest))


def candidates(problem: Problem, lowest: int) -> list[Problem]:
    """The problem with each integrator and analysis that it allows, the likely cheapest first."""

    def cost(one: Problem) -> float:
        step = min(one.dt(sound_level(one, lowest)), one.horizon / _FEW_STEPS, one.dt(lowest + 3))
        return one.method.forecaster.costs.seconds(64, False) / step

    found = [problem]
    if problem.settings.integrator == "auto" and problem.model.step is None:
        names = [name for name in INTEGRATORS if name != "euler" or not problem.method.free_running]
        found = sorted(map(problem.using, names), key=cost)
    likely = problem.method.analyses([64])
    analyses = dict.fromkeys(likely + problem.method.analyses())
    return [one.changed(analysis=name) for name in analyses for one in found]
