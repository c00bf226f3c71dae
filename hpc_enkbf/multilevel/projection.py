"""What a plan will need, worked out without building an ensemble."""

from dataclasses import dataclass

from hpc_enkbf.multilevel.advice import warnings_for
from hpc_enkbf.multilevel.layout import assign_ranks, term_seconds
from hpc_enkbf.multilevel.plan import Plan
from hpc_enkbf.multilevel.problem import Problem
from hpc_enkbf.parallel import shard

_BASE_BYTES = 300 * 2**20
"""The interpreter with its libraries, and the bounded caches of data."""


@dataclass(frozen=True)
class TermProjection:
    """One term with all its replicas."""

    level: int
    coupled: bool
    particles: int
    replicas: int
    gain_form: str
    share: float  # of the cost
    ranks: tuple[int, ...]


@dataclass(frozen=True)
class Projection:
    """The layout of a plan, with projected memory and time."""

    terms: list[TermProjection]
    memory: list[int]  # bytes on each rank
    core_seconds: float  # per unit of model time
    warnings: list[str]


def project(problem: Problem, plan: Plan, ranks: int) -> Projection:
    """Lay out `plan` on this many ranks."""
    model, costs, terms = problem.model, problem.prepared.costs, plan.terms
    outputs = 8 * (model.dim + model.obs_dim) * (8 * len(plan.levels) + 40)
    memory = [_BASE_BYTES + model.nbytes + costs.table_bytes() + outputs] * ranks
    seconds = dict.fromkeys(plan.levels, 0.0)
    workers: dict[int, set[int]] = {level: set() for level in plan.levels}
    stepped = set()
    for index, group in assign_ranks(problem, terms, ranks):
        term = terms[index]
        seconds[term.level] += term_seconds(problem, term)
        workers[term.level].update(group)
        for place, rank in enumerate(group):
            count = len(shard(term.particles, len(group), place))
            memory[rank] += (1 + term.coupled) * costs.ensemble_bytes(count)
            if (term.level, group) not in stepped:
                memory[rank] += problem.buffer_bytes(term.particles, count, term.coupled)
        stepped.add((term.level, group))
    total = sum(seconds.values())
    rows = [
        TermProjection(
            level,
            level > plan.first,
            size,
            replicas,
            problem.form(size).value,
            seconds[level] / total,
            tuple(sorted(workers[level])),
        )
        for level, size, replicas in zip(plan.levels, plan.particles, plan.replicas, strict=True)
    ]
    idle = ranks - len(set().union(*workers.values()))
    if problem.outputs and not problem.at_instants:  # Outputs between the steps add more.
        total *= problem.clock(plan).steps * problem.dt(plan.first) / problem.horizon
    return Projection(rows, memory, total, warnings_for(problem, plan, idle))
