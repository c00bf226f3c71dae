"""Turn the rows that a logger left out into gaps."""

from typing import Any

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.observations.validate import as_floats


class WithOutages:
    """A table of readings in which none covers more than `longest`. The rest becomes rows of NaN.

    A reading keeps the part of its interval that lies next to its stamp. `time` has the new edges.
    """

    dtype = np.dtype(np.float64)

    def __init__(self, time: Floats, readings: Any, longest: float, stamp: str) -> None:
        long = np.flatnonzero(np.diff(time) > longest * (1 + 1e-6))
        at_end = stamp == "end"
        cuts = time[long + 1] - longest if at_end else time[long] + longest
        self.time = np.insert(time, long + 1, cuts)
        self._rows = np.insert(np.arange(len(time) - 1), long if at_end else long + 1, -1)
        self._readings = readings
        self.shape = len(self._rows), readings.shape[1]

    def __getitem__(self, where: slice | tuple[slice, slice]) -> Floats:
        rows, columns = where if isinstance(where, tuple) else (where, slice(None))
        wanted = self._rows[rows]
        values = np.full((len(wanted), len(range(self.shape[1])[columns])), np.nan)
        real = wanted[wanted >= 0]
        if len(real):
            values[wanted >= 0] = as_floats(self._readings[real[0] : real[-1] + 1, columns])
        return values
