"""The pilot of a hierarchy: time its levels, and try ways to spend a budget on them."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpc_enkbf.core import DivergenceError, Floats
from hpc_enkbf.estimators.hierarchy.estimator import HierarchyEstimator
from hpc_enkbf.estimators.hierarchy.level import Level, prior_means
from hpc_enkbf.estimators.hierarchy.problem import Budget, HierarchyProblem
from hpc_enkbf.estimators.plan import Plan
from hpc_enkbf.methods import Report
from hpc_enkbf.models.hierarchy import FixedEnsemble, Hierarchy
from hpc_enkbf.parallel import Comm

_ANALYSES, _BLOCKS, _SETTLING = 240, 8, 2
"""A trial's length. It is cut into blocks, of which the first are not scored."""
_TIMED, _REPEATS = 8, 3
"""A level is timed with its own members, but at least so many; and so often."""
_MOST = 64
"""More members than this on a coarse level add to the analysis, and little to the accuracy."""

Members = tuple[int, ...]
"""Of each level, with 0 for one that is left out."""


@dataclass(frozen=True)
class Trial:
    """A short run. `scores` are the log-likelihoods of its blocks, or None if it blew up."""

    members: Members
    scores: Floats | None
    seconds: float
    mean: Floats | None = None  # the last

    @property
    def score(self) -> float:
        """Of all blocks."""
        return -math.inf if self.scores is None else float(self.scores.sum())

    def beats(self, other: "Trial") -> bool:
        """By more than the standard error of their difference."""
        if self.scores is None or other.scores is None:
            return self.score > other.score
        gains = self.scores - other.scores
        return bool(gains.mean() > gains.std(ddof=1) / math.sqrt(len(gains)))


@dataclass(frozen=True)
class Advice:
    """`seconds` are for a member and a unit of time. A drift of 1 is that of a frozen model."""

    seconds: list[float]
    drifts: list[float | None]
    budget: float
    span: float
    trials: list[Trial]

    def cost(self, members: Members) -> float:
        """In members of the finest model."""
        return float(np.dot(members, self.seconds) / self.seconds[-1])

    @property
    def best(self) -> Trial | None:
        """The likeliest within the budget, without any level that does not clearly help."""
        fit = [t for t in self.trials if t.scores is not None]
        fit = [t for t in fit if self.cost(t.members) <= self.budget * (1 + 1e-9)]
        if not fit:
            return None
        top = max(fit, key=lambda trial: trial.score)
        close = (trial for trial in fit if not top.beats(trial))
        return max(close, key=lambda trial: (trial.members.count(0), trial.score))


def advise(
    problem: HierarchyProblem,
    plan: Plan,
    budget: float | None = None,
    timer: Callable[[], float] = time.process_time,
) -> Advice:
    """By default the budget is what the plan's members cost. It runs on this process alone."""
    problem = replace(problem, report=Report())
    clock = problem.clock(plan)
    between = max(clock.longest_taken, 1 / problem.method.feeds(clock.longest_taken))
    span = min(problem.horizon, max(_ANALYSES * between, problem.horizon / 10))
    own = _trial(problem, plan.first, plan.particles, span)
    state = problem.model.m0 if own.mean is None else own.mean
    steps = max(1, min(clock.steps, round(between / clock.longest_taken)))
    seconds, drifts = _forecasts(problem, plan, state, steps, timer)
    costs = [one / seconds[-1] for one in seconds]
    budget = budget or max(2.0, float(np.dot(costs, plan.particles)))
    others = (one for one in choices(costs, budget, plan.particles) if one != own.members)
    trials = [own, *(_trial(problem, plan.first, one, span) for one in others)]
    return Advice(seconds, drifts, budget, span, trials)


