"""Some of the sensors of a source."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from hpc_enkbf.core import Floats, Ints
from hpc_enkbf.observations.forecast import WithForecast
from hpc_enkbf.observations.instants import Instants
from hpc_enkbf.observations.series import Observations, Snapshots
from hpc_enkbf.observations.source import Source


def selected(source: Source, sensors: Ints) -> Source:
    """These rising columns alone. Of a file, little more than them is read."""
    if isinstance(source, WithForecast):
        return WithForecast(selected(source.recorded, sensors), source.duration)
    if type(source) in (Observations, Snapshots) and isinstance(source, Observations):
        return source.only(sensors)
    return _Selection(source, sensors)


class _Selection:
    def __init__(self, source: Source, sensors: Ints, watch: Callable[[], Any] = int) -> None:
        self._source, self._sensors, self._watch = source, sensors, watch
        self.dim, self.start = len(sensors), source.start

    @property
    def duration(self) -> float:
        return self._source.duration

    def pieces(self, t0: float, t1: float) -> Iterator[tuple[Floats, Floats]]:
        for edges, dY in self._source.pieces(t0, t1):
            self._watch()
            yield edges, dY[:, self._sensors]


def watched(source: Source, watch: Callable[[], None]) -> Source:
    """The same data. If they are continuous, `watch` is called before each piece."""
    if isinstance(source, Instants):
        return source
    return _Selection(source, np.arange(source.dim), watch)
