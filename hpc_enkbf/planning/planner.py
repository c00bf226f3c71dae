"""From a tolerance to a plan: pilot coarse levels until they say enough, then allocate."""

import math
from dataclasses import dataclass, field, replace

from hpc_enkbf.core import DivergenceError, InputError
from hpc_enkbf.estimators import Plan, Problem, Term
from hpc_enkbf.estimators.exact import exact_seconds
from hpc_enkbf.estimators.multilevel.monitor import COARSE_GAIN, halvings_for
from hpc_enkbf.noise import MAX_COUNTER, MAX_LEVEL, round_up
from hpc_enkbf.parallel import Comm
from hpc_enkbf.planning.allocation import Allocator, plan_bytes, plan_seconds
from hpc_enkbf.planning.error_model import ErrorModel
from hpc_enkbf.planning.excerpt import Excerpts
from hpc_enkbf.planning.goal import Goal, Planned
from hpc_enkbf.planning.notes import Notes
from hpc_enkbf.planning.pilot import LevelSample, mean_square_gap, measure_level, pilot_terms
from hpc_enkbf.planning.probe import Probe
from hpc_enkbf.planning.start import candidates, sound_level
from hpc_enkbf.planning.tapers import Tapers, cuts_nothing, first_guess
from hpc_enkbf.planning.windows import windows

_PILOT_SHARE = 0.15
"""Of the plan's cost, what the pilot may spend on levels that it could extrapolate instead."""
_MOST_LEVELS = 16
_AHEAD = 3
"""So many levels finer, a pair that converges has at most an eighth of its mean square gap."""
_MOST_DOUBT = 0.7
"""Of the tolerance, what a step bias that is lost in the noise of chaos may take."""
_CLEARLY_CHEAPER = 0.7
"""Another integrator gets a pilot of its own if it promises this share of the cost."""
_SPARE_SECONDS = 20.0
"""Core time that is always spent, if it takes that to get the variance right too."""
_FOR_VARIANCE = 128
"""Particles that then give the variance to about a tenth."""
_FEWEST_PARTICLES, _AMPLE_PARTICLES = 16, 256

_FREE_SECONDS = 0.5
"""What a measurement may cost however cheap the run. A dearer one gets fewer replicas."""


