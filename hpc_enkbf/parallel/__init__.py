"""Everything that knows about processes: MPI, launchers, threads and the memory of a node.

What is listed here loads no Numba, so that `limit_threads` can come first.
"""

from hpc_enkbf.parallel.comm import BLOCK, Comm, is_shared
from hpc_enkbf.parallel.halo import Halo
from hpc_enkbf.parallel.launcher import Launch, detect_launch, limit_threads, world
from hpc_enkbf.parallel.members import Members
from hpc_enkbf.parallel.nodes import Node, available_memory, nodes
from hpc_enkbf.parallel.one_copy import can_share, from_first, keep_one_copy, made_once
from hpc_enkbf.parallel.pages import discard, release_freed
from hpc_enkbf.parallel.partition import shard
from hpc_enkbf.parallel.transpose import Transpose
