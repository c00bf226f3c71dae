"""The Kalman–Bucy filter of a linear model, computed without an ensemble."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.arrays import Floats
from hpc_enkbf.errors import DivergenceError, InputError
from hpc_enkbf.filter.data import step_data
from hpc_enkbf.filter.exact_blocks import DENSE_LIMIT, BlockFilter
from hpc_enkbf.filter.exact_fourier import FourierFilter
from hpc_enkbf.filter.exact_riccati import Scheme, euler, runge_kutta
from hpc_enkbf.model import Model
from hpc_enkbf.observations import Source

Solver: TypeAlias = BlockFilter | FourierFilter

_SCHEMES: dict[str, Scheme] = {"euler": euler, "continuous": runge_kutta}
_METHODS: dict[str, Callable[[Model], Solver]] = {
    "blocks": BlockFilter.detect,
    "fourier": FourierFilter,
    "dense": BlockFilter.dense,
}

# Blocks up to this size are so cheap that "auto" looks no further.
_SMALL_BLOCK = 32
_BATCH_VALUES = 2**19
_BATCH_STEPS = 1024


@dataclass(frozen=True, eq=False)
class ExactSolution:
    """The filter at K output times, of which the first is the initial time."""

    time: Floats  # (K,), absolute
    mean: Floats  # (K, d)
    variance: Floats  # (K, d)
    log_likelihood: Floats  # (K,), of all the data up to each time
    method: str  # "dense", "blocks" or "fourier"


def exact_filter(
    model: Model,
    source: Source,
    *,
    horizon: float | None = None,
    output_every: float | None = None,
    level: int,
    unit: float = 1.0,
    method: str = "auto",
    scheme: str = "euler",
) -> ExactSolution:
    """Filter `source` with steps of `unit · 2^-level`, on this process alone.

    `scheme="euler"` is the limit of the vanilla Euler EnKBF at that level as the ensemble grows.
    `scheme="continuous"` approximates the limit of that as the step shrinks, to fourth order if
    every data edge is a step boundary. `method` is "dense", "blocks", "fourier", or "auto" to
    choose one that fits the model. By default there is one output, at the end of the data.
    """
    horizon = source.duration if horizon is None else horizon
    output_every = horizon if output_every is None else output_every
    _require_choice("method", method, ["auto", *_METHODS])
    _require_choice("scheme", scheme, list(_SCHEMES))
    for name, value in {"horizon": horizon, "output_every": output_every, "unit": unit}.items():
        if not 0 < value < math.inf:
            raise InputError(f"{name} is {value}, expected a positive, finite time. Correct it.")
    dt = unit * 2.0**-level
    stride = _whole_multiple("output_every", output_every, "the step", dt)
    outputs = _whole_multiple("horizon", horizon, "output_every", output_every)
    method, solver = _choose(model, source, horizon, method)

    time = source.start + output_every * np.arange(outputs + 1, dtype=np.float64)
    mean, variance = np.empty((2, outputs + 1, model.dim))
    log_likelihood = np.zeros(outputs + 1)
    mean[0], variance[0] = solver.moments()
    total = 0.0
    for done, (y, weighting) in enumerate(_steps(model, source, dt, outputs * stride), start=1):
        with np.errstate(over="ignore", invalid="ignore"):
            total += solver.advance(_SCHEMES[scheme], y, weighting, dt)
            if not math.isfinite(total):
                raise _divergence(level, source.start + done * dt)
            if done % stride == 0:
                k = done // stride
                mean[k], variance[k] = solver.moments()
                log_likelihood[k] = total
                if not _is_plausible(mean[k], variance[k]):
                    raise _divergence(level, time[k])
    return ExactSolution(time, mean, variance, log_likelihood, method)


def _steps(
    model: Model, source: Source, dt: float, count: int
) -> Iterator[tuple[Floats, csr_array | None]]:
    batch = min(max(1, _BATCH_VALUES // model.obs_dim), _BATCH_STEPS)
    for first in range(0, count, batch):
        data = step_data(model, source, dt, first, min(batch, count - first))
        for i, y in enumerate(data.y):
            yield y, data.weighting(i)


def _choose(model: Model, source: Source, horizon: float, method: str) -> tuple[str, Solver]:
    """Set up the method asked for or, for "auto", the cheapest that fits."""
    if model.A is None:
        raise InputError(
            "exact filter: the model has a nonlinear drift, expected a matrix A. "
            "Use a large ensemble as the reference instead."
        )
    if method != "auto":
        candidates = [(method, _METHODS[method])]
    else:
        candidates = [("blocks", partial(BlockFilter.detect, largest=_SMALL_BLOCK))]
        if model.dim > DENSE_LIMIT or not _has_gaps(source, horizon):
            candidates.append(("fourier", FourierFilter))
        candidates += [("blocks", BlockFilter.detect), ("dense", BlockFilter.dense)]

    reasons = {}
    for name, build in candidates:
        try:
            solver = build(model)
        except InputError as misfit:
            reasons[name] = f"{name}: {misfit}"
            continue
        one_block = method == "auto" and isinstance(solver, BlockFilter) and solver.is_one_block
        return "dense" if one_block else name, solver
    fix = "a smaller model, or a large ensemble" if method == "auto" else 'method="auto"'
    raise InputError(
        f'exact filter: method="{method}" does not fit this model '
        f"({'; '.join(reasons.values())}). Use {fix}."
    )


def _has_gaps(source: Source, horizon: float) -> bool:
    return any(np.isnan(dY).any() for _, dY in source.pieces(0.0, horizon))


def _require_choice(name: str, value: str, choices: list[str]) -> None:
    if value not in choices:
        raise InputError(f"{name} is {value!r}, expected one of {choices}. Choose one of those.")


def _whole_multiple(name: str, value: float, base_name: str, base: float) -> int:
    count = max(1, round(value / base))
    if not math.isclose(count * base, value, rel_tol=1e-9):
        raise InputError(
            f"{name} is {value:.12g}, expected a whole multiple of {base_name}, {base:.12g}. "
            f"Use {count * base:.12g}, or change {base_name}."
        )
    return count


def _is_plausible(mean: Floats, variance: Floats) -> bool:
    """An unstable step can drive a variance negative long before anything overflows."""
    finite = np.isfinite(mean).all() and np.isfinite(variance).all()
    return bool(finite and variance.min() >= -1e-6 * variance.max())


def _divergence(level: int, time: float) -> DivergenceError:
    return DivergenceError(
        f"The exact filter diverged at level {level} by time {time:.12g}. Raise the level, so "
        "that the step is short compared with the time scales of A and of P Cᵀ R2⁻¹ C."
    )
