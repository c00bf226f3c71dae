"""What each rank runs for the scaling benchmark. Rank 0 prints one line of JSON.

Usage: LAUNCHER python -m benchmarks.ranks_side TASK_AS_JSON
"""

import json
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from hpc_enkbf.estimators.multilevel.estimator import MultilevelEstimator
from hpc_enkbf.parallel import Comm, limit_threads, nodes

from .launch import toml


class Watched:
    """An mpi4py communicator that tallies its traffic.

    A barrier before each collective tells the time spent waiting from the time spent sending.
    The wait for a halo counts as computing.
    """

    def __init__(self, mpi: Any, tally: Counter) -> None:
        self._mpi, self._tally = mpi, tally

    def __getattr__(self, name: str) -> Any:
        method = getattr(self._mpi, name)
        if name == "Irecv":
            return lambda array, rank: (
                self._tally.update(messages=1, message_bytes=array.nbytes) or method(array, rank)
            )
        if name not in ("Allreduce", "Alltoallv", "allgather", "bcast", "Barrier"):
            return method

        def timed(*args: Any, **options: Any) -> Any:
            started = time.perf_counter()
            self._mpi.Barrier()
            met = time.perf_counter()
            result = method(*args, **options)
            self._tally.update(waiting=met - started, communication=time.perf_counter() - met)
            if name == "Allreduce":
                self._tally.update(allreduces=1, allreduce_bytes=args[1].nbytes)
            elif name == "Alltoallv":
                counts, size = args[0][1][0], args[0][2].size
                sent = {
                    "messages": int(np.count_nonzero(counts)),
                    "message_bytes": size * sum(counts),
                }
                self._tally.update(sent)
            return result

        return timed

    def Split(self, *args: int) -> "Watched":
        return Watched(self._mpi.Split(*args), self._tally)


def _timed(work: Callable[[], object], comm: Comm, tally: Counter) -> dict[str, float]:
    """Seconds, split as a mean over the ranks, and rank 0's counts."""
    comm.barrier()
    tally.clear()
    started = time.perf_counter()
    work()
    comm.barrier()
    seconds, own = time.perf_counter() - started, dict(tally)
    tallies = comm.allgather(own)
    parts = ("waiting", "communication", "output")
    split = {part: float(np.mean([one.get(part, 0.0) for one in tallies])) for part in parts}
    return own | split | {"seconds": seconds, "compute": seconds - sum(split.values())}


def step(task: dict, comm: Comm, tally: Counter) -> dict[str, float]:
    """The median step on all ranks and, in turns with it, on rank 0 alone."""
    from hpc_enkbf.methods.settings import FilterSettings

    from .steps import CASES
    from .timing import our_steps

    case = CASES[task["case"]]
    model, settings = case.build(task["dim"]), FilterSettings("vanilla", "euler", **case.options)
    shared = our_steps(model, settings, task["size"], comm=comm)
    alone = our_steps(model, settings, task["alone"]) if comm.rank == 0 and task["alone"] else None
    runs, solo = [], []
    for _ in range(task["rounds"] + 1):
        runs.append(_timed(shared, comm, tally))
        started = time.perf_counter()
        if alone:
            alone()
        solo.append(time.perf_counter() - started)
    median = sorted(runs[1:], key=lambda run: run["seconds"])[task["rounds"] // 2]
    return median | {"alone": float(np.median(solo[1:]))}


def job(task: dict, comm: Comm, tally: Counter) -> dict[str, float]:
    """A whole `enkbf run`, from reading the job to the summary, with the kernels loaded."""
    from hpc_enkbf.job.execute import run_job_file
    from hpc_enkbf.run.context import Context
    from hpc_enkbf.storage.result import ResultWriter

    def watch(name: str) -> None:
        method = getattr(ResultWriter, name)

        def timed(*args: Any, **options: Any) -> None:
            started = time.perf_counter()
            method(*args, **options)
            tally.update(output=time.perf_counter() - started)

        setattr(ResultWriter, name, timed)

    for name in ("append", "publish_if_due", "finish"):
        watch(name)
    step(
        {"case": "localized", "dim": 100, "size": 64 * comm.size, "alone": 0, "rounds": 1},
        comm,
        tally,
    )
    with tempfile.TemporaryDirectory(dir=".") as own:
        path = Path(comm.broadcast(own), "job.toml")
        if comm.rank == 0:
            path.write_text(
                toml(task["job"] | {"output": {"path": "result.h5", "keep_checkpoint": False}})
            )
        return _timed(lambda: run_job_file(path, Context(comm, sys.stderr)), comm, tally)


def subdomains(task: dict, comm: Comm, tally: Counter) -> dict[str, float]:
    """A job's steps on all ranks and, in turns with them, on rank 0 alone.

    In a third turn every rank runs a smaller job of its own, which shows what the machine allows.
    """

    from .projection import opened, stepping

    with opened(task["tables"]) as spec:
        shared = MultilevelEstimator(spec.problem, spec.plan, comm)
        sent = stepping(shared, tally, task["steps"], 1)[1]
        if not task["rounds"]:
            return sent
        alone = MultilevelEstimator(spec.problem, spec.plan, Comm()) if comm.rank == 0 else None
        runs = []
    with opened(task["apart"]) as spec:
        apart = MultilevelEstimator(spec.problem, spec.plan, Comm())
    for _ in range(task["rounds"] + 1):
        solo = stepping(alone, tally, task["steps"], 1)[0] if alone else 0.0
        comm.barrier()
        seconds, best = (comm.max(stepping(e, tally, task["steps"], 1)[0]) for e in (shared, apart))
        runs.append((seconds, solo / seconds, solo / best))
    seconds, ratio, limit = np.median(runs[1:], axis=0)
    return {"seconds": seconds, "speed-up": ratio, "limit": limit, "shards": shared.layout.shards}


def main() -> None:
    limit_threads()
    from mpi4py import MPI

    task, tally = json.loads(sys.argv[1]), Counter()
    comm = Comm(Watched(MPI.COMM_WORLD, tally))
    figures = dict(
        (job if "job" in task else subdomains if "tables" in task else step)(task, comm, tally)
    )
    figures |= {"ranks": comm.size, "nodes": len(nodes(comm))}
    if comm.rank == 0:
        print(json.dumps(figures))


if __name__ == "__main__":
    main()
