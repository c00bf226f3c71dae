"""The peak memory of the ranks, set-up included, as they grow in number; and ten million states.

Linux only. A rank's own memory is its anonymous pages, sampled every 5 ms. The files in memory that
the ranks share are counted once, whole. The same job on a tiny model gives what Python takes.
"""

import contextlib
import re
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import psutil
from scipy.sparse import block_diag, diags_array, kronsum

from hpc_enkbf import write_model

from .large import TAPER, job
from .launch import run_job

Case = Callable[[Path, bool], dict]
"""Writes any inputs into a folder, at full size or tiny, and returns the job's tables."""


def ring(dim: int, size: int, folder: Path, tiny: bool) -> dict:
    """Four steps on continuous data."""
    tables = job(6, [size], 4 / 64, scheme="tamed", localization=TAPER)
    tables["model"]["dim"] = 1000 if tiny else dim
    return tables


def ocean(folder: Path, tiny: bool) -> dict:
    """Two fields that diffuse in a box, from a model file, and two analyses of a file of points."""
    shape, count = ((24, 24, 2), 200) if tiny else ((200, 200, 20), 200_000)
    x, y, z = (diags_array([0.05, -0.1, 0.05], offsets=[-1, 0, 1], shape=(n, n)) for n in shape)
    cells, rng = np.indices(shape).reshape(3, -1).T, np.random.default_rng(0)
    write_model(
        folder / "model.h5",
        A=block_diag([kronsum(kronsum(z, y), x)] * 2, "csr"),
        **{"R1": 0.1, "P0": 1.0, "m0": 0.0},
        state_coords=np.vstack([cells, cells]),
        state_fields=np.repeat(["temp", "salt"], len(cells)),
    )
    with h5py.File(folder / "points.h5", "w") as file:
        file["time"], file["value"] = np.repeat([0.5, 1.0], count), rng.normal(size=2 * count)
        file["variance"] = np.ones(2 * count)
        file["coords"] = rng.uniform(size=(2 * count, 3)) * cells[-1]
        file["field"] = rng.choice([b"temp", b"salt"], 2 * count)
    options = {"analysis": "letkf", "inflation": "auto", "gate": 5.0}
    return {
        "model": {"kind": "file", "path": "model.h5"},
        "observations": {"path": "points.h5"},
        "filter": options | {"localization": {"radius": 6.0}},
        "levels": {"first": 1, "particles": [32]},
    }


def _sample(ranks: list[psutil.Process]) -> tuple[dict[int, int], int]:
    """The bytes that each has for itself, and those that they share."""
    own, shared = {}, {}
    for rank in ranks:
        with contextlib.suppress(OSError, TypeError):  # It has ended.
            folder = Path(f"/proc/{rank.pid}")
            status = (folder / "status").read_text()
            own[rank.pid] = 1024 * int(re.search(r"RssAnon:\s*(\d+)", status)[1])
            for link in (folder / "fd").iterdir():
                if str(link.readlink()).startswith("/memfd:hpc_enkbf"):
                    shared[link.stat().st_ino] = link.stat().st_size
    return own, sum(shared.values())


def peaks(tables: dict, folder: Path, count: int) -> np.ndarray:
    """In MB: the largest and the median of the ranks' own peaks, what is shared, and the total."""
    tables = tables | {"parallel": {"state_shards": count}}
    ranks, own, shared, total = [], Counter(), 0, 0
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(run_job, tables, folder, count)
        while not run.done():
            if len(ranks) < count:
                with contextlib.suppress(psutil.Error):
                    children = psutil.Process().children(recursive=True)
                    ranks = [one for one in children if one.name().startswith("python")]
            now, mapped = _sample(ranks)
            own |= Counter(now)
            shared, total = max(shared, mapped), max(total, sum(now.values()) + mapped)
            time.sleep(0.005)
        run.result()
    return np.array([max(own.values()), np.median(list(own.values())), shared, total]) / 1e6


def beyond_python(case: Case, ranks: int) -> np.ndarray:
    """The peaks of a case, less those of its tiny form."""
    with tempfile.TemporaryDirectory() as name:
        # The first run compiles any kernels.
        _, tiny, full = (peaks(case(Path(name), k < 2), Path(name), ranks) for k in range(3))
    return full - tiny


CASES: dict[str, tuple[Case, tuple[int, ...]]] = {
    "ring, 10⁶ states, N = 64": (partial(ring, 10**6, 64), (1, 8)),
    "3-D, 1.6 × 10⁶ states, N = 32": (ocean, (1, 8)),
    "ring, 10⁷ states, N = 16": (partial(ring, 10**7, 16), (2,)),
}


def rows_of(name: str) -> list[dict]:
    """A row for each number of ranks. Shares are of the total on one rank."""
    (case, counts), rows, alone = CASES[name], [], None
    for ranks in counts:
        largest, median, shared, total = beyond_python(case, ranks).tolist()
        alone = total if ranks == 1 else alone
        shares = total / ranks, largest + shared / ranks
        mean, most = (f"{one / alone:.1%}" if alone else "" for one in shares)
        own = {"largest own, MB": largest, "median own, MB": median, "shared, MB": shared}
        rest = {"all together, MB": total, "mean share": mean, "largest share": most}
        rows.append({"case": name, "ranks": ranks} | own | rest)
    return rows


def measure() -> dict[str, list[dict]]:
    return {"memory": [row for name in CASES for row in rows_of(name)]}
