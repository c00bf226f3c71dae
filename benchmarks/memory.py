"""The peak memory of a rank, set-up included, as the ranks grow; and ten million states."""

import tempfile
from pathlib import Path

from .large import TAPER, job
from .launch import run_job


def measure() -> dict[str, list[dict]]:
    rows = []
    for dim, size, ranks in (10**6, 64, 1), (10**6, 64, 8), (10**7, 16, 2):
        tables = job(6, [size], 4 / 64, scheme="tamed", localization=TAPER)
        tables["model"]["dim"] = dim
        with tempfile.TemporaryDirectory() as folder:
            run = run_job(tables, Path(folder), ranks)
        peak = run["peak_bytes"] / 1e6
        rows.append(
            {
                "states": f"{dim:,}",
                "N": size,
                "ranks": ranks,
                "seconds": run["seconds"],
                "largest peak, MB": peak,
            }
        )
    return {"memory": rows}