def choices(costs: Sequence[float], budget: float, own: Members) -> list[Members]:
    """The finest alone; and a few of it, with the rest spent on one other level or on all.

    A fixed level costs nothing, and keeps its `own` members.
    """
    coarser, most = range(len(costs) - 1), math.floor(budget + 1e-9)
    found = [(*[0] * len(coarser), most)]
    for used in [*([k] for k in coarser), list(coarser)]:
        paid = [k for k in used if costs[k]]
        counts = {k: own[k] if k in used else 0 for k in coarser}
        needed = sum(max(_MOST, own[k]) * costs[k] for k in paid)
        fewest = max(1, math.floor(budget - needed + 1e-9))
        for fine in sorted({fewest, max(fewest, most // 2), max(fewest, 3 * most // 4)}):
            for k in paid:
                share = (budget - fine) / len(paid) / costs[k]
                counts[k] = min(math.floor(share + 1e-9), max(_MOST, own[k]))
            if all(counts[k] > 1 for k in used):
                found.append((*counts.values(), fine))
    return list(dict.fromkeys(found))


def _trial(problem: HierarchyProblem, first: int, members: Members, span: float) -> Trial:
    problem, started = _without(problem, first, members), time.process_time()
    plan = Budget(first, tuple(count or 2 for count in members), (1,) * len(members))
    estimator, totals = HierarchyEstimator(problem, plan, Comm()), []
    try:
        for block in range(_SETTLING, _BLOCKS + 1):
            estimator.advance(estimator.tick_at(span * block / _BLOCKS))
            totals.append((fields := estimator.estimate().fields)["log_likelihood"])
    except DivergenceError:
        totals.append(np.array(math.nan))
    finally:
        estimator.close()
    if not np.isfinite(totals).all():
        return Trial(members, None, time.process_time() - started)
    return Trial(members, np.diff(totals), time.process_time() - started, fields["mean"])


def _without(problem: HierarchyProblem, first: int, members: Members) -> HierarchyProblem:
    """A level that is left out gives way to one without spread, so that the transfers stay."""
    if all(members):
        return problem
    old, means = problem.hierarchy, prior_means(problem)
    models = [
        model if count else FixedEnsemble(np.column_stack([mean, mean]), space)
        for model, count, mean, space in zip(old.models, members, means, old.spaces, strict=True)
    ]
    weights = old.weights and [w * bool(n) for w, n in zip(old.weights, members, strict=True)]
    if not any(members[:-1]):
        weights = [*[0.0] * (len(members) - 1), 1.0]
    prolong, restrict = (
        [getattr(transfer, way).given for transfer in old.transfers]
        for way in ("prolong", "restrict")
    )
    steps = old.longest_steps(problem.dt(first))
    return replace(
        problem, hierarchy=Hierarchy(models, prolong, restrict, steps, weights or "auto")
    )


def _forecasts(
    problem: HierarchyProblem, own: Plan, state: Floats, steps: int, timer: Callable[[], float]
) -> tuple[list[float], list[float | None]]:
    """Each level's seconds and drift, in so many steps from the finest's `state`."""
    hierarchy, count = problem.hierarchy, len(problem.models)
    plan = Budget(own.first, tuple(max(_TIMED, n) for n in own.particles), (1,) * count)
    clock, starts = problem.clock(plan), hierarchy.transfers.centres(state, prior_means(problem))
    seconds, ends = [0.0] * count, list(starts)
    for k in (k for k in range(count) if not hierarchy.fixed[k]):
        level, times = Level(problem, plan, plan.terms[k], Comm()), []
        for _ in range(_REPEATS + 1):  # The first may compile.
            level.hold(np.repeat(starts[k][:, None], plan.particles[k], axis=1))
            started = timer()
            failure = level.advance(clock, 0, steps)
            times.append(timer() - started)
        seconds[k] = max(min(times), 1e-9) / plan.particles[k] / clock.offset(steps, clock.level)
        ends[k] = level.ensemble.state.mean + (0.0 if failure is None else math.nan)
    wanted, drifts = hierarchy.transfers.centres(ends[-1], ends), list[float | None]()
    for k in range(count - 1):
        reached = hierarchy.transfers[k].restrict.reached
        missed, moved = (np.linalg.norm((x[k] - wanted[k])[reached]) for x in (ends, starts))
        drifts.append(None if hierarchy.fixed[k] or not moved else float(missed / moved))
    return seconds, [*drifts, None]
