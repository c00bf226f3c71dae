"""Time and error beside DAPPER's local and global square-root filters, on the same data."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from hpc_enkbf.estimators.multilevel.estimator import MultilevelEstimator
from hpc_enkbf.estimators.plan import Plan
from hpc_enkbf.estimators.problem import Problem
from hpc_enkbf.methods.exact.filter import exact_filter
from hpc_enkbf.methods.settings import FilterSettings
from hpc_enkbf.models.builtin import advection_diffusion
from hpc_enkbf.models.model import Model
from hpc_enkbf.observations import Observations
from hpc_enkbf.parallel import Comm
from hpc_enkbf.space.localization import Localization
from hpc_enkbf.twin.continuous import Twin

SIZE, LEVEL, RADIUS = 128, 5, 4.0
RUNS = {1000: 16, 4000: 16, 16_000: 2, 32_000: 2}
"""Steps for each d. The largest only find how far DAPPER goes."""
TIME_LIMIT = 90
PEERS = {"dapper": ["dapper==1.7.1"]}
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def peer_python(name: str) -> str:
    """`$DAPPER_PYTHON` or the like, or else that of `.venv-<name>`, which is made if need be."""
    if (variable := f"{name.upper()}_PYTHON") in os.environ:
        return os.environ[variable]
    python = Path(__file__).parents[1] / f".venv-{name}" / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", python.parents[1]], check=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", *PEERS[name]], check=True)
    return str(python)


def twin_data(model: Model, level: int, steps: int) -> tuple[Observations, dict]:
    """A twin experiment's data on the grid of `level`: for us, and as DAPPER's input."""
    twin, dt = Twin(model, seed=1, level=level + 2), 2.0**-level
    dY = np.concatenate([part for _, part in twin.pieces(0.0, steps * dt)])
    rate = dY.reshape(steps, 4, -1).sum(axis=1) / dt
    fields = {
        "dt": dt,
        "rate": rate,
        "truth": np.array([twin.truth(k * dt) for k in range(steps + 1)]),
        "m0": model.m0,
        "R1": model.R1_sqrt[0, 0] ** 2,
        "R2": model.R2[0, 0],
        "P0": model.P0_sqrt[0, 0] ** 2,
    }
    if model.A is not None:
        fields |= {f"A_{part}": getattr(model.A, part) for part in ("data", "indices", "indptr")}
    return Observations(dt * np.arange(steps + 1), rate=rate), fields


def run_dapper(
    python: str, fields: dict, size: int, radius: float, time_limit: float = TIME_LIMIT
) -> dict | str:
    """DAPPER's seconds and its mean after each step, or why it did not finish."""
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.npz"), Path(folder, "out.npz")
        memory = 0.8 * psutil.virtual_memory().available
        np.savez(source, size=size, radius=radius, seed=1, memory=memory, **fields)
        command = [python, Path(__file__).with_name("dapper_side.py"), source, target]
        env = os.environ | ONE_THREAD | {"MPLBACKEND": "Agg", "HOME": folder}
        try:
            done = subprocess.run(
                command, env=env, capture_output=True, text=True, timeout=time_limit, check=False
            )
        except subprocess.TimeoutExpired:
            return f"over {time_limit} s"
        if "MemoryError" in done.stderr:
            return "out of memory"
        if done.returncode:
            raise RuntimeError(f"DAPPER failed:\n{done.stderr}")
        return dict(np.load(target))


def run_ours(problem: Problem, level: int, size: int, steps: int) -> dict:
    """Like `run_dapper`: the time includes drawing the ensemble and reading it at every step."""
    started, means = time.perf_counter(), []
    estimator = MultilevelEstimator(problem, Plan(level, (size,), (1,)), Comm())
    for tick in range(1, steps + 1):
        estimator.advance(tick)
        means.append(estimator.estimate().mean)
    return {"seconds": time.perf_counter() - started, "mean": np.array(means)}


def measure() -> list[dict]:
    """Seconds per step, and the last mean's RMS distance from the truth and the exact filter."""
    python, rows, stopped = peer_python("dapper"), [], set()
    for dim, steps in RUNS.items():
        model = advection_diffusion(dim)
        data, fields = twin_data(model, LEVEL, steps)
        span = {"horizon": data.duration, "output_every": data.duration}
        exact = exact_filter(model, data, level=LEVEL + 2, scheme="continuous", **span).mean[-1]
        for kind, radius in ("local", RADIUS), ("global", 0.0):
            taper, runs = Localization("gaspari-cohn", radius) if radius else None, {}
            for variant, scheme in [("deterministic", "tamed"), ("vanilla", "euler")][
                : 1 + bool(taper)
            ]:
                problem = Problem(
                    model, data, FilterSettings(variant, scheme, localization=taper), 1
                )
                run_ours(problem, LEVEL, SIZE, 1)  # loads the kernels
                runs[f"ours, {variant}, {scheme}"] = run_ours(problem, LEVEL, SIZE, steps)
            if kind not in stopped:
                runs["DAPPER"] = run_dapper(python, fields, SIZE, radius)
            for name, run in runs.items():
                row = {"dim": dim, "steps": steps, "filter": kind, "code": name}
                if isinstance(run, str):
                    stopped.add(kind)
                    rows.append(row | {"failure": run})
                    continue
                row["seconds_per_step"] = float(run["seconds"]) / steps
                for key, target in ("truth", fields["truth"][-1]), ("exact", exact):
                    row[f"error_{key}"] = float(np.sqrt(np.mean((run["mean"][-1] - target) ** 2)))
                rows.append(row)
    return rows
