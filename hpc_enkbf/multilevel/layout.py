"""Share out ranks among terms by cost."""

import heapq
import math
from collections.abc import Sequence

from ..compiled.simd import NARROW
from .plan import Problem, Term

_SHARDING_LOSS = 0.04
"""Time lost per doubling of a term's ranks. It makes whole terms win ties."""

Schedule = list[tuple[int, tuple[int, ...]]]
"""Indices of terms with their ranks. Every rank keeps to this order, so none can deadlock."""


def term_seconds(problem: Problem, term: Term) -> float:
    """Projected core-seconds per unit of model time."""
    return problem.prepared.costs.seconds(term.particles, term.coupled) / problem.dt(term.level)


def lay_out(problem: Problem, terms: Sequence[Term], ranks: int) -> Schedule:
    """Assign ranks to terms. A rank gets at least a vector's worth of particles, or stays idle."""
    costs = [term_seconds(problem, term) for term in terms]
    return share_out(costs, [-(-term.particles // NARROW) for term in terms], ranks)


def share_out(costs: Sequence[float], limits: Sequence[int], ranks: int) -> Schedule:
    """The quickest of a few schedules for tasks of these costs, each on at most `limits` ranks."""
    candidates = [_apportion(costs, limits, ranks)]
    for slack in (1.5, 1.2, 1.0, 0.7, 0.5, 0.3):
        most = slack * sum(costs) / ranks
        pairs = zip(costs, limits, strict=True)
        candidates.append([min(math.ceil(cost / most), limit, ranks) for cost, limit in pairs])
    return min((_schedule(costs, widths, ranks) for widths in candidates), key=lambda s: s[0])[1]


def _apportion(costs: Sequence[float], limits: Sequence[int], ranks: int) -> list[int]:
    """One rank for each task, then each spare rank to the task that is slowest."""
    widths = [1] * len(costs)
    queue = [(-cost, task) for task, cost in enumerate(costs) if limits[task] > 1]
    heapq.heapify(queue)
    for _ in range(ranks - len(costs)):
        if not queue:
            break
        task = heapq.heappop(queue)[1]
        widths[task] += 1
        if widths[task] < limits[task]:
            heapq.heappush(queue, (-costs[task] / widths[task], task))
    return widths


def _schedule(costs: Sequence[float], widths: list[int], ranks: int) -> tuple[float, Schedule]:
    """Place tasks, widest and dearest first, on the ranks that are free soonest."""
    free = [(0.0, rank) for rank in range(ranks)]
    schedule = []
    for task in sorted(range(len(costs)), key=lambda task: (-widths[task], -costs[task])):
        width = widths[task]
        chosen = [heapq.heappop(free) for _ in range(width)]
        end = chosen[-1][0] + costs[task] / width * (1 + _SHARDING_LOSS * math.log2(width))
        for _, rank in chosen:
            heapq.heappush(free, (end, rank))
        schedule.append((task, tuple(sorted(rank for _, rank in chosen))))
    return max(free)[0], schedule
