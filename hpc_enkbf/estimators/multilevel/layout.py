"""Share out ranks among terms by cost.

Ranks form equal teams, which cut the states alike. A term runs on one team or more, which share
out its particles.
"""

import functools
import heapq
import math
from collections.abc import Sequence
from typing import NamedTuple

from hpc_enkbf.core import InputError
from hpc_enkbf.estimators.plan import Term
from hpc_enkbf.estimators.problem import Problem
from hpc_enkbf.kernels.simd import NARROW
from hpc_enkbf.models import Cut
from hpc_enkbf.twin.continuous import Twin

_SHARDING_LOSS = 0.02
"""Time lost per doubling of a term's ranks, beyond the work that every rank repeats."""
_MISJUDGED = 0.15
"""How far a projected time may be off. That unbalances ranks, unless they all share the task."""
_SIMULATE, _TWIN_STEP = 25e-9, 20e-6
"""Seconds for a state, and for a call, in a twin's step."""

Assignment = list[tuple[int, tuple[int, ...]]]
"""Indices of terms with their ranks. Every rank keeps to this order, so none can deadlock."""


class Arrangement(NamedTuple):
    """Team k has the `shards` ranks from k `shards` on."""

    shards: int
    schedule: Assignment  # to teams
    seconds: float  # of wall clock per unit of model time, projected

    def ranks(self, teams: Sequence[int]) -> list[int]:
        """The ranks of these teams."""
        return [team * self.shards + place for team in teams for place in range(self.shards)]


class Task(NamedTuple):
    """Work that can be shared among `limit` ranks at most."""

    cost: float
    limit: int
    repeated: float = 0.0  # the part of the cost that more ranks do not shrink
    added: float = 0.0  # on two or more

    def seconds(self, width: int) -> float:
        """On this many ranks."""
        return self.repeated + (self.cost - self.repeated) / width + self.added * (width > 1)


def term_seconds(problem: Problem, term: Term, shards: int = 1) -> float:
    """Projected core-seconds per unit of model time, for one of this many subdomains."""
    cut = problem.method.cuts(shards) if shards > 1 else Cut()
    return problem.method.seconds(term.particles, term.coupled, problem.dt(term.level), cut)


def data_seconds(problem: Problem, terms: Sequence[Term], shards: int) -> float:
    """Likewise to read or simulate the data, which every team does."""
    source, model = problem.source, problem.model
    held = problem.method.cuts(shards).held if shards > 1 else 1.0
    seconds = problem.method.reading_seconds(problem.dt(max(terms).level), held)
    if isinstance(source, Twin):
        step = _SIMULATE * model.dim * (held if source.divisible else 1.0)
        seconds += (step + _TWIN_STEP * min(shards, 3)) / source.dt
    return seconds


def shard_choices(problem: Problem, ranks: int) -> list[int]:
    """Into how many subdomains these ranks may cut the states."""
    choices = [n for n in range(1, min(ranks, problem.model.dim) + 1) if ranks % n == 0]
    if (forced := problem.state_shards) is not None:
        if forced not in choices:
            raise InputError(
                f"state_shards is {forced}, which does not divide the {ranks} rank(s) of this run. "
                f"Use a multiple of {forced} ranks, or remove state_shards to have it chosen."
            )
        return [forced]
    return choices if problem.settings.localization else [1]


def arrange(problem: Problem, terms: Sequence[Term], ranks: int) -> Arrangement:
    """The quickest way to run these terms."""
    ways = (_arranged(problem, terms, n, ranks // n) for n in shard_choices(problem, ranks))
    return min(ways, key=lambda one: one.seconds)


def _arranged(problem: Problem, terms: Sequence[Term], shards: int, teams: int) -> Arrangement:
    """A team gets a vector's worth of particles or more, unless a user's function moves them."""
    seconds = functools.cache(lambda term: term_seconds(problem, term, shards))
    kinds = [term._replace(replica=0) for term in terms]
    least = shards if problem.model.A is None else NARROW
    limits = [-(-term.particles // min(least, NARROW)) for term in terms]
    # What the smallest shard costs is about what each added team repeats and communicates.
    repeated = [0.8 * seconds(term._replace(particles=2)) for term in kinds]
    costs = problem.method.forecaster.costs
    cut = problem.method.cuts(shards) if shards > 1 else Cut()
    sharing = (costs.sharing_seconds(term.particles, term.coupled, cut) for term in terms)
    added = [one / problem.dt(term.level) for one, term in zip(sharing, terms, strict=True)]
    tasks = list(map(Task, map(seconds, kinds), limits, repeated, added))
    wall, schedule = _quickest(tasks, teams)
    return Arrangement(shards, schedule, wall + data_seconds(problem, terms, shards))


def share_out(costs: Sequence[float], limits: Sequence[int], ranks: int) -> Assignment:
    """A quick schedule for tasks of these costs, each on at most `limits` ranks."""
    return _quickest(list(map(Task, costs, limits)), ranks)[1]


def _quickest(tasks: Sequence[Task], ranks: int) -> tuple[float, Assignment]:
    """The best of a few."""
    costs, limits, repeated, _ = zip(*tasks, strict=True)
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
    schedules = [_schedule(tasks, widths, ranks) for widths in candidates]
    quickest = min(schedules, key=lambda timed: timed[0])
    # Given a rank for each, tasks keep ranks of their own unless that is clearly slower.
    apart = ranks >= len(costs) and schedules[0][0] <= (1 + _MISJUDGED) * quickest[0]
    return schedules[0] if apart else quickest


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


def _schedule(tasks: Sequence[Task], widths: list[int], ranks: int) -> tuple[float, Assignment]:
    """Place tasks, widest and dearest first, on the ranks that are free soonest."""
    free = [(0.0, rank) for rank in range(ranks)]
    schedule, longest = [], 0.0
    for task in sorted(range(len(tasks)), key=lambda task: (-widths[task], -tasks[task].cost)):
        width = widths[task]
        chosen = [heapq.heappop(free) for _ in range(width)]
        seconds = tasks[task].seconds(width)
        longest = max(longest, seconds if width < ranks else 0.0)
        end = chosen[-1][0] + seconds * (1 + _SHARDING_LOSS * math.log2(width))
        for _, rank in chosen:
            heapq.heappush(free, (end, rank))
        schedule.append((task, tuple(sorted(rank for _, rank in chosen))))
    return max(free)[0] + _MISJUDGED * longest, schedule
