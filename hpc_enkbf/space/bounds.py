"""The least and the greatest value of each state."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hpc_enkbf.core import Floats, InputError

_EXAMPLE = 'such as (0.0, None), or one for each bounded field, such as {"ice": (0.0, 1.0)}'


class Bounds(NamedTuple):
    """Each is shaped (d,), and is infinite where there is no limit."""

    low: Floats
    high: Floats

    def part(self, states: Any) -> "Bounds":
        """Those of some states."""
        return Bounds(self.low[states], self.high[states])

    def clipped(self, x: Floats) -> Floats:
        """A copy of a state or a batch, within them. What is not finite stays, to be noticed."""
        return np.where(np.isfinite(x), np.clip(x.T, self.low, self.high).T, x)

    def within(self, other: "Bounds | None") -> "Bounds":
        """What both allow."""
        if other is None:
            return self
        return _ordered(np.maximum(self.low, other.low), np.minimum(self.high, other.high))


def checked_bounds(given: Any, size: int, fields: Any) -> Bounds | None:
    """From a pair for `size` states, or pairs by the names in `fields()`. None if all are open."""
    if given is None:
        return None
    if isinstance(given, Mapping):
        low, high, names = np.full(size, -np.inf), np.full(size, np.inf), fields()
        for name, pair in given.items():
            if names is None or not (own := names == str(name)).any():
                known = "none with a name" if names is None else ", ".join(np.unique(names))
                raise InputError(
                    f"bounds names the field {name!r}; expected one of those that the states have: "
                    f"{known}. Correct it, or give one pair for all states."
                )
            low[own], high[own] = _pair(f"bounds[{name!r}]", pair, int(own.sum()))
    else:
        low, high = _pair("bounds", given, size)
    found = _ordered(low, high)
    return found if np.isfinite(low).any() or np.isfinite(high).any() else None


def limits(name: str, pair: Any) -> list[Floats]:
    """The two sides as arrays, which are infinite for None or "none"."""
    if isinstance(pair, np.ndarray) and pair.size == 2:
        pair = pair.ravel()
    wrong = InputError(f"{name} is {pair!r}; expected a lower and an upper limit, {_EXAMPLE}.")
    if not isinstance(pair, list | tuple | np.ndarray) or not np.iterable(pair) or len(pair) != 2:
        raise wrong
    sides = []
    for side, free in zip(pair, (-np.inf, np.inf), strict=True):
        try:
            values = np.array(_opened(side, free), float)
        except (TypeError, ValueError):
            raise wrong from None
        if np.isnan(values).any():
            raise InputError(f"{name} holds NaN; expected numbers. Write None for no limit.")
        sides.append(values)
    return sides


def _opened(side: Any, free: float) -> Any:
    if isinstance(side, list | tuple):
        return [_opened(one, free) for one in side]
    return free if side is None or (isinstance(side, str) and side == "none") else side


def _pair(name: str, pair: Any, size: int) -> list[Floats]:
    sides = limits(name, pair)
    for shape in (side.shape for side in sides if side.shape not in ((), (size,))):
        raise InputError(
            f"{name} has a limit of shape {shape}; expected a number, or one for each of the "
            f"{size} states."
        )
    return [np.broadcast_to(side, size) for side in sides]


def _ordered(low: Floats, high: Floats) -> Bounds:
    for state in np.flatnonzero(low >= high)[:1]:
        raise InputError(
            f"bounds leave state {state} no room: it is to lie from {low[state]:g} to "
            f"{high[state]:g}. Put the lower limit first."
        )
    return Bounds(low, high)
