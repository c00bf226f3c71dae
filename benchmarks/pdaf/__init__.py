"""`analyse` beside PDAF's LETKF. The variable PDAF names a folder in which PDAF 3 has been built.

PDAF is given its lists of nearby readings, which are not timed. Our time is all of `analyse`.
"""

import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import click
import numpy as np
from scipy.sparse import csr_array

import hpc_enkbf as enkbf

from .cases import NAMES, Case, make

SEEDS, TURNS = (7, 21), 3
_FLAGS = "-O3 -march=native -fdefault-real-8 -fallow-argument-mismatch"
Outcome = tuple[float, np.ndarray, np.ndarray]
"""Seconds of CPU, and the mean and the variance of each state."""


def build(folder: Path) -> Path:
    """The driver, linked with that build."""
    if not (source := os.environ.get("PDAF")) or not Path(source, "lib/libpdaf-d.a").exists():
        raise click.UsageError(
            "Set PDAF to a folder in which it was built, as with `make PDAF_ARCH="
            f'linux_gfortran_openmpi FC=mpif90.mpich OPT="{_FLAGS}"`. FC names another compiler.'
        )
    words = [os.environ.get("FC", "mpif90.mpich"), *_FLAGS.split(), f"-I{source}/include"]
    words += [Path(__file__).with_name("driver.F90"), f"-L{source}/lib", "-lpdaf-d", "-lopenblas"]
    subprocess.run([*words, "-o", "driver"], cwd=folder, check=True, capture_output=True)
    return folder / "driver"


def theirs(driver: Path, case: Case, block: int) -> Callable[[], Outcome]:
    """One transform for each `block` x `block` columns and, with a vertical radius, levels."""
    (dim, size), space, C = case.members.shape, case.space(), case.C
    levels = dim // np.prod(case.shape)
    cells = np.indices((*case.shape, levels)).reshape(3, -1) // block
    cells[2] *= case.taper.height_radius not in (None, np.inf)
    domain = np.unique(np.ravel_multi_index(cells, cells.max(axis=1) + 1), return_inverse=True)[1]
    order, sizes = np.argsort(domain, kind="stable"), np.bincount(domain)
    centres = np.column_stack([np.bincount(domain, axis) / sizes for axis in case.coords.T])
    near: csr_array = case.taper.between(centres, case.at, space)
    near.data[near.data < 4e-6] = 0  # the last 3% of the radius
    near.eliminate_zeros()
    place = np.argsort(order)
    parts = [
        (
            "i4",
            [dim, size, C.shape[0], len(sizes), C.nnz, near.nnz],
            C.indptr,
            place[C.indices] + 1,
        ),
        ("f8", C.data, case.values),
        ("i4", np.append(0, np.cumsum(sizes)), near.indptr, near.indices + 1),
        ("f8", near.data / case.sd**2, case.members[order].T),
    ]
    given = b"".join(np.asarray(one, kind).tobytes() for kind, *rest in parts for one in rest)

    def run() -> Outcome:
        driver.with_name("in.bin").write_bytes(given)
        subprocess.run([driver], cwd=driver.parent, capture_output=True, check=True, timeout=900)
        out = np.fromfile(driver.with_name("out.bin"))
        if out[1]:
            raise RuntimeError(f"PDAF ended with the flag {out[1]:g}")
        return out[0], *out[2:].reshape(2, dim)[:, place]

    return run


def ours(case: Case) -> Outcome:
    space, points = case.space(), case.points()
    settings, started = enkbf.FilterSettings(localization=case.taper), time.process_time()
    members = enkbf.analyse(case.members, points, space, settings).ensemble
    return time.process_time() - started, members.mean(axis=1), members.var(axis=1, ddof=1)


def race(driver: Path, name: str, seed: int) -> dict:
    """Ours and 4 x 4 take turns. The other sizes of block run once."""
    case = make(name, seed)
    four = theirs(driver, case, 4)
    turns = [(ours(case), ours(case), four()) for _ in range(TURNS)]
    own, peer = turns[-1][1:]
    seconds = np.median([[one[0] for one in turn[1:]] for turn in turns], axis=0)

    def error(found: Outcome) -> float:
        return float(np.sqrt(np.mean((found[1] - case.truth) ** 2)))

    def beside(found: Outcome, time: float) -> str:
        return f"{1e6 * time / len(case.truth):.3g} ({error(found) / error(peer) - 1:+.2%})"

    one = theirs(driver, case, 1)()
    eight = theirs(driver, case, 8)()
    return {
        "case": f"{name}: {NAMES[name]}",
        "seed": seed,
        "ours": beside(own, seconds[0]),
        "PDAF 4 × 4": float(1e6 * seconds[1] / len(case.truth)),
        "times faster": float(seconds[1] / seconds[0]),
        "PDAF 1 × 1": beside(one, one[0]),
        "PDAF 8 × 8": beside(eight, eight[0]),
        "spread / 1 × 1": float(np.sqrt(own[2].mean() / one[2].mean())),
    }


def measure() -> dict[str, list[dict]]:
    os.environ |= {"OMP_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        driver = build(Path(folder))
        rows = [race(driver, name, seed) for name in NAMES for seed in SEEDS]
    six = np.log([row["times faster"] for row in rows[: 6 * len(SEEDS)]]).reshape(6, -1)
    means = zip(SEEDS, np.exp(six.mean(axis=0)).tolist(), strict=True)
    return {"pdaf": rows, "pdaf mean": [{"seed": k, "geometric mean, A to F": m} for k, m in means]}
