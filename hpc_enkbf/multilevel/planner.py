"""From a tolerance to a plan: pilot coarse levels until they say enough, then allocate."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from hpc_enkbf.errors import DivergenceError, InputError
from hpc_enkbf.multilevel.allocation import Allocator, plan_bytes, plan_seconds
from hpc_enkbf.multilevel.error_model import ErrorModel
from hpc_enkbf.multilevel.layout import term_seconds
from hpc_enkbf.multilevel.pilot import LevelSample, measure_level, pilot_terms
from hpc_enkbf.multilevel.plan import Plan
from hpc_enkbf.multilevel.problem import Problem
from hpc_enkbf.multilevel.start import candidates, sound_level
from hpc_enkbf.multilevel.watch import COARSE_GAIN, halvings_for
from hpc_enkbf.noise import MAX_COUNTER, MAX_LEVEL, round_up
from hpc_enkbf.parallel import Comm

_PILOT_SHARE = 0.15
"""Of the plan's cost, what the pilot may spend on levels that it could extrapolate instead."""
_MOST_LEVELS = 16
_CLEARLY_CHEAPER = 0.7
"""Another integrator gets a pilot of its own if it promises this share of the cost."""
_SPARE_SECONDS = 20.0
"""Core time that is always spent, if it takes that to get the variance right too."""
_FOR_VARIANCE = 128
"""Particles that then give the variance to about a tenth."""
_FEWEST_PARTICLES, _AMPLE_PARTICLES = 16, 256

Measure = Callable[[Problem, float, int, int, int], LevelSample | None]
"""Like `measure_level`, given the problem, horizon, level, particles and replicas."""


@dataclass(frozen=True)
class Goal:
    """A target for the RMS error per component of the mean at `horizon`.

    `lowest` is the coarsest level that may be used. `memory` is the number of bytes that all
    ensembles together may take.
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
    integrator: str = "euler"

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
    model, lowest = problem.model, sound_level(problem, goal.lowest)
    if lowest >= MAX_LEVEL or goal.horizon / problem.dt(lowest) > MAX_COUNTER / 8:
        raise InputError(
            f'The model is too stiff for the "{problem.integrator}" integrator: it would take '
            f"level {lowest}, and {goal.horizon / problem.dt(lowest):.3g} steps. Leave "
            "filter.integrator out, or shorten the horizon."
        )
    particles, replicas = _FEWEST_PARTICLES, min(24, max(8, 256 // model.dim))
    readings = problem.snapshot_costs.readings if problem.snapshot_costs else model.obs_dim
    if problem.settings.localization is None:
        # Below this, the error does not fall as N^-1/2, and a pilot would mislead.
        particles = max(particles, round_up(2 * min(model.dim, readings), 16))
    if problem.prepared.variant.transported:  # Each half of an ensemble needs more than d.
        particles = max(particles, round_up(4 * model.dim, 16))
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
    measure = measure or partial(measure_level, comm=comm)
    first, *others = candidates(problem, goal.lowest)
    best = _plan_with(first, goal, comm, measure)
    for other in others:
        level = max(best.plan.first, sound_level(other, goal.lowest))
        if level + len(best.plan.levels) > MAX_LEVEL:
            continue
        alike = replace(best.plan, first=level)
        if goal.horizon * plan_seconds(other, alike) < _CLEARLY_CHEAPER * best.core_seconds:
            found = _plan_with(other, goal, comm, measure)
            best = replace(
                min(best, found, key=lambda one: one.core_seconds),
                pilot_particle_steps=best.pilot_particle_steps + found.pilot_particle_steps,
                pilot_core_seconds=best.pilot_core_seconds + found.pilot_core_seconds,
            )
    return best


def _plan_with(problem: Problem, goal: Goal, comm: Comm, measure: Measure) -> Planned:
    with comm.agree():
        level, particles, replicas = pilot_shape(problem, goal)
    pilot = _Pilot(problem, goal, comm, measure, particles, replicas)
    errors, plan = pilot.climb(level, particles)

    # Large ensembles are best predicted from larger pilots, which a dear plan can afford.
    ample = min(_AMPLE_PARTICLES, math.sqrt(plan.particles[0] * plan.replicas[0]) / 4)
    if ample >= 2 * particles:
        pilot.samples = []
        first = max(errors.lowest, min(plan.first, errors.highest - 2) - 1)
        errors, plan = pilot.climb(first + 1, round_up(int(ample), 16))
    while errors.highest < plan.levels[-1] and pilot.affords(errors, plan):
        errors, plan = pilot.climb(errors.highest + 1, errors.particles)

    plan = pilot.resolving_gain(errors, plan)

    bias, spread = errors.parts(plan)
    seconds = goal.horizon * plan_seconds(problem, plan)
    spent = pilot.particle_steps, pilot.seconds
    return Planned(
        plan, goal.tolerance, bias, spread, *spent, seconds, pilot.samples, problem.integrator
    )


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
            sample = self.measure(self.problem, goal.horizon, level, particles, self.replicas)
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
                + ". Check that the model is stable, or set levels.first "
                "and levels.particles by hand."
            )

    def affords(self, errors: ErrorModel, plan: Plan) -> bool:
        """Whether one more level fits in the pilot's share."""
        budget = _PILOT_SHARE * self.goal.horizon * plan_seconds(self.problem, plan)
        return self.seconds + self._price(errors.highest + 1, errors.particles) <= budget

    def resolving_gain(self, errors: ErrorModel, plan: Plan) -> Plan:
        """`plan` or, if a precise sensor outruns it, one fine level where that is affordable."""
        gain, tolerance = self.samples[-1].gain, self.goal.tolerance
        if gain < COARSE_GAIN or plan.levels[-1] >= errors.highest + halvings_for(gain, 1 / 2):
            return plan
        allocator = Allocator(self.problem, errors, self.goal.horizon, self.goal.memory)
        finer = allocator.on_level(
            errors.highest + halvings_for(gain, 1 / 8), tolerance, _FOR_VARIANCE
        )
        budget = max(_SPARE_SECONDS / self.goal.horizon, 4 * plan_seconds(self.problem, plan))
        return finer if finer and plan_seconds(self.problem, finer) <= budget else plan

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
