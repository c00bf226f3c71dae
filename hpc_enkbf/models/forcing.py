"""The known input b in dX = (A X + b) dt: a constant, a function of time, or a table."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from hpc_enkbf.core import Floats, InputError, Ints, Reckoning
from hpc_enkbf.core.time_axis import holds_dates, holds_durations, on_axis
from hpc_enkbf.linalg import finite_array


class Forcing:
    """b(t), in the observations' own time. A table is linear between its `times`."""

    def __init__(self, b: Any, b_time: Any, dim: int) -> None:
        self.dim = dim
        self.function: Callable[[float], Any] | None = b if callable(b) else None
        self.dates = b_time if holds_dates(b_time) or holds_durations(b_time) else None
        """Times that `on` has yet to turn into numbers."""
        self.times = None if b_time is None or self.dates is not None else _increasing(b_time)
        self.values = np.empty((0, dim))
        if b_time is not None:
            self.values = _table(b, np.size(b_time), dim)
        elif self.function is None:
            self.values = self._vector("b", b)[None]

    def on(self, axis: Reckoning) -> "Forcing":
        """The same, with any dates as numbers on a run's axis."""
        placed = copy.copy(self)
        if self.dates is not None:
            placed.times, placed.dates = _increasing(on_axis(self.dates, axis, "b_time")), None
        return placed

    @property
    def constant(self) -> bool:
        """Whether b is the same at all times."""
        return len(self.values) == 1

    def __call__(self, t: float) -> Floats:
        """b at one time, shaped (d,)."""
        if self.function is not None:
            return self._vector(f"b({t:.12g})", self.function(t))
        return self.at(np.array([t]))[0]

    def at(self, times: Floats) -> Floats:
        """A row for each time, or one row for all."""
        if self.function is not None:
            return np.array([self(float(t)) for t in times])
        if self.dates is not None:
            return self.on(Reckoning("")).at(times)  # which says that they need dated data
        if self.times is None:
            return self.values
        row = np.clip(np.searchsorted(self.times, times), 1, len(self.times) - 1)
        share = (times - self.times[row - 1]) / (self.times[row] - self.times[row - 1])
        before = self.values[row - 1]
        return before + np.clip(share, 0, 1)[:, None] * (self.values[row] - before)

    def part(self, states: Ints) -> "Forcing":
        """The same for these states alone."""
        part = copy.copy(self)
        part.dim, part.values = len(states), np.ascontiguousarray(self.values[:, states])
        part.function = self.function and (lambda t: self(t)[states])
        return part

    def require_span(self, start: float, end: float) -> None:
        """Refuse a table that does not cover these times."""
        if self.times is None:
            return
        slack = 1e-9 * (end - start) + 4 * np.spacing(abs(end))
        if self.times[0] > start + slack or self.times[-1] < end - slack:
            raise InputError(
                f"b_time runs from {self.times[0]:.12g} to {self.times[-1]:.12g}; expected it to "
                f"cover the run, {start:.12g} to {end:.12g}, in the observations' own time. "
                "Add rows to b, or shorten the horizon."
            )

    def _vector(self, name: str, value: Any) -> Floats:
        vector = finite_array(name, value)
        if vector.shape not in ((), (self.dim,), (self.dim, 1)):
            raise InputError(
                f"{name} has shape {vector.shape}; expected ({self.dim},), one entry per state. "
                "For a table with a row for each time, give those times as b_time."
            )
        return np.array(np.broadcast_to(vector.ravel(), self.dim))


def on_time_axis(model: Any, axis: Reckoning) -> Any:
    """The model, or a copy whose dated `b_time` is on this axis."""
    if model.b is None or model.b.dates is None:
        return model
    placed = copy.copy(model)
    placed.b = model.b.on(axis)
    return placed


def _increasing(b_time: Any) -> Floats:
    times = finite_array("b_time", b_time)
    if times.ndim != 1 or len(times) < 2 or (np.diff(times) <= 0).any():
        raise InputError(
            f"b_time has shape {times.shape}; expected a flat list of two or more times that "
            "strictly increase. Sort the rows, and merge repeats."
        )
    return times


def _table(b: Any, rows: int, dim: int) -> Floats:
    if callable(b):
        raise InputError("b is a function, so b_time has no use. Remove b_time, or give a table.")
    table = finite_array("b", b)
    if table.shape != (rows, dim) and (dim, table.shape) != (1, (rows,)):
        raise InputError(
            f"b has shape {table.shape}; expected ({rows}, {dim}), a row for each entry of b_time "
            "and a column for each state."
        )
    return table.reshape(rows, dim)
