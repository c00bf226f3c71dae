"""Share out ranks among terms by cost."""

import heapq
import math
from collections.abc import Sequence

from hpc_enkbf.compiled.simd import NARROW
from hpc_enkbf.multilevel.plan import Term
from hpc_enkbf.multilevel.problem import Problem

_SHARDING_LOSS = 0.02
"""Time lost per doubling of a term's ranks, beyond the work that every rank repeats."""
_MISJUDGED = 0.15
"""How far a projected time may be off. That unbalances ranks, unless they all share the task."""

Assignment = list[tuple[int, tuple[int, ...]]]
"""Indices of terms with their ranks. Every rank keeps to this order, so none can deadlock."""


def term_seconds(problem: Problem, term: Term) -> float:
    """Projected core-seconds per unit of model time."""
    dt, analyses = problem.dt(term.level), problem.snapshot_costs
    seconds = problem.prepared.costs.seconds(term.particles, term.coupled) / dt
    return seconds + (analyses.seconds(term.particles, dt) * (1 + term.coupled) if analyses else 0)


def assign_ranks(problem: Problem, terms: Sequence[Term], ranks: int) -> Assignment:
    """Assign ranks to terms. A rank gets at least a vector's worth of particles, or stays idle."""
    costs = [term_seconds(problem, term) for term in terms]
    limits = [-(-term.particles // NARROW) for term in terms]
    # What the smallest shard costs is about what each added rank repeats and communicates.
    repeated = [0.8 * term_seconds(problem, term._replace(particles=2)) for term in terms]
    return share_out(costs, limits, ranks, repeated)


def share_out(
    costs: Sequence[float], limits: Sequence[int], ranks: int, repeated: Sequence[float] = ()
) -> Assignment:
    """The quickest of a few schedules for tasks of these costs, each on at most `limits` ranks.

    `repeated` is the part of each cost that more ranks do not shrink; by default none.
    """
    repeated = repeated or [0.0] * len(costs)
    candidates = [_apportion(costs, limits, ranks)]
    for slack in (1.5, 1.2, 1.0, 0.7, 0.5, 0.3):
        most = slack * sum(costs) / ranks
        pairs = zip(costs, limits, strict=True)
        candidates.append([min(math.ceil(cost / most), limit, ranks) for cost, limit in pairs])
    # With few ranks, the tasks that shard best can fill all of them and even out the rest.
    best = sorted(range(len(costs)), key=lambda task: (repeated[task] / costs[task], -costs[task]))
    for count in range(1, min(len(costs), 8) + 1) if ranks < len(costs) else ():
        shared = set(best[:count])
        candidates.append([min(ranks, n) if k in shared else 1 for k, n in enumerate(limits)])
    schedules = [_schedule(costs, repeated, widths, ranks) for widths in candidates]
    seconds, quickest = min(schedules, key=lambda timed: timed[0])
    # Given a rank for each, tasks keep ranks of their own unless that is clearly slower.
    apart = ranks >= len(costs) and schedules[0][0] <= (1 + _MISJUDGED) * seconds
    return schedules[0][1] if apart else quickest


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


def _schedule(
    costs: Sequence[float], repeated: Sequence[float], widths: list[int], ranks: int
) -> tuple[float, Assignment]:
    """Place tasks, widest and dearest first, on the ranks that are free soonest."""
    free = [(0.0, rank) for rank in range(ranks)]
    schedule, longest = [], 0.0
    for task in sorted(range(len(costs)), key=lambda task: (-widths[task], -costs[task])):
        width = widths[task]
        chosen = [heapq.heappop(free) for _ in range(width)]
        seconds = repeated[task] + (costs[task] - repeated[task]) / width
        longest = max(longest, seconds if width < ranks else 0.0)
        end = chosen[-1][0] + seconds * (1 + _SHARDING_LOSS * math.log2(width))
        for _, rank in chosen:
            heapq.heappush(free, (end, rank))
        schedule.append((task, tuple(sorted(rank for _, rank in chosen))))
    return max(free)[0] + _MISJUDGED * longest, schedule
