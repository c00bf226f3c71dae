"""This checkout beside another: `python -m benchmarks.versus OTHER_CHECKOUT [CASE ...]`."""

import subprocess
import sys
from pathlib import Path

import numpy as np

from .report import table

STEPS = {
    "ring": ("advection_diffusion(100_000)", "Localization('gaspari-cohn', 4.0)", 128, 1),
    "ring, N = 16": ("advection_diffusion(100_000)", "Localization('gaspari-cohn', 4.0)", 16, 4),
    "ou-blocks": ("ou_blocks(100_000)", "Localization('blocks', 10.0)", 128, 1),
    "d = 10, N = 32": ("advection_diffusion(10)", "None", 32, 8192),
    "Lorenz-96": ("lorenz96(100_000)", "Localization('gaspari-cohn', 4.0)", 64, 1),
    "grid, radius 8": (
        "advection_diffusion((300, 300))",
        "Localization('gaspari-cohn', 8.0)",
        64,
        1,
    ),
    "grid, radius 16, every 4th": (
        "advection_diffusion((300, 300), observe_every=4)",
        "Localization('gaspari-cohn', 16.0)",
        64,
        1,
    ),
}
_STEP = """
from benchmarks.timing import our_steps
run = our_steps({0}, FilterSettings(localization={1}), {2}, {3})
"""
_SNAPSHOTS = """
model, settings = {0}, FilterSettings(inflation="auto", localization={1})
twin = SnapshotTwin(model, 1, 0.05, 0.05, 0, {2})
plan = dict(horizon={3}, first=0, particles={4}, unit=0.05, progress=False)
run = lambda: run_filter(model, twin, settings=settings, **plan)
"""
_START = """
import subprocess
words = [sys.executable, "-m", "hpc_enkbf", *{0!r}.split()]
run = lambda: subprocess.run(words, check=True, capture_output=True)
"""
_NEAR = "Localization('gaspari-cohn', 8)"
CASES = {name: _STEP.format(*case) for name, case in STEPS.items()} | {
    "snapshots, d = 40": _SNAPSHOTS.format("lorenz96(40)", None, "", 25, 28),
    "snapshots, d = 40, taper": _SNAPSHOTS.format("lorenz96(40)", _NEAR, "", 10, 10),
    "snapshots, ring": _SNAPSHOTS.format("lorenz96(9000)", _NEAR, "", 0.5, 20),
    "points, grid": _SNAPSHOTS.format(
        "advection_diffusion((90, 90))", _NEAR, "readings=2000, variance=1.0", 0.2, 40
    ),
    "start-up, --help": _START.format("--help"),
    "start-up, quick start": _START.format("run jobs/quickstart.toml --overwrite"),
}
_WORKER = """
import sys, time, warnings
from threadpoolctl import threadpool_limits
from hpc_enkbf import *
threadpool_limits(1)
warnings.simplefilter("ignore")
{0}
for _ in sys.stdin:
    started = time.perf_counter()
    run()
    print(time.perf_counter() - started, flush=True)
"""


def compare(case: str, checkouts: list[Path], rounds: int = 15) -> np.ndarray:
    """Seconds, shaped (round, checkout). The checkouts take turns."""
    words, pipe = [sys.executable, "-c", _WORKER.format(case)], subprocess.PIPE
    workers = [
        subprocess.Popen(words, cwd=at, stdin=pipe, stdout=pipe, bufsize=0) for at in checkouts
    ]
    times = []
    for worker in workers * (rounds + 1):
        worker.stdin.write(b"\n")
        times.append(float(worker.stdout.readline()))
    for worker in workers:
        worker.communicate()
    return np.reshape(times, (-1, len(workers)))[1:]


def main(other: str, *names: str) -> None:
    rows = []
    for name in names or CASES:
        times = compare(CASES[name], [Path(__file__).parents[1], Path(other)])
        ours, theirs = 1e3 * np.median(times, axis=0)
        rows.append(
            [name, f"{ours:.2f}", f"{theirs:.2f}", f"{np.median(times[:, 0] / times[:, 1]):.3f}"]
        )
    print(table(["Case", "This, ms", "Other, ms", "Ratio"], rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
