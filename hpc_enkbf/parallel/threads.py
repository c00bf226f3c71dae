"""The threads that this process is given, for compiled work that splits into parts."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import Any

from threadpoolctl import ThreadpoolController

from hpc_enkbf.parallel.launcher import detect_launch
from hpc_enkbf.parallel.partition import shard

_LEAST_SECONDS = 5e-4
"""Less work than this does not repay the start of a thread."""


def thread_count() -> int:
    """NUMBA_NUM_THREADS or OMP_NUM_THREADS. Else 1 under a launcher, and else as many as BLAS."""
    for name in "NUMBA_NUM_THREADS", "OMP_NUM_THREADS":
        if (stated := os.environ.get(name, "").partition(",")[0].strip()).isdigit():
            return max(1, int(stated))
    if detect_launch() is not None:
        return 1
    return min([len(os.sched_getaffinity(0)), *(one.num_threads for one in _blas())])


@functools.cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def in_threads(work: Callable[[int, int], object], count: int, seconds: float) -> None:
    """Call `work(first, stop)` for parts of `range(count)`. All of it takes about `seconds`."""
    parts = min(count, int(seconds / _LEAST_SECONDS))
    if parts < 2 or (parts := min(parts, thread_count())) < 2:
        work(0, count)
        return
    work(0, 0)  # Any kernel is then compiled.
    first, *others = (shard(count, parts, k) for k in range(parts))
    with ThreadPoolExecutor(len(others)) as pool:
        started = [pool.submit(copy_context().run, work, part.start, part.stop) for part in others]
        work(first.start, first.stop)
        for one in started:
            one.result()


def by_rows(work: Callable[[slice], object], values: Any) -> None:
    """The same, for one quick pass over the rows of `values`."""
    in_threads(lambda first, stop: work(slice(first, stop)), len(values), 3e-10 * values.size)
