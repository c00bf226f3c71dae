"""Variables in an open file, seen as one table with a row for each time."""

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpc_enkbf.arrays import Floats
from hpc_enkbf.observations.validate import as_floats


class Columns:
    """Variables side by side, each given with its time axis and flattened over its other axes.

    It notices when the file is cut short while open. HDF5 checks the length only on opening, and
    afterwards reads zeros beyond the end.
    """

    dtype = np.dtype(np.float64)

    def __init__(
        self,
        variables: Sequence[tuple[Any, int]],
        descriptor: int,
        missing: Sequence[float] | None,
        rows: slice | None = None,
    ) -> None:
        self._variables, self._descriptor, self._missing = variables, descriptor, missing or ()
        self._length = os.fstat(descriptor).st_size
        first, axis = variables[0]
        self._rows = range(first.shape[axis])[rows or slice(None)]
        width = sum(math.prod(np.delete(one.shape, axis).tolist()) for one, axis in variables)
        self.shape = len(self._rows), width

    def __getitem__(self, rows: slice) -> Floats:
        wanted, parts = self._rows[rows], []
        for variable, axis in self._variables:
            block = variable[(slice(None),) * axis + (slice(wanted.start, wanted.stop),)]
            values = as_floats(block)
            for code in self._missing:  # compared as stored, so that single precision matches
                values[np.ma.getdata(block) == code] = np.nan
            parts.append(np.moveaxis(values, axis, 0).reshape(len(wanted), -1))
        if (length := os.fstat(self._descriptor).st_size) < self._length:
            raise OSError(f"the file shrank from {self._length} to {length} bytes")
        return np.ascontiguousarray(np.hstack(parts))
