"""Which ranks share a machine, and how much memory they may still take there."""

import socket
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import psutil

from hpc_enkbf.parallel.comm import Comm


@dataclass(frozen=True)
class Node:
    """One machine of the job, with the bytes that its ranks have together: now, and at best."""

    name: str
    ranks: tuple[int, ...]
    available: int
    capacity: int = 0
    each: int = sys.maxsize  # what `ulimit -v` or `-d` leaves to a single rank


def nodes(comm: Comm) -> list[Node]:
    """The machines that `comm` runs on. Collective; every rank gets the same answer."""
    reports = comm.allgather((socket.gethostname(), available_memory(), _capacity(), _own_limit()))
    members: dict[str, list[int]] = {}
    for rank, (name, *_) in enumerate(reports):
        members.setdefault(name, []).append(rank)
    return [
        Node(name, tuple(ranks), min(reports[rank][1] for rank in ranks), *reports[ranks[0]][2:])
        for name, ranks in members.items()
    ]


def available_memory(root: Path = Path("/")) -> int:
    """Bytes this process can take without swapping or passing a limit of its control group.

    Slurm and containers set such limits. `root` is where `proc` and `sys` are mounted.
    """
    rooms = [limit - used for limit, used in _cgroup_limits(root)]
    return max(0, min([psutil.virtual_memory().available, *rooms]))


def _own_limit() -> int:
    process, rooms = psutil.Process(), [sys.maxsize]
    for name, used in ("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data"):
        if hasattr(psutil, name) and (limit := process.rlimit(getattr(psutil, name))[0]) >= 0:
            rooms.append(max(0, limit - getattr(process.memory_info(), used, 0)))
    return min(rooms)


def _capacity() -> int:
    return min([psutil.virtual_memory().total, *(limit for limit, _ in _cgroup_limits(Path("/")))])


def _cgroup_limits(root: Path) -> Iterator[tuple[int, int]]:
    """Each memory limit and its use, from this process's control group up to the top one."""
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:  # cgroup v2
            mount, limit_file, used_key = "sys/fs/cgroup", "memory.max", "anon"
        elif "memory" in controllers.split(","):
            mount, limit_file = "sys/fs/cgroup/memory", "memory.limit_in_bytes"
            used_key = "total_rss"
        else:
            continue
        innermost = Path(group.lstrip("/"))
        for ancestor in (innermost, *innermost.parents):
            folder = root / mount / ancestor
            limit = _read(folder / limit_file).strip()
            if limit.isdigit():
                # Cached files count against the limit too, but the kernel gives them back.
                usage = dict(row.split() for row in _read(folder / "memory.stat").splitlines())
                yield int(limit), int(usage.get(used_key, 0))


def _read(path: Path) -> str:
    """The text of a kernel file, or nothing on a system that lacks it."""
    try:
        return path.read_text()
    except OSError:
        return ""
