"""Variables in an open file, seen as one table with a row for each time."""

import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hpc_enkbf.core import Floats, Ints, attributes_of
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
        descriptor: int | None,
        missing: Sequence[float] | None,
        rows: slice | None = None,
        accepted: Callable[[Any, Any], Any] | None = None,  # which entries of a variable's block
    ) -> None:
        self._accepted = accepted
        self._variables, self._descriptor, self._missing = variables, descriptor, missing or ()
        self._length = self._size()
        first, axis = variables[0]
        self._rows = range(first.shape[axis])[rows or slice(None)]
        width = sum(math.prod(np.delete(one.shape, axis).tolist()) for one, axis in variables)
        self.shape = len(self._rows), width

    def __getitem__(self, where: slice | tuple[slice, slice]) -> Floats:
        rows, columns = where if isinstance(where, tuple) else (where, slice(None))
        self._require_length()
        wanted, (low, high, _), parts = self._rows[rows], columns.indices(self.shape[1]), []
        if not wanted:
            return np.empty((0, high - low))
        for variable, axis in self._variables:
            shape = np.delete(variable.shape, axis).tolist()
            if low < math.prod(shape) and high > 0:
                # Whole lines of the slowest axis are read, and then trimmed.
                line = math.prod(shape[1:])
                first = max(low, 0) // line
                lines = slice(first, -(-high // line))
                index = [slice(None) if k else lines for k in range(len(shape))]
                index.insert(axis, slice(wanted.start, wanted.stop))
                values = np.moveaxis(self._read(variable, tuple(index)), axis, 0)
                kept = slice(max(low, 0) - first * line, high - first * line)
                parts.append(values.reshape(len(wanted), -1)[:, kept])
            low, high = low - math.prod(shape), high - math.prod(shape)
        self._require_length()
        return np.ascontiguousarray(np.hstack(parts))

    def _read(self, variable: Any, index: Any) -> Floats:
        values = decoded(variable, index, self._missing)
        if self._accepted is not None:
            values[~self._accepted(variable, index)] = np.nan
        return values

    def _size(self) -> int:
        return 0 if self._descriptor is None else os.fstat(self._descriptor).st_size

    def _require_length(self) -> None:
        if (length := self._size()) < self._length:
            raise OSError(f"the file shrank from {self._length} to {length} bytes")


def decoded(variable: Any, index: Any, missing: Sequence[float] = ()) -> Floats:
    """Unpacked, with NaN for a gap. A `missing` code counts both as stored and as it unpacks."""
    block, attributes = variable[index], attributes_of(variable)
    values = as_floats(block)
    scale = float(np.ravel(attributes.get("scale_factor", 1))[0])
    offset = float(np.ravel(attributes.get("add_offset", 0))[0])
    if not hasattr(variable, "ncattrs"):  # h5py applies none of the attributes.
        keys = "_FillValue", "missing_value"
        gaps = np.isin(block, [code for key in keys for code in np.ravel(attributes.get(key, []))])
        low, high = attributes.get("valid_range", (-np.inf, np.inf))
        gaps |= (values < attributes.get("valid_min", low)) | (
            values > attributes.get("valid_max", high)
        )
        values = np.where(gaps, np.nan, values * scale + offset)
    for code in missing if (scale, offset) != (1, 0) else ():
        packed = np.dtype(variable.dtype).kind in "iu"
        near = abs(scale) / 2 if packed else 1e-6 * abs(code * scale)
        values[np.abs(values - code) < near] = np.nan
        values[np.abs(values - offset - code * scale) < near] = np.nan
    for code in missing:  # compared as stored, so that single precision matches
        values[np.ma.getdata(block) == code] = np.nan
    return values


class Mapped:
    """A function of a table, applied to whatever rows are read."""

    dtype = np.dtype(np.float64)

    def __init__(self, table: Any, function: Callable[[Any], Any], shape: Any = None) -> None:
        self._table, self._function, self.shape = table, function, shape or table.shape

    def __getitem__(self, rows: Any) -> Any:
        return self._function(self._table[rows])


class Masked:
    """A column with NaN where it is `hidden`."""

    dtype = np.dtype(np.float64)

    def __init__(self, column: Any, hidden: Any) -> None:
        self._column, self._hidden, self.shape = column, hidden, column.shape

    def __getitem__(self, rows: Any) -> Floats:
        return np.where(self._hidden[rows], np.nan, self._column[rows])


class SideBySide:
    """Tables with the same rows, as one."""

    dtype = np.dtype(np.float64)

    def __init__(self, tables: Sequence[Any]) -> None:
        self._tables = tables
        self.shape = tables[0].shape[0], sum(math.prod(table.shape[1:]) for table in tables)

    def __getitem__(self, where: slice | tuple[slice, slice]) -> Floats:
        rows, columns = where if isinstance(where, tuple) else (where, slice(None))
        return np.column_stack([table[rows] for table in self._tables])[:, columns]


class SomeColumns:
    """Some columns of a table. It reads the runs of columns that hold them."""

    dtype = np.dtype(np.float64)

    def __init__(self, table: Any, columns: Ints) -> None:
        self._table, self.shape = table, (table.shape[0], len(columns))
        columns, self._back = np.unique(columns, return_inverse=True)
        self._runs = np.split(columns, 1 + np.flatnonzero(np.diff(columns) > _WORTH_SKIPPING))

    def __getitem__(self, where: slice | tuple[slice, slice]) -> Floats:
        rows, wanted = where if isinstance(where, tuple) else (where, slice(None))
        spans = (self._table[rows, int(run[0]) : int(run[-1]) + 1] for run in self._runs)
        pairs = zip(spans, self._runs, strict=True)
        table = np.hstack([as_floats(values)[:, run - run[0]] for values, run in pairs])
        return table[:, self._back[wanted]]
