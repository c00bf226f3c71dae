"""From a tolerance to a plan: pilot coarse levels until they say enough, then allocate."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ..errors import DivergenceError, InputError
from ..filter.noise import MAX_LEVEL, round_up
from ..parallel import Comm
from .allocation import Allocator, plan_bytes, plan_seconds
from .error_model import ErrorModel
from .layout import term_seconds
from .pilot import LevelSample, measure_level, pilot_terms
from .plan import Plan, Problem

_PILOT_SHARE = 0.15
"""Of the plan's cost, what the pilot may spend on levels that it could extrapolate instead."""
_MOST_LEVELS = 16
_FEWEST_PARTICLES, _AMPLE_PARTICLES = 16, 256

Measure = Callable[[int, int, int], LevelSample | None]
"""Measures a level with this many particles and replicas, as `measure_level` does."""


@dataclass(frozen=True)
class Goal:
    """A target for the RMS error per component of the mean at `horizon`.

    `lowest` is the coarsest level with a step boundary at every output time. `memory` is the
    number of bytes that all ensembles together may take.
    """

    tolerance: float
    horizon: float
    lowest: int = 0
    memory: float = math.inf


@dataclass(frozen=True)
class Planned:
    """A plan, and the evidence for it."""

    plan: Plan
    tolerance: float
    bias: float  # predicted
    spread: float
    pilot_particle_steps: float
    pilot_core_seconds: float  # projected, like the next
    core_seconds: float
    samples: list[LevelSample]

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> "Planned":
        """The inverse of `dataclasses.asdict`."""
        sizes, replicas = (tuple(fields["plan"][name]) for name in ("particles", "replicas"))
        rebuilt: dict[str, Any] = {
            "plan": Plan(fields["plan"]["first"], sizes, replicas),
            "samples": [LevelSample.from_dict(sample) for sample in fields["samples"]],
        }
        return cls(**{**fields, **rebuilt})


