"""Variables in an open file, seen as one table with a row for each time."""

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpc_enkbf.arrays import Floats, Ints
from hpc_enkbf.observations.validate import as_floats

_WORTH_SKIPPING = 4096
"""A gap of this many columns costs more to read than another request does."""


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

    def __getitem__(self, where: slice | tuple[slice, slice]) -> Floats:
        rows, columns = where if isinstance(where, tuple) else (where, slice(None))
        wanted, (low, high, _), parts = self._rows[rows], columns.indices(self.shape[1]), []
        for variable, axis in self._variables:
            shape = np.delete(variable.shape, axis).tolist()
            if low < math.prod(shape) and high > 0:
                # Whole lines of the slowest axis are read, and then trimmed.
                line = math.prod(shape[1:])
                first = max(low, 0) // line
                index = [slice(first, -(-high // line))][: len(shape)] + [slice(None)] * (
                    len(shape) - 1
                )
                index.insert(axis, slice(wanted.start, wanted.stop))
                values = np.moveaxis(self._decoded(variable[tuple(index)]), axis, 0)
                parts.append(
                    values.reshape(len(wanted), -1)[
                        :, max(low, 0) - first * line : high - first * line
                    ]
                )
            low, high = low - math.prod(shape), high - math.prod(shape)
        if (length := os.fstat(self._descriptor).st_size) < self._length:
            raise OSError(f"the file shrank from {self._length} to {length} bytes")
        return np.ascontiguousarray(np.hstack(parts))

    def _decoded(self, block: Any) -> Floats:
        values = as_floats(block)
        for code in self._missing:  # compared as stored, so that single precision matches
            values[np.ma.getdata(block) == code] = np.nan
        return values


class SomeColumns:
    """Rising columns of a table. It reads the runs of columns that hold them."""

    dtype = np.dtype(np.float64)

    def __init__(self, table: Any, columns: Ints) -> None:
        self._table, self.shape = table, (table.shape[0], len(columns))
        self._runs = np.split(columns, 1 + np.flatnonzero(np.diff(columns) > _WORTH_SKIPPING))

    def __getitem__(self, rows: slice) -> Floats:
        spans = (
            (self._table[rows, int(run[0]) : int(run[-1]) + 1], run - run[0]) for run in self._runs
        )
        return np.hstack([as_floats(values)[:, columns] for values, columns in spans])
