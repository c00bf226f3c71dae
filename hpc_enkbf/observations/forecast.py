"""Where the data stop: forecasts past their end, and times with no data at all."""

from collections.abc import Iterator

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.observations.instants import Instants
from hpc_enkbf.observations.source import Source, time_tolerance


class WithForecast:
    """A `Source` that goes on to `horizon`, with nothing observed after the `recorded` data."""

    def __init__(self, recorded: Source, horizon: float) -> None:
        self.recorded = recorded
        self.dim, self.start, self.duration = recorded.dim, recorded.start, horizon

    def pieces(self, t0: float, t1: float) -> Iterator[tuple[Floats, Floats]]:
        """Yield `(edges, dY)` for the intervals that overlap the offsets [t0, t1]."""
        end = self.recorded.duration
        if t0 < end:
            yield from self.recorded.pieces(t0, min(t1, end))
        if t1 > end:
            yield np.array([end, max(t1, self.duration)]), np.full((1, self.dim), np.nan)


def until(source: Source, horizon: float) -> Source:
    """`source`, with a forecast if it ends before `horizon`."""
    if isinstance(source, Instants):
        return source
    short = horizon - source.duration > time_tolerance(source.start, horizon)
    return WithForecast(source, horizon) if short else source


def recorded(source: Source) -> Source:
    """`source` without any forecast."""
    return source.recorded if isinstance(source, WithForecast) else source


def longest_blind(source: Source, horizon: float) -> float:
    """The longest time up to `horizon` in which no sensor is read. Simulated data have none.

    Snapshots are not relied on to hold an error in check, so for them it is the horizon.
    """
    if isinstance(source, Instants):
        return horizon
    if np.isinf(source.duration) or source.duration == 0:
        return 0.0
    longest = last_seen = 0.0
    for edges, dY in source.pieces(0.0, horizon):
        seen = np.flatnonzero(~np.isnan(dY).all(axis=1))
        ends = np.append(last_seen, edges[seen + 1])
        longest, last_seen = np.max(edges[seen] - ends[:-1], initial=longest), ends[-1]
    return float(max(longest, horizon - last_seen))
