"""One core's time per particle-component-step, beside NumPy and SciPy and beside the floor."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from hpc_enkbf.kernels.draw import draw_block
from hpc_enkbf.methods.settings import FilterSettings
from hpc_enkbf.models.builtin import advection_diffusion, ou_blocks
from hpc_enkbf.models.model import Model
from hpc_enkbf.noise import Purpose, address, aligned, round_up
from hpc_enkbf.space.localization import Localization

from .baseline import NumpyFilter
from .timing import DT, our_steps, race

RING = {"localization": Localization("gaspari-cohn", 4.0)}


@dataclass(frozen=True)
class Case:
    build: Callable[[int], Model]
    dim: int
    size: int
    options: dict = field(default_factory=dict)
    steps: int = 1  # in one timed call


CASES = {
    "localized": Case(advection_diffusion, 100_000, 128, RING),
    "ou-blocks": Case(ou_blocks, 100_000, 128, {"localization": Localization("blocks", 10.0)}),
    "ensemble space": Case(advection_diffusion, 100_000, 128, {"gain": "ensemble"}),
    "dense, d = 200, N = 4096": Case(advection_diffusion, 200, 4096, {"gain": "dense"}),
    "dense, d = 10, N = 100000": Case(advection_diffusion, 10, 100_000, steps=2),
    "dense, d = 10, N = 32": Case(advection_diffusion, 10, 32, steps=256),
}
FILTERS = [
    *itertools.product(("euler", "tamed"), (None,)),
    *itertools.product(("euler", "tamed"), ("plain", "quiet")),
]


def floor(case: Case, streams: int) -> dict[str, Callable[[], object]]:
    """What no step can avoid: a copy of the ensemble, its normals, and any GEMMs."""
    x, out = aligned(case.dim, case.size), aligned(case.dim, case.size)
    x[:] = np.random.default_rng(0).standard_normal(x.shape)
    # The normals go to a buffer that stays in cache; `calls` of it make one step's worth.
    tile, draw, none = aligned(1024, 128), address(0, Purpose.FILTER), np.empty(0)
    groups = np.arange(256)
    calls = streams * case.steps * round_up(case.dim, 4) * case.size / tile.size

    def normals() -> None:
        for _ in range(int(calls)):
            draw_block(tile, 0, 128, draw, groups, 1.0, none, False)
        draw_block(tile, 0, 128, draw, groups[: int(calls % 1 * 256)], 1.0, none, False)

    many = np.broadcast_to(x, (case.steps, *x.shape))
    parts = {"copy": lambda: np.copyto(_stack(out, case.steps), many), "normals": normals}
    if case.options.get("gain") == "ensemble":
        other = x.copy()
        parts["gemms"] = lambda: np.matmul(x, x.T @ other, out=out)
    elif case.options.get("gain") == "dense":
        other = x.copy()
        parts["gemms"] = lambda: np.matmul(x @ other.T, x, out=out)
    return parts


def _stack(array: np.ndarray, count: int) -> np.ndarray:
    """`array` as the target of `count` copies in one call."""
    return np.lib.stride_tricks.as_strided(array, (count, *array.shape), (0, *array.strides))


def _repeated(step: Callable[[], None], count: int) -> Callable[[], object]:
    return lambda: [step() for _ in range(count)]


def measure_case(name: str, variant: str, rounds: int, numpy: bool = True) -> list[dict]:
    """Every scheme and coupling of one case, in one race. A pair's coarse step counts as three."""
    case = CASES[name]
    model, runners = case.build(case.dim), floor(case, 2 if variant == "vanilla" else 1)
    parts = list(runners)
    for scheme, coupling in FILTERS:
        settings = FilterSettings(variant, scheme, coupling or "plain", **case.options)
        key = f"{scheme} {coupling}"
        runners[key] = our_steps(model, settings, case.size, case.steps, bool(coupling))
        if numpy:
            theirs = NumpyFilter(model, settings, case.size, DT)
            runners[f"numpy {key}"] = _repeated(
                theirs.pair if coupling else theirs.step, case.steps
            )
    slow = [key for key in runners if key.startswith("numpy") and case.dim > 10_000]
    seconds = race(runners, rounds, slow)
    ns = {key: 1e9 * t / (case.dim * case.size * case.steps) for key, t in seconds.items()}
    rows = []
    for scheme, coupling in FILTERS:
        key, steps = f"{scheme} {coupling}", 3 if coupling else 1
        shared = ns["normals"] / 3 if coupling else 0.0  # a pair's three steps need two draws
        rows.append(
            {
                "case": name,
                "variant": variant,
                "scheme": scheme,
                "coupling": coupling,
                "ours": ns[key] / steps,
                "numpy": ns[f"numpy {key}"] / steps if numpy else None,
                "floor": sum(ns[part] for part in parts) - shared,
                "gemms": ns.get("gemms"),
            }
        )
    return rows


def measure() -> list[dict]:
    """Nanoseconds per particle-component-step, for every case, variant, scheme and coupling."""
    variants = ("vanilla", "deterministic")
    return [row for name in CASES for v in variants for row in measure_case(name, v, rounds=7)]
