"""Opening an HDF5 table of points and reading every analysis, by the order of its rows."""

import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

from hpc_enkbf import Points, read_observations

ROWS, TIMES = 20_000_000, 2000


def _write(path: Path, rows: int, order: str) -> None:
    rng, times = np.random.default_rng(0), np.arange(rows) % TIMES * 1.0
    arranged = {"by time": np.sort, "by station": np.asarray, "shuffled": rng.permutation}[order]
    with h5py.File(path, "w") as file:
        file.update(time=arranged(times), value=rng.random(rows), coords=rng.random((rows, 2)))


def _seconds(path: Path, rows: int) -> float:
    started = time.process_time()
    with read_observations(path, form="points", variance=1.0) as table:
        assert isinstance(table, Points)
        assert sum(len(table.snapshot(k).values) for k in range(TIMES)) == rows
    return time.process_time() - started


def measure() -> dict[str, list[dict]]:
    found = []
    with tempfile.TemporaryDirectory() as folder:
        for order in "by time", "by station", "shuffled":
            paths = {rows: Path(folder, f"{rows}.h5") for rows in (ROWS // 10, ROWS)}
            for rows, path in paths.items():
                _write(path, rows, order)
            times = [[_seconds(path, rows) for rows, path in paths.items()] for _ in range(3)]
            tenth, whole = np.median(times, axis=0)
            seconds = {"2·10⁶ rows, s": tenth, "2·10⁷ rows, s": whole}
            found.append({"order": order, **seconds, "ratio": whole / tenth})
    return {"point tables": found}
