"""Accuracy and memory of whole runs at 100,000 states: `python -m benchmarks.large`."""

import json
import tempfile
from pathlib import Path

import h5py
import numpy as np

from hpc_enkbf.filter.exact import exact_filter
from hpc_enkbf.filter.twin import Twin
from hpc_enkbf.model import advection_diffusion

from .launch import run_job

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


def measure() -> list[dict]:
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


if __name__ == "__main__":
    print(json.dumps(measure(), indent=1))