def pilot_shape(problem: Problem, goal: Goal) -> tuple[int, int, int]:
    """The pilot's first pair, ensemble size and replicas. Refuses a pilot that cannot fit."""
    model, lowest = problem.model, sound_level(problem, goal.lowest)
    local = problem.settings.localization is not None
    if lowest >= MAX_LEVEL or goal.horizon / problem.dt(lowest) > MAX_COUNTER / 8:
        raise InputError(
            f'The model is too stiff for the "{problem.integrator}" integrator: it would take '
            f"level {lowest}, and {goal.horizon / problem.dt(lowest):.3g} steps. Leave "
            "filter.integrator out, or shorten the horizon."
        )
    particles, replicas = _FEWEST_PARTICLES, min(24, max(8, 256 // model.dim))
    readings = problem.method.readings
    if not local:
        # Below this, the error does not fall as N^-1/2, and a pilot would mislead.
        particles = max(particles, round_up(2 * min(model.dim, readings), 16))
    if problem.method.forecaster.variant.transported:  # Each half of an ensemble needs more than d.
        particles = max(particles, round_up(4 * model.dim, 16))
    needed = plan_bytes(problem, Plan(0, (2, particles), (1, 2 * replicas)))
    if needed > goal.memory:
        raise InputError(
            f"levels.tolerance is out of reach: the pilot alone needs {needed / 2**30:.3g} GiB "
            f"for ensembles of {particles} particles, and may use {goal.memory / 2**30:.3g} GiB. "
            + ("Use more nodes" if local else "Add [filter.localization]")
            + ", or set levels.first and levels.particles by hand."
        )
    return lowest + 1, particles, replicas


def probe_for(problem: Problem, goal: Goal, notes: Notes, excerpts: Excerpts | None) -> Probe:
    """The part of the domain and of the time that a pilot measures on. Collective."""
    with notes.comm.agree():
        level, particles, _ = pilot_shape(problem, goal)
    taper = problem.settings.taper
    excerpt = excerpts.wide_enough_for(taper) if excerpts and taper else None
    probe = replace(Probe.whole(goal.horizon), of_phi=goal.on == "phi", excerpt=excerpt)
    return windows(problem, goal, probe, Term(level + 1, False, max(particles, 32)), notes)


def plan_for(problem: Problem, goal: Goal, notes: Notes | Comm) -> Planned:
    """Run a pilot and choose a plan. Collective; the plan depends on the seed, not on the ranks."""
    notes = Notes(notes) if isinstance(notes, Comm) else notes
    before, chosen = (notes.particle_steps, notes.seconds), problem.settings.localization == "auto"
    if chosen:
        problem = problem.changed(localization=first_guess(problem))
    likely, taper = candidates(problem, goal.lowest)[0], problem.settings.taper
    excerpts = Excerpts(problem) if goal.on != "phi" else None
    probe = probe_for(likely, goal, notes, excerpts)
    error: float | None = None
    tapers = Tapers(likely, goal, probe, sound_level(likely, goal.lowest) + 1, excerpts, notes)
    if taper is None or cuts_nothing(taper, problem.model):
        error = 0.0
    elif chosen:
        taper, error = tapers.choose(taper)
        problem = problem.changed(localization=taper)
        excerpt = excerpts.wide_enough_for(taper) if excerpts and taper else None
        probe = replace(probe, excerpt=excerpt)

    best, noise = _plan_levels(problem, goal, probe, notes, error or 0.0), 0.0
    if taper is not None and error is None and goal.judges_taper:
        trial = tapers.error_of(taper, max(_FREE_SECONDS, _PILOT_SHARE * best.core_seconds))
        if trial:
            error, noise = trial.gap.size, math.sqrt(2 * trial.gap.size_error)
    exact = exact_seconds(problem)
    return replace(
        best,
        pilot_particle_steps=notes.particle_steps - before[0],
        pilot_core_seconds=notes.seconds - before[1],
        on=goal.on,
        chosen=chosen,
        localization=taper,
        localization_error=error,
        localization_noise=noise,
        exact_seconds=exact if exact < best.core_seconds / 2 else None,
    )


def _plan_levels(problem: Problem, goal: Goal, probe: Probe, notes: Notes, taken: float) -> Planned:
    """With the best integrator. The taper's error has `taken` this much of the tolerance."""
    first, *others = candidates(problem, goal.lowest)
    best = _plan_with(first, goal, probe, notes, taken)
    for other in others:
        level = max(best.plan.first, sound_level(other, goal.lowest))
        if level + len(best.plan.levels) > MAX_LEVEL:
            continue
        alike = replace(best.plan, first=level)
        if goal.horizon * plan_seconds(other, alike) < _CLEARLY_CHEAPER * best.core_seconds:
            rival = _plan_with(other, goal, probe, notes, taken)
            best = min(best, rival, key=lambda one: one.core_seconds)
    return best


def _plan_with(problem: Problem, goal: Goal, probe: Probe, notes: Notes, taken: float) -> Planned:
    with notes.comm.agree():
        level, particles, replicas = pilot_shape(problem, goal)
    left = math.sqrt(goal.tolerance**2 - taken**2)
    pilot = _Pilot(problem, goal, left, probe, notes, particles, replicas)
    errors, plan = pilot.climb(level, particles)

    # Large ensembles are best predicted from larger pilots, which a dear plan can afford.
    ample = min(_AMPLE_PARTICLES, math.sqrt(plan.particles[0] * plan.replicas[0]) / 4)
    if ample >= 2 * particles and not pilot.chaotic:
        pilot.samples = []
        first = max(errors.lowest, min(plan.first, errors.highest - 2) - 1)
        errors, plan = pilot.climb(first + 1, round_up(int(ample), 16))
    while errors.highest < plan.levels[-1] and pilot.affords(errors, plan):
        errors, plan = pilot.climb(errors.highest + 1, errors.particles)

    plan = pilot.resolving_gain(errors, plan)

    bias, spread = errors.parts(plan)
    seconds = goal.horizon * plan_seconds(problem, plan)
    error = goal.tolerance, math.hypot(bias, taken), spread
    choices = pilot.samples, problem.integrator
    return Planned(plan, *error, 0.0, 0.0, seconds, *choices, analysis=problem.settings.analysis)


@dataclass
class _Pilot:
    """The stable levels measured so far, and what all measurements have cost."""

    problem: Problem
    goal: Goal
    tolerance: float  # what is left for the levels
    probe: Probe
    notes: Notes
    least: int
    replicas: int
    samples: list[LevelSample] = field(default_factory=list)
    seconds: float = 0.0
    allowance: float = _FREE_SECONDS  # for one level
    chaotic: bool = False  # Then neither finer levels nor pairs are of any use.

    def climb(self, first: int, particles: int) -> tuple[ErrorModel, Plan]:
        """Measure levels from `first` on, until they support a plan."""
        for level in range(first, min(first + _MOST_LEVELS, MAX_LEVEL + 1)):
            replicas = self._replicas(level, particles)
            sample = measure_level(self.problem, self.probe, level, particles, replicas, self.notes)
            self.seconds += self._price(level, particles, replicas)
            if sample is None:  # so no coarser level is safe either
                self.samples = []
                continue
            self.samples.append(sample)
            errors = ErrorModel(self.samples, self.problem.settings, self.least)
            converging = errors.converging(self.tolerance)
            self.chaotic = not converging and self._shows_chaos(sample)
            if self.chaotic:
                self.notes.say("The ensembles of a pair part by chaos, so the plan has one level")
            if converging or self.chaotic:
                plan = self._allocate(errors)
                run = self.goal.horizon * plan_seconds(self.problem, plan)
                self.allowance = max(_FREE_SECONDS, _PILOT_SHARE * run / 3)
                return errors, plan
        with self.notes.comm.agree():
            raise DivergenceError(
                f"the pilot found no convergence from level {first - 1} to {level}: "
                + ("the corrections do not shrink" if self.samples else "the ensembles diverge")
                + ". Check that the model is stable, or set levels.first "
                "and levels.particles by hand."
            )

    def _shows_chaos(self, sample: LevelSample) -> bool:
        """Whether pairs part however short the step. One look ahead saves the levels between.

        Refuses if the noise of such pairs could hide a step bias that matters.
        """
        problem, level, size, both = self.problem, sample.level, sample.particles, sample.difference
        linear = problem.model.drift is None and problem.model.step is None
        cheap = self._price(level + 1, size, sample.replicas) < _FREE_SECONDS
        if linear or cheap or not sample.apart or sample.gain > COARSE_GAIN:
            return False
        doubt = math.sqrt(both.size**2 + both.size_error)
        harmless = doubt < _MOST_DOUBT * self.tolerance
        if harmless and len(self.samples) > 1 and self.samples[-2].apart:
            return True
        ahead, before = min(level + _AHEAD, MAX_LEVEL), both.variance / size
        gap = mean_square_gap(problem, self.probe, ahead, size, self.notes)
        if not before / 2**_AHEAD < gap < math.inf:
            return False
        if harmless:
            return True
        with self.notes.comm.agree():
            raise InputError(
                f"levels.tolerance = {self.goal.tolerance:g} is out of reach, because the filter "
                "is chaotic: two ensembles that differ only in their step end "
                f"{math.sqrt(before):.2g} apart on level {level}, and still {math.sqrt(gap):.2g} "
                f"on level {ahead}. So the pilot can tell only that the step's error is about "
                f"{doubt:.2g} or less. Ask for {1.1 * doubt / _MOST_DOUBT:.2g} or more, or set "
                f"levels.first = {level} and one number of levels.particles by hand, with "
                "levels.replicas for error bars."
            )

    def affords(self, errors: ErrorModel, plan: Plan) -> bool:
        """Whether one more level fits in the pilot's share."""
        budget = _PILOT_SHARE * self.goal.horizon * plan_seconds(self.problem, plan)
        shape = errors.highest + 1, errors.particles
        price = self._price(*shape, self._replicas(*shape))
        return not self.chaotic and self.seconds + price <= budget

    def resolving_gain(self, errors: ErrorModel, plan: Plan) -> Plan:
        """`plan` or, if a precise sensor outruns it, one fine level where that is affordable."""
        gain, tolerance = self.samples[-1].gain, self.tolerance
        if gain < COARSE_GAIN or plan.levels[-1] >= errors.highest + halvings_for(gain, 1 / 2):
            return plan
        allocator = Allocator(self.problem, errors, self.goal.horizon, self.goal.memory)
        level = errors.highest + halvings_for(gain, 1 / 8)
        finer = allocator.on_level(level, tolerance, _FOR_VARIANCE)
        budget = max(_SPARE_SECONDS / self.goal.horizon, 4 * plan_seconds(self.problem, plan))
        return finer if finer and plan_seconds(self.problem, finer) <= budget else plan

    def _price(self, level: int, particles: int, replicas: int) -> float:
        return self.probe.price(self.problem, pilot_terms(level, particles, replicas))

    def _replicas(self, level: int, particles: int) -> int:
        """Many values need few. Doubt raises the figures, and so wastes some of the run."""
        values = self.probe.width(self.problem)
        fewest = 3 if values >= 200 else 4 if values >= 12 else 8
        ample = max(self.replicas, min(24, 256 // values))
        affordable = int(self.allowance / (self._price(level, particles, 1) or 1))
        return max(fewest, min(ample, affordable))

    def _allocate(self, errors: ErrorModel) -> Plan:
        goal = self.goal
        allocator = Allocator(self.problem, errors, goal.horizon, goal.memory, self.chaotic)
        if (plan := allocator.cheapest(self.tolerance)) is not None:
            return plan
        unlimited = replace(allocator, memory=math.inf).cheapest(self.tolerance)
        cause = f"it needs more than 2^32 particles or steps, or a level above {MAX_LEVEL}"
        if unlimited is not None:
            cause = (
                f"its ensembles would take {plan_bytes(self.problem, unlimited) / 2**30:.3g} GiB, "
                f"and may take {goal.memory / 2**30:.3g} GiB"
            )
        reach = allocator.within_reach(goal.tolerance)
        advice = "No tolerance is" if reach is None else f"About {1.05 * reach:.2g} is"
        with self.notes.comm.agree():
            raise InputError(
                f"levels.tolerance = {goal.tolerance:g} is out of reach: {cause}. {advice} within "
                "reach. Raise the tolerance, or use more memory."
            )
