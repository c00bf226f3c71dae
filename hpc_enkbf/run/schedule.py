"""When estimates are due."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

from hpc_enkbf.errors import InputError

_DEEPEST_GRID = 20


@dataclass(frozen=True)
class Schedule:
    """Output times, counted in steps of the first level, where every level has a state."""

    steps: int
    stride: int

    @classmethod
    def on_grid(cls, horizon: float, output_every: float, unit: float, first: int) -> "Schedule":
        """Convert from model time, refusing times that fall between steps of level `first`."""
        steps = _whole_steps("time.horizon", horizon, unit, first)
        return cls(steps, _whole_steps("time.output_every", output_every, unit, first))

    @property
    def outputs(self) -> int:
        """How many estimates there are, the initial one included."""
        return -(-self.steps // self.stride) + 1

    def __iter__(self) -> Iterator[int]:
        """The step of each output. The last interval may be shorter than the others."""
        yield from range(0, self.steps, self.stride)
        yield self.steps


def whole_record(
    duration: float, output_every: float | None, unit: float, first: int | None
) -> float:
    """The longest horizon within the data that is a whole number of steps of level `first`.

    If the planner is to choose that level, it is a whole number of outputs, or of short steps.
    """
    if first is None and output_every is not None and output_every <= duration:
        step = output_every
    else:
        level = max(0, math.ceil(math.log2(64 * unit / duration))) if first is None else first
        step = math.ldexp(unit, -level)
    return max(1, math.floor(duration / step * (1 + 1e-10))) * step


def coarsest_level(horizon: float, output_every: float, unit: float) -> int:
    """The first level that has a step boundary at every output time."""
    for level in range(_DEEPEST_GRID + 1):
        with suppress(InputError):
            Schedule.on_grid(horizon, output_every, unit, level)
            return level
    raise InputError(
        f"time.horizon = {horizon} and time.output_every = {output_every} are not whole numbers of "
        f"steps on any level, as steps are time.unit = {unit} halved. Set time.unit to a time "
        f"that divides both, such as {output_every}."
    )


def _whole_steps(field: str, span: float, unit: float, first: int) -> int:
    step = math.ldexp(unit, -first)
    if span >= step * 2**53:
        raise InputError(
            f"{field} is {span}, which is over 2^53 steps of level {first}; expected far fewer. "
            "Shorten it, lower levels.first or raise time.unit."
        )
    count = round(span / step)
    if count < 1 or not math.isclose(count * step, span, rel_tol=1e-9):
        raise InputError(
            f"{field} is {span}; expected a whole number of the coarsest steps, which are "
            f"{step} long (time.unit · 2^-levels.first). Use {max(count, 1) * step}, or choose "
            "time.unit so that the steps fit."
        )
    return count
