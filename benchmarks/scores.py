"""Lorenz-96 with `inflation = "auto"`, beside an LETKF that is tuned on the same data."""

import itertools
import warnings

import numpy as np

import hpc_enkbf as enkbf
from hpc_enkbf.models.integrators import INTEGRATORS
from hpc_enkbf.twin.snapshots import SnapshotTwin

CASES = {
    "all, 0.05, 1": (1, 0.05, 1.0),
    "half, 0.2, 1": (2, 0.2, 1.0),
    "half, 0.4, 0.1": (2, 0.4, 0.1),
}
"""Every how many states have a sensor, the interval, and the error's sd."""
SIZE, STEP, CYCLES, RADIUS, SEEDS = 20, 0.05, 1000, 20.0, (1, 2, 3)
RADII, FACTORS = (10.0, 14.6, 20.0), (1.02, 1.05, 1.1, 1.2, 1.35)


def experiment(case: str, seed: int, cycles: int = CYCLES) -> tuple:
    """From a state on the attractor that is known as well as a sensor would tell."""
    spacing, every, sd = CASES[case]
    ring, x = enkbf.lorenz96(observe_every=spacing), 8 + np.sin(np.arange(40.0) * seed)[:, None]
    for _ in range(400):
        x = INTEGRATORS["rk4"](ring).advance(x, 0, STEP)
    shared = {name: getattr(ring, name) for name in ("drift", "C", "state_coords", "obs_coords")}
    model = enkbf.Model(**shared, period=[40], R1=0, R2=sd**2, m0=x[:, 0], P0=sd**2)
    twin = SnapshotTwin(model, seed, every, STEP, 0, "rk4")
    times = every * np.arange(1, cycles + 1)
    values = np.array([twin.snapshot(k).values for k in range(cycles)])
    data = enkbf.Observations(times, snapshot=values, start=0.0)
    return model, data, np.array([twin.truth(t) for t in times])


def score(mean: np.ndarray, truth: np.ndarray) -> float:
    """The mean of the RMS error after the first quarter."""
    return float(np.sqrt(np.mean((mean - truth) ** 2, axis=1))[len(mean) // 4 :].mean())


def ours(model: enkbf.Model, data: enkbf.Observations, truth: np.ndarray) -> float:
    taper = enkbf.Localization("gaspari-cohn", RADIUS)
    settings = enkbf.FilterSettings(inflation="auto", localization=taper)
    plan = {"first": 0, "particles": SIZE, "unit": STEP, "outputs": "data"}
    with warnings.catch_warnings(action="ignore"):
        return score(enkbf.run_filter(model, data, settings=settings, **plan).mean[1:], truth)


def letkf(
    model: enkbf.Model, data: enkbf.Observations, truth: np.ndarray, radius: float, factor: float
) -> float:
    """Hunt, Kostelich and Szunyogh's filter. `factor` multiplies the anomalies after each cycle."""
    weights = enkbf.Localization("gaspari-cohn", radius).state_obs(model) / model.R2[0, 0]
    weights, flow, means = weights.toarray(), INTEGRATORS["rk4"](model), []
    x = model.m0[:, None] + model.P0_sqrt @ np.random.default_rng(0).standard_normal((40, SIZE))
    for k in range(len(truth)):
        for _ in range(round(data.time[0] / STEP)):
            x = flow.advance(x, 0, STEP)
        if not np.abs(x).max() < 1e3:
            return np.inf
        m = x.mean(axis=1, keepdims=True)
        Y, misfit = model.C @ (x - m), data.snapshot(k).values[:, None] - model.C @ m
        weighted = Y.T * weights[:, None] / (SIZE - 1)
        values, vectors = np.linalg.eigh(np.eye(SIZE) + weighted @ Y)
        along = (x - m)[:, None] @ vectors
        m = m + (along / values[:, None] @ vectors.mT @ weighted @ misfit)[:, 0]
        x = m + factor * (along / np.sqrt(values[:, None]) @ vectors.mT)[:, 0]
        means.append(m[:, 0])
    return score(np.array(means), truth)


def measure() -> dict[str, list[dict]]:
    rows = []
    for case in CASES:
        runs = [experiment(case, seed) for seed in SEEDS]
        with np.errstate(all="ignore"):
            tried = {pair: letkf(*runs[0], *pair) for pair in itertools.product(RADII, FACTORS)}
            best = sorted(tried, key=tried.get)[:3]
            means = {pair: np.mean([letkf(*run, *pair) for run in runs]) for pair in best}
        radius, factor = pair = min(means, key=means.get)
        own = float(np.mean([ours(*run) for run in runs]))
        rows.append(
            {
                "sensors, interval, sd": case,
                "ours": own,
                "tuned LETKF": float(means[pair]),
                "ratio": own / float(means[pair]),
                "its radius and factor": f"{radius:g}, {factor:g}",
            }
        )
    return {"scores": rows}
