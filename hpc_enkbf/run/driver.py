"""The loop over time. It knows nothing of files or terminals."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpc_enkbf.errors import DivergenceError
from hpc_enkbf.multilevel import Estimate, Estimator
from hpc_enkbf.parallel import Comm
from hpc_enkbf.run.schedule import Schedule

SLICE_SECONDS = 1.0
LONGEST_SLICE_SECONDS = 5.0


@dataclass(frozen=True)
class Pause:
    """A moment between slices: the fraction of the run done, and the estimate if one was due."""

    done: float
    estimate: Estimate | None


def drive(estimator: Estimator, schedule: Schedule, comm: Comm) -> Iterator[Pause]:
    """Advance to the end of `schedule`, pausing at each output and about once a second.

    Collective: all ranks iterate together, and pause at the same ticks.
    """
    coarsest = estimator.coarsest
    end = schedule.steps * coarsest
    length = coarsest
    for step in schedule:
        due = step * coarsest
        if due < estimator.tick:
            continue
        while (start := estimator.tick) < due:
            stop = min((start // length + 1) * length, due)
            started = time.monotonic()
            estimator.advance(stop)
            tick_seconds = (time.monotonic() - started) / (stop - start)
            length = comm.broadcast(slice_length(tick_seconds, length, coarsest))
            if stop < due:
                yield Pause(stop / end, None)
        estimate = estimator.estimate()
        with comm.agree():
            _require_finite(estimate)
        yield Pause(due / end, estimate)


def slice_length(tick_seconds: float, previous: int, coarsest: int) -> int:
    """Ticks in the next slice: a power of two that takes up to `SLICE_SECONDS`.

    Only slices of whole coarsest steps give every term work in proportion to its ranks, so
    shorter ones are kept for jobs that would otherwise fall silent for long.
    """
    affordable = SLICE_SECONDS / max(tick_seconds, 1e-9)
    length = min(2 ** max(0, math.floor(math.log2(affordable))), 4 * previous)
    if coarsest * tick_seconds <= LONGEST_SLICE_SECONDS:
        return max(length, coarsest)
    return length


def _require_finite(estimate: Estimate) -> None:
    for name, values in estimate.fields.items():
        if not np.isfinite(values).all():
            raise DivergenceError(
                f"The estimate diverged: `{name}` is not finite at time {estimate.time:g}. "
                "Raise levels.first to take shorter steps, and check that the model is stable."
            )
