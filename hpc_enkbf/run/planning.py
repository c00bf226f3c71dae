"""Turn a job's tolerance into a plan, reporting on the pilot as it goes."""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

from hpc_enkbf.multilevel import Goal, LevelSample, Problem, measure_level, plan_for
from hpc_enkbf.parallel import Comm
from hpc_enkbf.run.spec import RunSpec

Say = Callable[[str], None]
"""Shows one line of progress. Every rank calls it; it decides which rank prints."""


class Measurements:
    """Figures that were costly to get, as JSON values by name. Alike on every rank."""

    def __init__(self, comm: Comm, say: Say) -> None:
        self.comm, self.say = comm, say
        self._known: dict[str, Any] = {}

    def get(self, name: str, compute: Callable[[], Any]) -> Any:
        """The figures called `name`, computed only if they are new. Collective."""
        if name not in self._known:
            self._known[name] = compute()
        return self._known[name]

    def level(
        self, problem: Problem, horizon: float, level: int, particles: int, replicas: int
    ) -> LevelSample | None:
        """A pilot's measurement of one level. Collective."""
        settings = problem.settings
        name = (
            f"{settings.variant}, {settings.scheme}, {settings.coupling}: "
            f"level {level}, {replicas} x {particles} particles"
        )

        def compute() -> dict[str, Any] | None:
            sample = measure_level(problem, horizon, level, particles, replicas, self.comm)
            if sample is None:
                self.say(f"Pilot ({name}) diverged, so the plan will start on a finer level")
                return None
            size, variance = sample.difference.size, sample.difference.variance
            self.say(f"Pilot ({name}): correction {size:.3g}, N x variance {variance:.3g}")
            return asdict(sample)

        found = self.get(name, compute)
        return None if found is None else LevelSample.from_dict(found)


def with_plan(spec: RunSpec, measurements: Measurements) -> RunSpec:
    """`spec` itself or, if it has a tolerance, a copy with a plan that meets it. Collective."""
    goal = spec.levels
    if not isinstance(goal, Goal):
        return spec

    def measure(level: int, particles: int, replicas: int) -> LevelSample | None:
        return measurements.level(spec.problem, goal.horizon, level, particles, replicas)

    return replace(spec, planned=plan_for(spec.problem, goal, measurements.comm, measure))
