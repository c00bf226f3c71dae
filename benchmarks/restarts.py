"""`enkbf analyse` on large restart files, beside a copy of them and `analyse` alone.

With `python -m benchmarks.restarts`, it is instead killed at random moments and run again.
"""

import random
import shutil
import subprocess
import sys
import tempfile
import time
import zlib
from collections import Counter
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import psutil
import xarray as xr

import hpc_enkbf as enkbf

from .launch import launcher, toml, watched

NAMES, RADIUS = ["temp", "salt"], 12.5


def write_case(folder: Path, side: int, size: int, kind: str = "NETCDF4") -> None:
    """20 levels of 2 fields in single precision, with readings of a tenth of the states."""
    rng, count = np.random.default_rng(0), 4 * side**2
    axes = {"z": np.arange(20.0), "y": np.arange(1.0 * side), "x": np.arange(1.0 * side)}
    (folder / "forecast").mkdir()
    for k in range(size):
        fields = {n: ([*axes], rng.standard_normal((20, side, side), np.float32)) for n in NAMES}
        xr.Dataset(fields, axes).to_netcdf(folder / f"forecast/m{k:02}.nc", format=kind)
    with h5py.File(folder / "obs.h5", "w") as file:
        file.update(time=np.zeros(count), value=rng.normal(size=count), variance=np.ones(count))
        file["coords"] = rng.uniform(0, [side - 1, side - 1, 19], (count, 3))
        file["field"] = rng.choice(np.array(NAMES, "S"), count)


def write_job(folder: Path, inflation: float | str) -> None:
    tables = {
        "ensemble": {"files": "forecast/m*.nc", "variables": NAMES},
        "observations": {"path": "obs.h5"},
        "filter": {"inflation": inflation, "localization": {"radius": RADIUS}},
        "output": {"folder": "analysis"},
    }
    (folder / "job.toml").write_text(toml(tables))


def _copy(folder: Path) -> float:
    started = time.perf_counter()
    subprocess.run("cp -r forecast copy && sync copy/*", shell=True, cwd=folder, check=True)
    seconds = time.perf_counter() - started
    shutil.rmtree(folder / "copy")
    return seconds


def _alone(folder: Path, inflation: float | str) -> float:
    """With the members in memory, and the space made."""
    paths = sorted(folder.glob("forecast/*"))
    space = enkbf.Space.of(paths[0], NAMES)
    members = np.column_stack([space.flatten(xr.load_dataset(one)).astype("f4") for one in paths])
    taper = enkbf.Localization("gaspari-cohn", RADIUS)
    settings = enkbf.FilterSettings(inflation=inflation, localization=taper)
    with enkbf.read_observations(folder / "obs.h5") as points:
        started = time.perf_counter()
        enkbf.analyse(members, points, space, settings)
        return time.perf_counter() - started


def _rows(side: int) -> list[dict]:
    rows = []
    with tempfile.TemporaryDirectory() as name:
        write_case(folder := Path(name), side, 32)
        subprocess.run(["sync"], check=True)
        for inflation in 0, "auto":
            write_job(folder, inflation)
            copy, alone = _copy(folder), _alone(folder, inflation)
            ours = watched(["analyse", "job.toml"], folder)
            shutil.rmtree(folder / "analysis")
            row = {"inflation": str(inflation), "copy, s": copy, "`analyse`, s": alone}
            row |= {"command, s": ours["seconds"], "ratio": ours["seconds"] / (copy + alone)}
            rows.append(row | {"peak GB": ours["peak_bytes"] / 1e9})
    return rows


def measure() -> dict[str, list[dict]]:
    _rows(40)  # This compiles the kernels.
    return {"restart files": _rows(500)}


def _digests(folder: Path) -> dict[str, int]:
    return {path.name: zlib.crc32(path.read_bytes()) for path in folder.glob("m*.nc")}


def _kill(process: subprocess.Popen, moment: Path | None, delay: float) -> None:
    while moment and process.poll() is None and not moment.exists():
        time.sleep(0.0005)
    time.sleep(delay)
    if process.poll() is None:
        for one in [*(first := psutil.Process(process.pid)).children(recursive=True), first]:
            with suppress(psutil.NoSuchProcess):
                one.kill()
    process.wait()


def kills(count: int = 36, size: int = 12) -> Counter:
    """Count where they fell. Fails if an input changes, or an output is wrong or partial."""
    rng, found = random.Random(0), Counter()
    with tempfile.TemporaryDirectory() as name:
        write_case(folder := Path(name), 60, size, "NETCDF3_64BIT")
        write_job(folder, "auto")
        inputs = _digests(folder / "forecast")
        out = folder / "analysis"
        work = folder / "analysis.work"
        command = [sys.executable, "-m", "hpc_enkbf", "analyse", "job.toml"]
        quiet = {"cwd": folder, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        subprocess.run(command, check=True, **quiet)
        right = _digests(out)
        for turn in range(count):
            shutil.rmtree(out)
            moment = (
                work
                / [
                    "",
                    "states",
                    f"unfinished/m{rng.randrange(size):02}.nc",
                    "unfinished/readings.nc",
                ][turn % 4]
            )
            process = subprocess.Popen([*launcher(1 + turn % 3 // 2), *command], **quiet)
            _kill(process, moment, rng.uniform(0, 0.004 if turn % 4 > 1 else 0.3))
            drafts = list(work.glob("unfinished/*"))
            found["finished" if out.exists() else "writing" if drafts else "before writing"] += 1
            assert not out.exists() or (_digests(out) == right and (out / "readings.nc").exists())
            subprocess.run(command, check=True, timeout=300, **quiet)
            assert _digests(out) == right and not work.exists()
            assert _digests(folder / "forecast") == inputs
    return found


if __name__ == "__main__":
    print(dict(kills()))
