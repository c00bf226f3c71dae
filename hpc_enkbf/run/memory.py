"""Refusing, before any work, a run that would run out of memory."""

from collections.abc import Sequence

from hpc_enkbf.core import InputError, format_bytes
from hpc_enkbf.estimators import Projection
from hpc_enkbf.parallel import Node


def plan_memory(machines: Sequence[Node]) -> float:
    """The bytes that a plan for a tolerance may give to its ensembles."""
    return 0.7 * sum(min(node.capacity, node.each * len(node.ranks)) for node in machines)


def check_projection(expected: Projection, machines: Sequence[Node]) -> None:
    """Refuse a plan whose projected memory does not fit."""
    check_memory(expected.memory, machines, shared=expected.shared)


def check_memory(
    memory: Sequence[int],
    machines: Sequence[Node],
    fix: str = "Lower levels.particles, levels.replicas or any lag",
    shared: int = 0,
) -> None:
    """Refuse if the bytes that each rank needs, and those `shared`, do not fit on its node."""
    for node in machines:
        if (most := shared + max(memory[rank] for rank in node.ranks)) > node.each:
            raise InputError(
                f"The job does not fit in memory: a rank needs {format_bytes(most)}, and `ulimit` "
                f"leaves it {format_bytes(node.each)} on {node.name}. Raise that, or use more "
                "ranks."
            )
        needed = shared + sum(memory[rank] for rank in node.ranks)
        if needed > node.available:
            raise InputError(
                f"The job does not fit in memory: it needs {format_bytes(needed)} on {node.name}, "
                f"where {format_bytes(node.available)} is available. {fix}, or use more "
                "nodes; `enkbf check JOB --ranks K` shows the memory per rank."
            )
