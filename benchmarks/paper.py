"""A finished job's error against the exact filter, and its levels' variances over time.

Usage: python -m benchmarks.paper JOB
"""

import json
import sys
from pathlib import Path

import h5py
import numpy as np

from hpc_enkbf import exact_filter
from hpc_enkbf.job import open_job
from hpc_enkbf.parallel import Comm, nodes

from .report import records


def main(job: str) -> None:
    with open_job(Path(job), Comm(), nodes(Comm())) as spec:
        model, twin = spec.problem.model, spec.problem.source
        times = {"horizon": spec.horizon, "output_every": spec.outputs.every}
        exact = exact_filter(model, twin, level=twin.level, scheme="continuous", **times)
    with h5py.File(spec.output) as result:
        terms, rows = json.loads(result.attrs["plan"])["terms"], []
        for k in np.unique(np.geomspace(1, len(exact.time) - 1, 5).round().astype(int)):
            error = np.sqrt(np.mean((result["mean"][k] - exact.mean[k]) ** 2))
            rows.append({"time": exact.time[k], "error": float(error)})
            for term in terms:
                square = np.mean(result[f"levels/{term['level']}/stderr"][k] ** 2)
                rows[-1][f"level {term['level']}"] = square * term["particles"] * term["replicas"]
    print(records(rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
