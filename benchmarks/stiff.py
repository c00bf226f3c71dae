"""Stiff models: the heat equation to a tolerance, and the shipped 2-D job beside explicit steps."""

import math
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
from scipy.sparse import diags_array, eye_array

import hpc_enkbf as enkbf
from hpc_enkbf.estimators.multilevel.estimator import MultilevelEstimator
from hpc_enkbf.estimators.plan import Plan
from hpc_enkbf.job import open_job
from hpc_enkbf.parallel import Comm, nodes

JOB = Path(__file__).parents[1] / "jobs/stiff-100k.toml"


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def heat_model(dim: int = 1000, obs_variance: float = 0.01) -> enkbf.Model:
    """Diffusivity 0.01 on [0, 1], 20 point sensors, and noise that is correlated over 0.1."""
    x = np.arange(1, dim + 1) / (dim + 1)
    second = diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(dim, dim)) * (dim + 1) ** 2
    smooth = np.exp(-((x[:, None] - x) ** 2) / 0.02)
    C = eye_array(dim, format="csr")[dim // 40 :: dim // 20]
    return enkbf.Model(A=0.01 * second, C=C, R1=smooth, R2=obs_variance, m0=0.0, P0=smooth)


def heat(seeds: int = 24) -> list[dict]:
    """Seconds to a tolerance of 0.02, pilot included, and the error against the exact filter."""
    rows = []
    for variance in 0.1, 0.01:
        model = heat_model(obs_variance=variance)
        twin = enkbf.Twin(model, 1)
        exact = enkbf.exact_filter(model, twin, horizon=1, level=twin.level, scheme="continuous")
        seconds, errors = [], []
        for seed in range(seeds):
            started = time.perf_counter()
            result = enkbf.run_filter(model, twin, horizon=1, tolerance=0.02, seed=seed)
            seconds.append(time.perf_counter() - started)
            errors.append(_rms(result.mean[-1] - exact.mean[-1]))
        rows.append(
            {
                "R2": variance,
                "integrator": result.integrator,
                "levels": f"{result.plan.first}-{result.plan.levels[-1]}",
                "seconds": float(np.median(seconds)),
                "slowest": max(seconds),
                "error": _rms(np.array(errors)),
            }
        )
    return rows


def job(explicit_steps: int = 24) -> list[dict]:
    """The job on one core. The explicit time is projected from some steps of its smallest size."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, JOB.name)
        path.write_text(JOB.read_text())
        started = time.perf_counter()
        enkbf.run_job(path)
        seconds = time.perf_counter() - started
        with h5py.File(path.with_suffix(".h5")) as result:
            mean, variance = result["mean"][-1], result["variance"][-1]
        with open_job(path, Comm(), nodes(Comm())) as spec:
            problem, plan = spec.problem, spec.plan
    model, twin = problem.model, problem.source
    exact = enkbf.exact_filter(
        model, twin, horizon=problem.horizon, level=twin.level, scheme="continuous"
    )
    level = math.ceil(math.log2(problem.stability.fastest / 2))
    estimator = MultilevelEstimator(
        problem.using("euler"), Plan(level, plan.particles[:1], (1,)), Comm()
    )
    estimator.advance(2)
    started = time.perf_counter()
    estimator.advance(2 + explicit_steps)
    explicit = (time.perf_counter() - started) / explicit_steps * problem.horizon * 2**level
    spread = math.sqrt(exact.variance[-1].mean())
    blind = enkbf.Observations([0, problem.horizon], rate=np.full((1, model.obs_dim), np.nan))
    prior = enkbf.exact_filter(model, blind, level=0, scheme="continuous").mean[-1]
    return [
        {
            "rate": problem.stability.fastest,
            "seconds": seconds,
            "error in sd": _rms(mean - exact.mean[-1]) / spread,
            "without data": _rms(prior - exact.mean[-1]) / spread,
            "variance ratio": float(variance.mean()) / spread**2,
            "explicit level": level,
            "explicit seconds, projected": explicit,
        }
    ]


def measure() -> dict[str, list[dict]]:
    return {"heat": heat(), "job": job()}
