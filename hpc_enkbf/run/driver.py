"""The loop over time. It knows nothing of files or terminals."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from hpc_enkbf.core import DivergenceError
from hpc_enkbf.estimators import Estimate, Estimator
from hpc_enkbf.parallel import Comm
from hpc_enkbf.schedule import Outputs

SLICE_SECONDS = 1.0
LONGEST_SLICE_SECONDS = 5.0
_CAUTION, _FIRST_SLICE = 4.0, 64


@dataclass(frozen=True)
class Pause:
    """A moment between slices: the fraction of the run done, and the estimate if one was due."""

    done: float
    estimate: Estimate | None


class Ticking(Protocol):
    """Terms that advance together. `coarsest` is the number of ticks in their longest step."""

    coarsest: int

    @property
    def tick(self) -> int: ...

    def advance(self, tick: int) -> None: ...


class Slicer:
    """Advances a clock in slices of about a second. `tick_seconds` is a guess for the first."""

    def __init__(self, clock: Ticking, comm: Comm, tick_seconds: float) -> None:
        self._clock, self._comm = clock, comm
        # Allow for a guess that is too low, as a user's drift can make it.
        self._length = slice_length(_CAUTION * tick_seconds, _FIRST_SLICE, clock.coarsest)

    def until(self, due: int) -> Iterator[int]:
        """Advance to `due`, yielding each tick before it at which a slice ends. Collective."""
        clock = self._clock
        while (start := clock.tick) < due:
            stop = min((start // self._length + 1) * self._length, due)
            started = time.monotonic()
            clock.advance(stop)
            tick_seconds = (time.monotonic() - started) / (stop - start)
            length = slice_length(tick_seconds, self._length, clock.coarsest)
            self._length = self._comm.broadcast(length)
            if stop < due:
                yield stop


def drive(
    estimator: Estimator,
    outputs: Outputs,
    comm: Comm,
    tick_seconds: float = SLICE_SECONDS,
    everywhere: bool = True,
) -> Iterator[Pause]:
    """Advance to the last of `outputs`, pausing at each output and about once a second.

    Collective: all ranks iterate together, and pause at the same ticks.
    """
    end, slicer = estimator.tick_at(outputs.horizon), Slicer(estimator, comm, tick_seconds)
    for offset, when in outputs.since(estimator.offset):
        due = estimator.tick_at(offset)
        for tick in slicer.until(due):
            yield Pause(tick / end, None)
        done = due / end if end else 1.0
        yield Pause(done, replace(checked_estimate(estimator, comm, everywhere), time=when))


def checked_estimate(estimator: Estimator, comm: Comm, everywhere: bool = True) -> Estimate:
    """The estimate now, if all of it is finite. Collective."""
    estimate = estimator.estimate(everywhere)
    with comm.agree():
        _require_finite(estimate)
    return estimate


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
    earlier = ((f"smoothed_{k}", v) for one in estimate.smoothed for k, v in one.fields.items())
    for name, values in *estimate.fields.items(), *earlier:
        if name == "phi" and not np.isfinite(values).all():
            raise DivergenceError(
                f"phi is not finite for some particle at time {estimate.time:g}. Make it defined "
                "for every state: particles are Gaussian, and can be far from the mean."
            )
        if not np.isfinite(values).all():
            raise DivergenceError(
                f"The estimate diverged: `{name}` is not finite at time {estimate.time:g}. "
                "Raise levels.first to take shorter steps, and check that the model is stable."
            )
