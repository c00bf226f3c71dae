"""The Kalman filter that takes each reading of a cycle at its own time."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.core import Floats
from hpc_enkbf.methods.exact.blocks import BlockFilter
from hpc_enkbf.methods.snapshot.passage import slack_at
from hpc_enkbf.models import Model
from hpc_enkbf.observations import Instants, Readings, located

Forecast = Callable[[BlockFilter, float, float], object]
"""Moves a filter on from an offset, for a time."""


class OwnTimes:
    """It runs beside the forecast from the last analysis, and becomes the next analysis."""

    def __init__(
        self,
        model: Model,
        source: Instants,
        forecast: Forecast,
        analyse: Callable[[BlockFilter, Readings], float],
    ) -> None:
        self._model, self._source, self._forecast, self._analyse = model, source, forecast, analyse
        self.solver, self._number = BlockFilter.dense(model), -1
        self.solver.blind()
        self.totals = np.zeros((1, 2))
        """In this cycle so far: the log-likelihood, and how many readings it has taken."""

    def advance(self, number: int, start: float, dt: float) -> None:
        """Through a step, with those readings of snapshot `number` that lie within it."""
        source, now, end = self._source, start, start + dt
        slack = slack_at(source, end)
        if source.offset(number) - source.cycle < end - slack:
            offsets = self._load(number)
            ahead = offsets[int(self.totals[0, 1]) : np.searchsorted(offsets, end + slack, "right")]
            for offset in np.unique(ahead).tolist():
                if (reached := min(offset, end)) > now:
                    self._forecast(self.solver, now, reached - now)
                self._take(int(np.searchsorted(offsets, offset, "right")))
                now = max(now, reached)
        if now < end:
            self._forecast(self.solver, now, dt if now == start else end - now)

    def finish(self, number: int, into: Any) -> tuple[float, Readings]:
        """Make that the analysis. Returns the log-likelihood of the cycle, and its readings."""
        self._take(len(self._load(number)))
        for own, other in zip(self.solver.stacks, into.stacks, strict=True):
            other.m[:], other.P[:] = own.m, own.P
            other.past.take(own.past)
        log_likelihood, self.totals[:] = float(self.totals[0, 0]), 0.0
        return log_likelihood, self._readings

    def _load(self, number: int) -> Floats:
        """The offsets of its readings, in order."""
        if number != self._number:
            source, model = self._source, self._model
            self._readings = located(source.snapshot(number), model.space, model.dim)
            times = source.times_at(number)[self._readings.rows] - source.start
            self._number, self._order = number, np.argsort(times, kind="stable")
            self._offsets = times[self._order]
        return self._offsets

    def _take(self, stop: int) -> None:
        """All readings before this one that are still to come."""
        rows, found = self._order[int(self.totals[0, 1]) : stop], self._readings
        if len(rows):
            some = Readings(found.values[rows], found.scale[rows], csr_array(found.C)[rows])
            self.totals[0] += self._analyse(self.solver, some), len(rows)
