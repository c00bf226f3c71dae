"""Everything that knows about processes: MPI, launchers, threads and the memory of a node."""

from hpc_enkbf.parallel.comm import BLOCK, Comm, is_shared
from hpc_enkbf.parallel.launcher import Launch, detect_launch, limit_threads, world
from hpc_enkbf.parallel.members import Members
from hpc_enkbf.parallel.nodes import Node, available_memory, nodes
from hpc_enkbf.parallel.partition import shard

__all__ = [
    "BLOCK",
    "Comm",
    "Launch",
    "Members",
    "Node",
    "available_memory",
    "detect_launch",
    "is_shared",
    "limit_threads",
    "nodes",
    "shard",
    "world",
]
