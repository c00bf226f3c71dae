"""Share out ranks among the levels by their cost, and project what a hierarchy will need."""

from hpc_enkbf.estimators.base import BASE_BYTES, CACHE_BYTES, Projection, TermProjection
from hpc_enkbf.estimators.hierarchy.problem import HierarchyProblem, substeps
from hpc_enkbf.estimators.multilevel.layout import Assignment, share_out
from hpc_enkbf.estimators.plan import Plan
from hpc_enkbf.methods.parameters.choice import parameter_warnings
from hpc_enkbf.methods.shared.covariance import FEW
from hpc_enkbf.models import Model
from hpc_enkbf.noise import round_up

_STATE_STEP, _ANALYSED = 3e-8, 3e-8
"""Seconds to step a state of a member, and to analyse it. A model's own cost is not known."""
_COPIES = 6
"""Of all members, during an analysis."""


def steps_taken(problem: HierarchyProblem, plan: Plan) -> list[float | None]:
    """The longest that each level really takes, or None for a fixed one."""
    longest = problem.clock(plan).longest_taken
    return [own and longest / substeps(longest, own) for own in problem.longest_steps(plan)]


def member_costs(problem: HierarchyProblem, plan: Plan) -> list[float]:
    """States times steps in a unit of time, for a member of each level."""
    levels = zip(problem.models, steps_taken(problem, plan), strict=True)
    return [model.dim / dt if dt else 0.0 for model, dt in levels]


def schedule(problem: HierarchyProblem, plan: Plan, ranks: int) -> Assignment:
    """The ranks of each of the plan's terms."""
    each, terms = member_costs(problem, plan), plan.terms
    costs = [each[term.level - plan.first] * term.particles for term in terms]
    limits = [term.particles if cost else 1 for term, cost in zip(terms, costs, strict=True)]
    return share_out([cost or 1e-3 * max(costs) for cost in costs], limits, ranks)


def project(problem: HierarchyProblem, plan: Plan, ranks: int) -> Projection:
    """Lay out `plan` on this many ranks."""
    terms, tasks, steps = plan.terms, schedule(problem, plan, ranks), steps_taken(problem, plan)
    seconds = [
        _STATE_STEP * cost * n
        for cost, n in zip(member_costs(problem, plan), plan.particles, strict=True)
    ]
    doubles = sum(m.dim * round_up(n) for m, n in zip(problem.models, plan.particles, strict=True))
    doubles *= 1 + problem.lagged_outputs
    rate = problem.method.feeds(problem.clock(plan).longest_taken)
    analysis = rate * (_ANALYSED * doubles + 1e-3 + 5e-11 * min(problem.method.readings, FEW) ** 3)
    busy, replicas = [0.0] * ranks, [set[int]() for _ in range(ranks)]
    workers: dict[int, list[tuple[int, ...]]] = {level: [] for level in plan.levels}
    for index, team in tasks:
        workers[(term := terms[index]).level].append(team)
        for rank in team:
            most = -(-term.particles // len(team)) / term.particles
            busy[rank] += seconds[term.level - plan.first] * most
            replicas[rank].add(term.replica)
    rows = []
    for k, (level, teams) in enumerate(workers.items()):
        where = tuple(sorted({rank for team in teams for rank in team})), max(map(len, teams))
        shape = level, False, plan.particles[k], plan.replicas[k]
        rows.append(
            TermProjection(*shape, "shared", seconds[k] / sum(seconds), *where, steps[k] or 0.0)
        )
    models = sum(m.nbytes if isinstance(m, Model) else m.states.nbytes for m in problem.models)
    base = BASE_BYTES + CACHE_BYTES * problem.method.caches_data + models
    sample = 3 * problem.model.dim * round_up(sum(plan.particles) + plan.particles[-1])
    working = 8 * max(_COPIES * doubles, 2 * doubles + sample) + _taper_bytes(problem)
    memory = [base + (working + 24 * doubles * len(own)) * bool(own) for own in replicas]
    wall = max(time + analysis * len(own) for time, own in zip(busy, replicas, strict=True))
    core = plan.replicas[0] * (sum(seconds) + analysis)
    notes = _warnings(problem, steps, replicas.count(set()))
    longest = problem.clock(plan).longest_taken
    return Projection(rows, memory, core, notes, 1, wall, longest, min(1.0, core / wall / ranks))


def worthwhile_ranks(problem: HierarchyProblem, plan: Plan) -> int:
    """The largest power of two that is projected to be at least half efficient."""
    ranks = 1
    while project(problem, plan, 2 * ranks).efficiency >= 0.5:
        ranks *= 2
    return ranks


def _taper_bytes(problem: HierarchyProblem) -> int:
    """For the pairs of a reading with a state, and with another reading."""
    pairs, readings = 0.0, problem.method.readings
    for model, own in zip(
        problem.models, problem.settings.by_level(len(problem.models)), strict=True
    ):
        if own.taper is not None:
            near = problem.changed(localization=own.taper).method.near
            pairs += near * (model.dim + 2 * readings)
    return int(24 * pairs)


def _warnings(problem: HierarchyProblem, steps: list[float | None], idle: int) -> list[str]:
    flaws = {k: problem.flaw_at(k, dt) for k, dt in enumerate(steps) if dt}
    found = [f"on level {k}, {flaw}. Shorten it in `steps`." for k, flaw in flaws.items() if flaw]
    if larger := [k for k in flaws if problem.models[k].dim > problem.model.dim]:
        found.append(
            f"level {larger[0]} has more states than the last, which gives the result. List the "
            "models from the coarsest to the finest."
        )
    found += parameter_warnings(problem.model.space, problem.settings, 0, "a Hierarchy")
    if idle:
        found.append(
            f"{idle} of the ranks will be idle, because a rank takes at least one member. Use "
            "fewer ranks, or more replicas."
        )
    return found
