"""With `localization = "auto"`: the error against the exact filter, which has no taper."""

import time
import warnings

import numpy as np
from scipy.sparse import csr_array, eye_array, kron

import hpc_enkbf as enkbf

HORIZON = 2.0
NAMES = "A", "C", "R2", "P0_sqrt", "state_coords", "obs_coords", "period"


def smoothing(size: int, length: float) -> csr_array:
    """A factor of noise with unit variance, whose correlation on a ring is exp(-r² / 2 length²)."""
    offsets = np.arange(-round(2.5 * length), round(2.5 * length) + 1)
    weights = np.exp(-((offsets / length) ** 2))
    shifts = (eye_array(size, format="csr")[(np.arange(size) + k) % size] for k in offsets)
    return sum(
        w * shift for w, shift in zip(weights / np.linalg.norm(weights), shifts, strict=True)
    )


def smooth(shape: tuple[int, ...], length: float, every: int) -> enkbf.Model:
    base = enkbf.advection_diffusion(shape, observe_every=every)
    factor = smoothing(shape[0], length)
    factor = kron(factor, smoothing(shape[1], length)) if len(shape) == 2 else factor
    return enkbf.Model(**{name: getattr(base, name) for name in NAMES}, R1_sqrt=factor, m0=0.0)


def twin(model: enkbf.Model) -> enkbf.Twin:
    return enkbf.Twin(model, 1, level=6)


CASES = {
    "smooth ring, d = 10⁵": (lambda: smooth((100_000,), 3, 1), twin, (0.08, 0.04), 2),
    "24 × 24, a sensor on every 3rd": (lambda: smooth((24, 24), 1.5, 3), twin, (0.08, 0.04), 3),
    "`ou-blocks`, d = 1,000": (lambda: enkbf.ou_blocks(1000), twin, (0.06, 0.02), 3),
    "snapshots, ring, d = 400": (
        lambda: smooth((400,), 3, 2),
        lambda m: enkbf.SnapshotTwin(m, 1, 0.25),
        (0.06, 0.03),
        3,
    ),
}
"""The model, its data, two tolerances, and how many seeds. Each seed has a pilot of its own."""


def measure_case(name: str) -> list[dict]:
    (build, data, tolerances, seeds), rows = CASES[name], []
    source, auto = data(model := build()), enkbf.FilterSettings(localization="auto")
    exact = enkbf.exact_filter(model, source, horizon=HORIZON, level=6, scheme="continuous").mean[
        -1
    ]
    for tolerance in tolerances:
        keys = {"tolerance": tolerance, "horizon": HORIZON, "progress": False}
        started = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            runs = [
                enkbf.run_filter(model, source, settings=auto, seed=k, **keys) for k in range(seeds)
            ]
        taper, plan = runs[0].planned.localization, runs[0].plan
        rows.append(
            {
                "model": name,
                "tolerance": tolerance,
                "first seed's taper": f"{taper.taper}, {taper.radius:g}" if taper else "none",
                "levels": f"{plan.first} to {plan.levels[-1]}",
                "seconds": (time.perf_counter() - started) / seeds,
                "error / tolerance": float(
                    np.sqrt(np.mean([(run.mean[-1] - exact) ** 2 for run in runs]))
                )
                / tolerance,
            }
        )
    return rows


def measure() -> dict[str, list[dict]]:
    return {"tapers": [row for name in CASES for row in measure_case(name)]}
