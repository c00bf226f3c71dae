"""The error against the number of members, on chaotic models, with and without a rotation."""

import warnings

import numpy as np

import hpc_enkbf as enkbf

SEEDS = range(1, 5)
RING = enkbf.lorenz96(40, signal_variance=0.0, obs_variance=1.0)
CONTINUOUS = enkbf.lorenz63(signal_variance=0.0, obs_variance=0.5)
CASES = {
    "Lorenz-63": (enkbf.lorenz63(signal_variance=0.0, obs_variance=2.0), 0.25, None, (10, 40, 400)),
    "Lorenz-96": (RING, 0.125, None, (30, 64, 400)),
    "Lorenz-96, taper": (RING, 0.125, enkbf.Localization("gaspari-cohn", 14.0), (12, 64, 400)),
    "Lorenz-63, continuous": (CONTINUOUS, 0.125, None, (10, 40, 400)),
}
"""The model, the time between outputs, the taper, and the sizes."""


def error(name: str, size: int, rotate: bool, seed: int) -> float:
    model, every, taper, _ = CASES[name]
    settings = enkbf.FilterSettings(inflation="auto", localization=taper, rotate=rotate)
    plan = {"unit": every, "first": 3, "particles": size, "seed": seed, "progress": False}
    twin = enkbf.SnapshotTwin(model, seed, every, every, 3)
    if model is CONTINUOUS:
        settings = enkbf.FilterSettings(inflation=0.1, integrator="rk4", rotate=rotate)
        twin = enkbf.Twin(model, seed, level=7, integrator="rk4")
        plan |= {"unit": 1.0, "first": 7}
    with warnings.catch_warnings(action="ignore"):
        run = enkbf.run_filter(
            model, twin, horizon=400 * every, output_every=every, settings=settings, **plan
        )
    return float(np.sqrt(np.mean((run.mean - run.truth)[50:] ** 2, axis=1)).mean())


def measure() -> dict[str, list[dict]]:
    rows = [
        {"model": name, "N": size}
        | {
            title: float(np.mean([error(name, size, rotate, seed) for seed in SEEDS]))
            for title, rotate in (("not rotated", False), ("rotated", True))
        }
        for name, case in CASES.items()
        for size in case[-1]
    ]
    return {"rotation": rows}
