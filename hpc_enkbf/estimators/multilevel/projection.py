"""What a plan will need, worked out without building an ensemble."""

from dataclasses import replace

from hpc_enkbf.estimators.base import BASE_BYTES, CACHE_BYTES, Projection, TermProjection
from hpc_enkbf.estimators.multilevel.advice import warnings_for
from hpc_enkbf.estimators.multilevel.layout import arrange, data_seconds, term_seconds
from hpc_enkbf.estimators.plan import Plan
from hpc_enkbf.estimators.problem import Problem
from hpc_enkbf.parallel import can_share, shard

_OUTPUT, _WRITTEN = 2e-3, 4e8
"""Seconds for any output, and the bytes of it that are gathered and written in a second."""
_MOST_RANKS = 2**14


def project(problem: Problem, plan: Plan, ranks: int) -> Projection:
    """Lay out `plan` on this many ranks."""
    model, costs, terms = problem.model, problem.method.forecaster.costs, plan.terms
    layout = arrange(problem, terms, ranks)
    held = problem.method.held(layout.shards)
    vectors = 8 * (model.dim + model.obs_dim) * (4 * len(plan.levels) + 24)
    part = model.nbytes * (layout.shards > 1) + costs.table_bytes() + vectors
    shared = model.nbytes if layout.shards > 1 and can_share() else 0
    caches = CACHE_BYTES * problem.method.caches_data // min(layout.shards, 8)  # See `row_doubles`.
    memory = [BASE_BYTES + caches + model.nbytes - shared + int(held * part)] * ranks
    memory[0] += _output_bytes(problem, plan) * 3 // 2
    seconds, widths = dict.fromkeys(plan.levels, 0.0), dict.fromkeys(plan.levels, 1)
    workers: dict[int, set[int]] = {level: set() for level in plan.levels}
    stepped, copies = set(), problem.lagged_outputs
    for index, teams in layout.schedule:
        term = terms[index]
        seconds[term.level] += term_seconds(problem, term)
        workers[term.level].update(layout.ranks(teams))
        widths[term.level] = max(widths[term.level], len(teams))
        for place, team in enumerate(teams):
            count = len(shard(term.particles, len(teams), place))
            needed = int(held * (1 + term.coupled) * costs.ensemble_bytes(count) * (1 + copies))
            if (term.level, teams) not in stepped:
                needed += int(
                    held * costs.ensemble_bytes(count) * problem.method.work_copies(copies)
                )
                needed += problem.method.buffer_bytes(
                    term.particles, count, term.coupled, layout.shards
                )
            for rank in layout.ranks([team]):
                memory[rank] += needed
        stepped.add((term.level, teams))
    total = sum(seconds.values())
    rows = []
    for level, size, replicas in zip(plan.levels, plan.particles, plan.replicas, strict=True):
        form, share = problem.method.form(size), seconds[level] / total
        where = tuple(sorted(workers[level])), widths[level]
        rows.append(TermProjection(level, level > plan.first, size, replicas, form, share, *where))
    idle = ranks - len(set().union(*workers.values()))
    wall = _wall_seconds(problem, plan, layout.seconds)
    alone = _wall_seconds(problem, plan, total + data_seconds(problem, terms, 1))
    found = warnings_for(problem, plan, idle)
    core, step = total * _extra_steps(problem, plan), problem.steps(plan)[0]
    efficiency = min(1.0, alone / wall / ranks)
    return Projection(rows, memory, core, found, layout.shards, wall, step, efficiency, shared)


def worthwhile_ranks(problem: Problem, plan: Plan) -> int:
    """The largest power of two that is projected to be at least half efficient."""
    problem, ranks = replace(problem, state_shards=None), 1

    def wall(count: int) -> float:
        return _wall_seconds(problem, plan, arrange(problem, plan.terms, count).seconds)

    alone = wall(1)
    while ranks < _MOST_RANKS and wall(2 * ranks) * ranks <= alone:
        ranks *= 2
    return ranks


def _extra_steps(problem: Problem, plan: Plan) -> float:
    """Outputs between the steps add more of them, and a smoother adds work to each."""
    if not problem.outputs:
        return 1.0
    ratio = problem.clock(plan).steps * problem.dt(plan.first) / problem.horizon
    return problem.method.extra_steps(ratio) * (
        1 + problem.method.copy_cost * problem.lagged_outputs
    )


def _output_bytes(problem: Problem, plan: Plan) -> int:
    return 8 * problem.model.dim * (3 + 2 * len(plan.levels))


def _wall_seconds(problem: Problem, plan: Plan, stepping: float) -> float:
    outputs = (problem.outputs.count + 1 if problem.outputs else 0) / problem.horizon
    each = _OUTPUT + _output_bytes(problem, plan) / _WRITTEN
    return stepping * _extra_steps(problem, plan) + outputs * (each)
