"""Which earlier outputs a smoother still corrects, and when each is finished."""

import math
import sys
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.estimators.estimate import SMOOTHED, Estimate
from hpc_enkbf.estimators.problem import Problem
from hpc_enkbf.observations import time_tolerance


class Slots(Protocol):
    """Copies of a filter's state, which take its later corrections."""

    def reserve(self, count: int, room: int) -> None:
        """Have `count` slots, and expect up to `room`."""

    def keep(self, slot: int) -> None:
        """Copy the present state into one."""


class Lagged:
    """An output at t is given the data up to the last output within t + lag."""

    def __init__(self, problem: Problem, slots: Slots) -> None:
        self._lag, self._slots, self._outputs = problem.report.lag, slots, problem.outputs
        if self._lag == math.inf:  # Even that ends before an output that never comes.
            self._lag = sys.float_info.max
        self._start, self._room = problem.source.start, problem.lagged_outputs
        self._count = np.zeros((1, 1))
        self._table = np.zeros((2, 0))
        """For each slot: its output's offset, or -1 if it is free; and 1 if that was handed out."""

    def turn(
        self, offset: float, now: dict[str, Floats], moments: Callable[[int], dict[str, Floats]]
    ) -> tuple[Estimate, ...]:
        """At an output whose fields are `now`: the estimates that no later output would improve.

        Without a list of outputs, those are all within the lag. `moments` reads a slot.
        """
        if self._lag is None:
            return ()
        times, handed = self._table
        slack = float(time_tolerance(self._start, offset)) + 1e-9 * offset
        following, found = self._following(offset + slack), []
        for slot in np.argsort(times).tolist():
            end = times[slot] + self._lag
            if not 0 <= times[slot] < offset - slack:
                continue
            # One that is overdue was waiting for an output that a resumed job no longer has.
            overdue = end < offset - slack
            if (self._outputs and not handed[slot]) if overdue else end < following - slack:
                found.append(Estimate(self._start + times[slot], moments(slot)))
                handed[slot] = 1.0
            if end <= offset + slack:
                times[slot] = -1.0
        if finished := offset + self._lag < following - slack:
            own = {name: now[name] for name in SMOOTHED if name in now}
            found.append(Estimate(self._start + offset, own))
        if self._lag > slack and not (np.abs(times - offset) <= slack).any():
            self._keep(offset, finished)
        return tuple(found)

    def matrices(self) -> Iterator[tuple[str, Any]]:
        """Those that a restart needs. The first sets the number of slots, once it is filled in."""
        if self._lag is not None:
            yield "lag/count", self._count
            self._resize(int(self._count[0, 0]))
            yield from [("lag/times", self._table)] * bool(self._table.size)

    def _following(self, offset: float) -> float:
        """The offset of the next output, or infinity."""
        listed = self._outputs.since(offset) if self._outputs else ()
        return next((own for own, _ in listed if own > offset), math.inf)

    def _keep(self, offset: float, finished: bool) -> None:
        if not (self._table[0] < 0).any():
            self._resize(self._table.shape[1] + 1)
        slot = int(np.argmin(self._table[0]))
        self._table[:, slot] = offset, finished
        self._slots.keep(slot)

    def _resize(self, count: int) -> None:
        if more := count - self._table.shape[1]:
            self._table = np.hstack([self._table, np.full((2, more), -1.0)])
            self._slots.reserve(count, self._room if count <= self._room else 2 * count)
            self._count[0, 0] = count
