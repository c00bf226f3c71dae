"""This checkout's step beside another's: `python -m benchmarks.versus OTHER_CHECKOUT`."""

import subprocess
import sys
from pathlib import Path

import numpy as np

from .report import table

CASES = {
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
_WORKER = """
import sys, time
from threadpoolctl import threadpool_limits
from benchmarks.timing import our_steps
from hpc_enkbf import *
threadpool_limits(1)
model = {0}
run = our_steps(model, FilterSettings(localization={1}), {2}, {3})
for _ in sys.stdin:
    started = time.perf_counter()
    run()
    print((time.perf_counter() - started) * 1e9 / (model.dim * {2} * {3}), flush=True)
"""


def compare(case: tuple, checkouts: list[Path], rounds: int = 25) -> np.ndarray:
    """Nanoseconds per particle and state, shaped (round, checkout). The checkouts take turns."""
    words, pipe = [sys.executable, "-c", _WORKER.format(*case)], subprocess.PIPE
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
        ours, theirs = np.median(times, axis=0)
        rows.append(
            [name, f"{ours:.2f}", f"{theirs:.2f}", f"{np.median(times[:, 0] / times[:, 1]):.3f}"]
        )
    print(table(["Case", "This, ns", "Other, ns", "Ratio"], rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
