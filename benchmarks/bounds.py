"""A tracer that is often near zero: the bounds of `analyse`, against other ways to keep them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

import hpc_enkbf as enkbf

STATES, MEMBERS, ERROR = 40, 20, 0.3
_AT = np.arange(STATES, dtype=float)
_SMOOTH = np.exp(-(((_AT[:, None] - _AT + STATES / 2) % STATES - STATES / 2) ** 2) / 8)
_SMOOTH /= np.linalg.norm(_SMOOTH[0])


def clip(x: Any) -> Any:
    return np.maximum(x, 0)


def shrink(x: Any) -> Any:
    """Scale the anomalies until the lowest member is at zero, which keeps the mean."""
    mean, anomalies = clip(x.mean(axis=1, keepdims=True)), x - x.mean(axis=1, keepdims=True)
    depth = np.maximum(-anomalies.min(axis=1, keepdims=True), 1e-300)
    return clip(mean + anomalies * np.minimum(1, mean / depth))


def truncate(x: Any) -> Any:
    """Move each member to its quantile in the ensemble's Gaussian, cut off at zero."""
    mean, sd = x.mean(axis=1, keepdims=True), x.std(axis=1, keepdims=True) + 1e-12
    above = np.clip(ndtr(mean / sd) * ndtr((mean - x) / sd), 1e-300, 1 - 1e-16)
    return np.where((x < 0).any(axis=1, keepdims=True), clip(mean - sd * ndtri(above)), x)


def _carried(x: Any) -> Any:
    return 0.6 * np.roll(x, 1, axis=0) + 0.4 * x


TRACERS = {
    "noise and a sink": lambda x, rng: clip(
        0.95 * _carried(x) - 0.05 + 0.2 * _SMOOTH @ rng.normal(size=x.shape)
    ),
    "no noise": lambda x, rng: np.roll(x, 1, axis=0),
    "rare puffs": lambda x, rng: 0.85 * _carried(x) + 3 * _SMOOTH @ (rng.random(x.shape) < 0.005),
}
WAYS = {"bounds": None, "clipping": clip, "shrinking": shrink, "truncated Gaussian": truncate}


def twin(tracer: str, repair: Callable | None, seed: int, cycles: int = 200) -> tuple[Any, float]:
    """The errors of the mean, and the lowest member. With no `repair`, the space has bounds."""
    step, (nature, rng) = TRACERS[tracer], np.random.default_rng(seed).spawn(2)
    space = enkbf.Space(_AT, [STATES], bounds=None if repair else (0.0, None))
    near = enkbf.Localization("gaspari-cohn", 14.0)
    settings = enkbf.FilterSettings(inflation=0.02, localization=near, analysis="letkf")
    truth = clip(_SMOOTH @ nature.normal(size=(STATES, 1)))
    x, errors, lowest = clip(_SMOOTH @ rng.normal(size=(STATES, MEMBERS))), [], np.inf
    for _ in range(cycles):
        truth, x = step(truth, nature), step(x, rng)
        values = truth[::2, 0] + ERROR * nature.normal(size=STATES // 2)
        readings = enkbf.Points(0 * values, values, ERROR**2, _AT[::2])
        x = enkbf.analyse(x, readings, space, settings).ensemble
        x = repair(x) if repair else x
        errors.append(x.mean(axis=1) - truth[:, 0])
        lowest = min(lowest, x.min())
    return np.array(errors[cycles // 10 :]), lowest


def measure() -> dict[str, list[dict]]:
    rows = []
    for tracer in TRACERS:
        rows.append(row := {"tracer": tracer})
        for name, repair in WAYS.items():
            errors, lowest = zip(
                *(twin(tracer, repair, seed, 100) for seed in range(8)), strict=True
            )
            assert min(lowest) >= 0
            row[name] = f"{np.sqrt(np.mean(np.square(errors))):.4f}, {np.mean(errors):+.4f}"
    return {"bounds": rows}
