"""What a whole run and an online filter both need to start."""

import warnings
from collections.abc import Callable, Sequence
from numbers import Integral

import numpy as np

from hpc_enkbf.arrays import Floats
from hpc_enkbf.errors import InputError
from hpc_enkbf.filter.settings import FilterSettings
from hpc_enkbf.multilevel import (
    Estimator,
    Plan,
    Problem,
    project,
)
from hpc_enkbf.multilevel.exact import estimator_for
from hpc_enkbf.parallel import Comm, nodes
from hpc_enkbf.run.preflight import check_memory

Phi = Callable[[Floats], Floats]
DEFAULTS = FilterSettings()


def plan_of(
    first: int | None, particles: int | Sequence[int] | None, replicas: int | Sequence[int] | None
) -> Plan:
    """The plan that these arguments describe."""
    if first is None or particles is None:
        raise InputError(
            "first or particles is missing. Give both, such as first=4, particles=[256, 64], or "
            "else a tolerance."
        )
    sizes, copies = np.atleast_1d(particles), np.atleast_1d(1 if replicas is None else replicas)
    if not (isinstance(first, Integral) and sizes.dtype.kind in "iu" and copies.dtype.kind in "iu"):
        raise InputError(
            f"first, particles and replicas are {first!r}, {particles!r} and {replicas!r}; "
            "expected whole numbers."
        )
    copies = np.repeat(copies, len(sizes)) if len(copies) == 1 else copies
    return Plan(int(first), tuple(sizes.tolist()), tuple(copies.tolist()))


def launch(problem: Problem, plan: Plan, comm: Comm, quietly: bool = False) -> Estimator:
    """The estimator of a plan that fits in memory. Collective."""
    machines = nodes(comm)
    with comm.agree():
        expected = project(problem, plan, comm.size)
        check_memory(expected.memory, machines)
    warn(() if quietly else expected.warnings, comm, depth=4)
    return estimator_for(problem, plan, comm)


def warn(messages: Sequence[str], comm: Comm, depth: int = 3) -> None:
    """Warn on rank 0."""
    for message in messages if comm.rank == 0 else ():
        warnings.warn(message, stacklevel=depth)
