"""A user's drift or step function: how it is called, and what it must return."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from hpc_enkbf.core import Floats, InputError, StepFailure

_TIME_NAMES = ("t", "time")
_BLOWN_UP = 1e30
"""A state this large came from an unstable step, whatever the function then makes of it."""


def parameters(name: str, function: Any) -> list[inspect.Parameter]:
    """The function's positional parameters, or none if it does not tell."""
    if not callable(function):
        raise InputError(
            f"{name} is a {type(function).__name__}; expected a function. Give a matrix as A."
        )
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [one for one in found if one.kind <= one.POSITIONAL_OR_KEYWORD]


def _required(name: str, function: Any) -> list[str]:
    return [one.name for one in parameters(name, function) if one.default is one.empty]


def takes_time(drift: Any) -> bool:
    """Whether `drift` is f(x, t), not f(x). Parameters with defaults keep them."""
    names = _required("drift", drift)
    if len(names) > 2 or (len(names) == 2 and names[0] in _TIME_NAMES):
        raise InputError(
            f"drift takes ({', '.join(names)}); expected (x) or (x, t), with the states first. "
            "Wrap it in a function that takes those."
        )
    return len(names) == 2


def optional_time(drift: Any) -> str | None:
    """The name of a second parameter that looks like the time, but has a default."""
    found = parameters("drift", drift)[1:2]
    return next((p.name for p in found if p.name in _TIME_NAMES and p.default is not p.empty), None)


def check_step_parameters(step: Any) -> None:
    """Refuse a function that cannot be called as step(x, t, dt)."""
    names = [one.name for one in parameters("step", step)]
    try:
        if names:
            inspect.signature(step).bind("x", "t", "dt")
        fits = not names or names[0] not in _TIME_NAMES
    except TypeError:
        fits = False
    if not fits:
        raise InputError(
            f"step takes ({', '.join(names)}); expected (x, t, dt). Wrap it in a function that "
            "takes those, and returns the states at t + dt."
        )


def count_readings(observe: Any, m0: Floats) -> int:
    """How many rows `observe` returns. The batch is not square, which would hide a transpose."""
    if not callable(observe):
        raise InputError(f"observe is a {type(observe).__name__}; expected a function, or else C.")
    shapes = []
    for columns in 2, 3:
        with np.errstate(all="ignore"):
            shapes.append(np.shape(observe(read_only(np.tile(m0[:, None], columns)))))
        if shapes[-1] != (*shapes[0][:1], columns) or 0 in shapes[-1]:
            raise InputError(
                f"observe returned the shape {shapes[-1]} for a batch of shape ({len(m0)}, "
                f"{columns}); expected (d_y, {columns}), with a row for each sensor and a column "
                "for each particle."
            )
    return int(shapes[0][0])


def read_only(x: Floats) -> Floats:
    """A view that a user's function cannot write to."""
    view = x.view()
    view.flags.writeable = False
    return view


def returned(name: str, values: Any, shape: tuple[int, ...]) -> Floats:
    """What a function returned, if it is real numbers of this shape."""
    result = np.asarray(values)
    if result.shape != shape or result.dtype.kind not in "iuf":
        found = "nothing" if values is None else f"{result.dtype} values of shape {result.shape}"
        raise InputError(
            f"{name} returned {found}; expected real numbers of shape {shape}. "
            "Return one column for each column of the argument."
        )
    return result.astype(np.float64, copy=False)


def require_defined(name: str, values: Floats, x: Floats, t: float) -> Floats:
    """`values`, unless the function gave one that is not finite for an ordinary column of `x`."""
    if np.isfinite(values.sum()):
        return values
    wrong = ~np.isfinite(values) & (np.abs(x).max(axis=0) < _BLOWN_UP)
    if not wrong.any():
        return values
    row, column = np.argwhere(wrong)[0]
    found = "NaN" if np.isnan(values[row, column]) else values[row, column]
    place = f"component {row}"
    state = f" in which that component is {x[min(row, len(x) - 1), column]:.4g}"
    if name == "observe":
        place, state = f"sensor {row}", ""
    raise StepFailure(
        f"{name} returned {found} for {place} at time {t:.12g}, at a finite state{state}. "
        f"Noise and corrections can take a particle anywhere, so make {name} defined for every "
        "state: give the model bounds, clip its argument, or filter the logarithm of a positive "
        "quantity."
    )


def check_batches(name: str, function: Callable[[Floats], Floats], x: Floats) -> None:
    """Try `function` on four states, then on two. d cannot be both, to hide a transpose."""
    with np.errstate(all="ignore"):
        together, apart = function(x)[:, :2].copy(), function(x[:, :2])
    if not np.isfinite(together).all():
        row = np.argwhere(~np.isfinite(together))[0, 0]
        raise InputError(
            f"{name} is not finite near m0: it returned NaN or infinity for component {row}. "
            "Make it defined for every state."
        )
    if not np.allclose(together, apart, rtol=1e-4, atol=1e-4 * np.abs(together).max()):
        raise InputError(
            f"{name} gives a particle another value when the batch changes. Each column is one "
            "particle, so work along axis 0, as in np.roll(x, 1, axis=0), and draw no noise."
        )
