"""Whole runs at 100,000 states and more: accuracy, growth of time and memory, and start-up."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

from hpc_enkbf.methods.exact.filter import exact_filter
from hpc_enkbf.models.builtin import advection_diffusion
from hpc_enkbf.twin.continuous import Twin

from .launch import run_job, toml

DIM, TAPER = 100_000, {"taper": "gaspari-cohn", "radius": 4.0}


def job(first: int, particles: list[int], horizon: float, **options: object) -> dict:
    """The coupled ring, with the paper's scheme and coupling."""
    return {
        "seed": 1,
        "model": {"kind": "advection-diffusion", "dim": DIM},
        "time": {"horizon": horizon, "output_every": horizon},
        "filter": {"scheme": "euler", **options},
        "levels": {"first": first, "particles": particles, "coupling": "plain"},
    }


def accuracy() -> list[dict]:
    """Each job's distance from the Fourier reference, in posterior standard deviations."""
    jobs = {
        "localized, vanilla": job(6, [64], 1.0, variant="vanilla", localization=TAPER),
        "localized, deterministic": job(6, [64], 1.0, localization=TAPER),
        "three levels, localized": job(5, [128, 32, 16], 1.0, localization=TAPER),
        "three levels, not localized": job(14, [128, 64, 32], 2.0**-8),
    }
    model, rows = advection_diffusion(DIM), []
    for name, tables in jobs.items():
        with tempfile.TemporaryDirectory() as folder:
            row = {"job": name, **run_job(tables, Path(folder), ranks=2)}
            with h5py.File(Path(folder, "result.h5")) as result:
                mean = result["mean"][-1]
        horizon, levels = tables["time"]["horizon"], tables["levels"]
        level = levels["first"] + len(levels["particles"]) - 1
        exact = exact_filter(
            model, Twin(model, 1), horizon=horizon, output_every=horizon, level=level
        )
        row["distance"] = float(np.sqrt(np.mean((mean - exact.mean[-1]) ** 2 / exact.variance[-1])))
        rows.append(row)
    return rows


def growth() -> list[dict]:
    """Time and peak memory of single-level localized runs on one rank, set-up included."""
    rows = []
    for dim, steps in (DIM, 16), (10 * DIM, 16), (DIM, 16), (DIM, 256):
        tables = job(6, [128], steps / 64, variant="vanilla", localization=TAPER)
        tables["model"]["dim"], tables["time"]["output_every"] = dim, 0.25
        with tempfile.TemporaryDirectory() as folder:
            run = run_job(tables, Path(folder))
        rows.append({"dim": dim, "steps": steps, "ensemble_bytes": 8 * 128 * dim} | run)
    return rows


_UNTIL_FIRST_STEP = """
import os
from hpc_enkbf.cli import main
from hpc_enkbf.kernels.sweep import SWEEPS, Tables

def load_and_leave(*args, sweep=SWEEPS[Tables]):
    sweep(0, *args[1:])  # no phases
    os._exit(42)

SWEEPS[Tables] = load_and_leave
main()
"""


def start_up() -> list[dict]:
    """Seconds from the command until the first step's kernel is loaded, with a warm cache."""
    rows = []
    for dim in 1000, DIM:
        tables = job(6, [128], 1.0, variant="vanilla", localization=TAPER)
        tables["model"]["dim"], tables["output"], times = dim, {"path": "result.h5"}, []
        for _ in range(6):
            with tempfile.TemporaryDirectory() as folder:
                Path(folder, "job.toml").write_text(toml(tables))
                command = [sys.executable, "-c", _UNTIL_FIRST_STEP, "run", "job.toml"]
                started = time.perf_counter()
                if subprocess.run(command, cwd=folder, check=False).returncode != 42:
                    raise RuntimeError("the job did not reach its first step")
                times.append(time.perf_counter() - started)
        rows.append({"dim": dim, "seconds": float(np.median(times[1:]))})
    return rows


def measure() -> dict[str, list[dict]]:
    return {"start_up": start_up(), "accuracy": accuracy(), "growth": growth()}