def pilot_shape(problem: Problem, goal: Goal) -> tuple[int, int, int]:
    """The pilot's first pair, ensemble size and replicas. Refuses a pilot that cannot fit."""
    model, lowest = problem.model, goal.lowest
    stiffness = problem.unit * problem.prepared.drift_bound
    lowest = max(lowest, math.ceil(math.log2(stiffness or 1)))
    if lowest >= MAX_LEVEL:
        raise InputError(
            f"A is too stiff for time.unit = {problem.unit}: it would take level {lowest} to step "
            f"it stably; expected below {MAX_LEVEL}. Make the unit smaller."
        )
    particles, replicas = _FEWEST_PARTICLES, min(24, max(8, 256 // model.dim))
    if problem.settings.localization is None:
        # Below this, the error does not fall as N^-1/2, and a pilot would mislead.
        particles = max(particles, round_up(2 * min(model.dim, model.obs_dim), 16))
    needed = plan_bytes(problem, Plan(0, (2, particles), (1, 2 * replicas)))
    if needed > goal.memory:
        local = problem.settings.localization is not None
        raise InputError(
            f"levels.tolerance is out of reach: the pilot alone needs {needed / 2**30:.3g} GiB "
            f"for ensembles of {particles} particles, and may use {goal.memory / 2**30:.3g} GiB. "
            + ("Use more nodes" if local else "Add [filter.localization]")
            + ", or set levels.first and levels.particles by hand."
        )
    return lowest + 1, particles, replicas


def plan_for(problem: Problem, goal: Goal, comm: Comm, measure: Measure | None = None) -> Planned:
    """Run a pilot and choose a plan. Collective; the plan depends on the seed, not on `comm`."""

    def directly(level: int, particles: int, replicas: int) -> LevelSample | None:
        return measure_level(problem, goal.horizon, level, particles, replicas, comm)

    with comm.agree():
        level, particles, replicas = pilot_shape(problem, goal)
    pilot = _Pilot(problem, goal, comm, measure or directly, particles, replicas)
    errors, plan = pilot.climb(level, particles)

    # Large ensembles are best predicted from larger pilots, which a dear plan can afford.
    ample = min(_AMPLE_PARTICLES, math.sqrt(plan.particles[0] * plan.replicas[0]) / 4)
    if ample >= 2 * particles:
        pilot.samples = []
        first = max(errors.lowest, min(plan.first, errors.highest - 2) - 1)
        errors, plan = pilot.climb(first + 1, round_up(int(ample), 16))
    while errors.highest < plan.levels[-1] and pilot.affords(errors, plan):
        errors, plan = pilot.climb(errors.highest + 1, errors.particles)

    bias, spread = errors.parts(plan)
    seconds = goal.horizon * plan_seconds(problem, plan)
    spent = pilot.particle_steps, pilot.seconds
    return Planned(plan, goal.tolerance, bias, spread, *spent, seconds, pilot.samples)


@dataclass
class _Pilot:
    """The stable levels measured so far, and what all measurements have cost."""

    problem: Problem
    goal: Goal
    comm: Comm
    measure: Measure
    least: int
    replicas: int
    samples: list[LevelSample] = field(default_factory=list)
    seconds: float = 0.0
    particle_steps: float = 0.0

    def climb(self, first: int, particles: int) -> tuple[ErrorModel, Plan]:
        """Measure levels from `first` on, until they support a plan."""
        goal = self.goal
        for level in range(first, min(first + _MOST_LEVELS, MAX_LEVEL + 1)):
            sample = self.measure(level, particles, self.replicas)
            self.seconds += self._price(level, particles)
            terms, steps = (
                pilot_terms(level, particles, self.replicas),
                goal.horizon / self.problem.unit,
            )
            self.particle_steps += sum(term.particle_steps(steps) for term in terms)
            if sample is None:  # so no coarser level is safe either
                self.samples = []
                continue
            self.samples.append(sample)
            errors = ErrorModel(self.samples, self.problem.settings, self.least)
            if errors.converging(goal.tolerance):
                return errors, self._allocate(errors)
        with self.comm.agree():
            raise DivergenceError(
                f"the pilot found no convergence from level {first - 1} to {level}: "
                + ("the corrections do not shrink" if self.samples else "the ensembles diverge")
                + ". Check that the model is stable, make time.unit smaller, or set levels.first "
                "and levels.particles by hand."
            )

    def affords(self, errors: ErrorModel, plan: Plan) -> bool:
        """Whether one more level fits in the pilot's share."""
        budget = _PILOT_SHARE * self.goal.horizon * plan_seconds(self.problem, plan)
        return self.seconds + self._price(errors.highest + 1, errors.particles) <= budget

    def _price(self, level: int, particles: int) -> float:
        terms = pilot_terms(level, particles, self.replicas)
        return self.goal.horizon * sum(term_seconds(self.problem, term) for term in terms)

    def _allocate(self, errors: ErrorModel) -> Plan:
        goal = self.goal
        allocator = Allocator(self.problem, errors, goal.horizon, goal.memory)
        if (plan := allocator.cheapest(goal.tolerance)) is not None:
            return plan
        unlimited = replace(allocator, memory=math.inf).cheapest(goal.tolerance)
        cause = f"it needs more than 2^32 particles or steps, or a level above {MAX_LEVEL}"
        if unlimited is not None:
            cause = (
                f"its ensembles would take {plan_bytes(self.problem, unlimited) / 2**30:.3g} GiB, "
                f"and may take {goal.memory / 2**30:.3g} GiB"
            )
        reach = allocator.within_reach(goal.tolerance)
        advice = "No tolerance is" if reach is None else f"About {1.05 * reach:.2g} is"
        with self.comm.agree():
            raise InputError(
                f"levels.tolerance = {goal.tolerance:g} is out of reach: {cause}. {advice} within "
                "reach. Raise the tolerance, or use more memory."
            )
