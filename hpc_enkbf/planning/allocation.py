"""The cheapest plan that an error model says will meet a tolerance."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from hpc_enkbf.estimators import Plan, Problem, Term
from hpc_enkbf.estimators.multilevel.layout import term_seconds
from hpc_enkbf.noise import MAX_COUNTER, MAX_LEVEL, round_up
from hpc_enkbf.planning.error_model import ErrorModel

_REPLICAS = (16, 4, 2)
_WORTH_MORE_REPLICAS = 1.1
"""More replicas sharpen the error bars, and are taken if they cost at most this much more."""
_LAST_LEVELS = 4
"""Candidates for the last level, from the first whose bias is within the tolerance."""


def _one_of_each(plan: Plan) -> Iterator[tuple[Term, int]]:
    for level, size, replicas in zip(plan.levels, plan.particles, plan.replicas, strict=True):
        yield Term(level, level > plan.first, size), replicas


def plan_seconds(problem: Problem, plan: Plan) -> float:
    """Projected core-seconds per unit of model time."""
    return sum(count * term_seconds(problem, term) for term, count in _one_of_each(plan))


def plan_bytes(problem: Problem, plan: Plan) -> int:
    """Memory of the ensembles and their buffers, over all ranks."""
    costs = problem.method.forecaster.costs
    return sum(
        count * (1 + term.coupled) * costs.ensemble_bytes(term.particles)
        + problem.method.buffer_bytes(term.particles, term.particles, term.coupled)
        for term, count in _one_of_each(plan)
    )


@dataclass(frozen=True)
class Allocator:
    """Searches plans that run to `horizon` within `memory` bytes."""

    problem: Problem
    errors: ErrorModel
    horizon: float
    memory: float = math.inf
    single_level: bool = False

    def cheapest(self, tolerance: float) -> Plan | None:
        """The best plan, with at least two replicas of every term. None if there is none."""
        levels = range(self.errors.lowest, MAX_LEVEL + 1)
        countable = (one for one in levels if self.horizon / self.problem.dt(one) <= MAX_COUNTER)
        lasts = [level for level in countable if self.errors.step_bias(level) < tolerance]
        spans = [
            range(first, last + 1)
            for last in lasts[:_LAST_LEVELS]
            for first in range(self.errors.lowest, last + 1)
            if first == last or (first < self.errors.highest and not self.single_level)
        ]
        found = []
        for replicas in _REPLICAS:
            plans = (self._fill(levels, replicas, tolerance) for levels in spans)
            fitting = [p for p in plans if p and plan_bytes(self.problem, p) <= self.memory]
            if fitting:
                best = min(fitting, key=lambda plan: plan_seconds(self.problem, plan))
                found.append((plan_seconds(self.problem, best), best))
        least = min((cost for cost, _ in found), default=0.0)
        return next((plan for cost, plan in found if cost <= _WORTH_MORE_REPLICAS * least), None)

    def within_reach(self, tolerance: float) -> float | None:
        """The least tolerance above this one that some plan meets, to 20%."""
        while self.cheapest(tolerance) is None:
            tolerance *= 4
            if tolerance > 1e3 * self.errors.error(Plan(self.errors.lowest, (2,), (1,))):
                return None
        for factor in (2.0, 2**0.5, 2**0.25):
            if self.cheapest(tolerance / factor):
                tolerance /= factor
        return tolerance

    def on_level(self, level: int, tolerance: float, least: int) -> Plan | None:
        """The best plan with this one level and `least` particles or more, if there is any."""
        if level > MAX_LEVEL or self.horizon / self.problem.dt(level) > MAX_COUNTER:
            return None
        plan = self._fill(range(level, level + 1), _REPLICAS[0], tolerance)
        plan = plan and replace(plan, particles=(max(least, *plan.particles),))
        return plan if plan and plan_bytes(self.problem, plan) <= self.memory else None

    def _fill(self, levels: range, replicas: int, tolerance: float) -> Plan | None:
        """Particles in proportion to sqrt(variance / cost), as few as meet the tolerance."""
        least, typical = self.errors.least, max(self.errors.particles, 256)
        variances, weights = [], []
        for level in levels:
            term = Term(level, level > levels[0], typical)
            variances.append(self.errors.term(level, term.coupled).variance + 1e-300)
            weights.append(math.sqrt(variances[-1] / term_seconds(self.problem, term)))
        # The scale that would do if small ensembles had no bias.
        room = tolerance**2 - self.errors.step_bias(levels[-1]) ** 2
        scale = sum(v / w for v, w in zip(variances, weights, strict=True)) / room

        def plan(factor: float) -> Plan:
            totals = [min(factor * scale * weight, MAX_COUNTER) for weight in weights]
            # Small terms get fewer replicas, as the bias of small ensembles matters most there.
            copies = [min(replicas, max(2, int((total / least) ** 0.5 / 2))) for total in totals]
            sizes = [math.ceil(total / n) for total, n in zip(totals, copies, strict=True)]
            return Plan(levels[0], tuple(round_up(max(least, n)) for n in sizes), tuple(copies))

        low, high = 0.25, 64.0
        if self.errors.error(plan(high)) > tolerance:
            return None
        for _ in range(8):
            middle = math.sqrt(low * high)
            enough = self.errors.error(plan(middle)) <= tolerance
            low, high = (low, middle) if enough else (middle, high)
        return plan(high)
