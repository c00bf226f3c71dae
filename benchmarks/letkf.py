"""One localized analysis beside DAPPER's and NEDAS's, and one of a million scattered readings."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.sparse import csr_array

import hpc_enkbf as enkbf
from hpc_enkbf.methods.ensemble import Ensemble
from hpc_enkbf.methods.snapshot.model_step import ModelAnalysisStep
from hpc_enkbf.methods.snapshot.step import TALLY, Instant
from hpc_enkbf.models.integrators import INTEGRATORS
from hpc_enkbf.models.submodel.whole import Submodel
from hpc_enkbf.noise import Purpose, address
from hpc_enkbf.observations.instants import Snapshot
from hpc_enkbf.observations.whitening.readings import Network
from hpc_enkbf.space.subdomain import IndexSet
from hpc_enkbf.twin.snapshots import SnapshotTwin

from .peer import ONE_THREAD, peer_python
from .timing import race

DIM, SIDE = 40_000, 200


def ring() -> tuple:
    """The forecast of Lorenz-96 after 100 cycles of the published test, at 40,000 states."""
    model, taper = enkbf.lorenz96(DIM, 8, 0, 1), enkbf.Localization("gaspari-cohn", 14.6)
    twin, plan = SnapshotTwin(model, 1, 0.05, 0.05, 0), {"first": 0, "particles": 20, "unit": 0.05}
    settings = enkbf.FilterSettings(inflation="auto", localization=taper)
    run = enkbf.run_filter(model, twin, horizon=5, settings=settings, final_ensemble=True, **plan)
    both = np.column_stack([run.truth[-1], run.ensembles[0, 0, 0]])
    both = INTEGRATORS["rk4"](model).advance(both, 0, 0.05)
    return model, taper, both, np.arange(DIM).reshape(-1, 2)


def grid() -> tuple:
    """A field of unit variance that is correlated over about 4 cells, read at every fourth."""
    model = enkbf.advection_diffusion((SIDE, SIDE), observe_every=4, obs_variance=1.0)
    white = np.random.default_rng(0).standard_normal((SIDE, SIDE, 41))
    both = gaussian_filter(white, (3, 3, 0), mode="wrap").reshape(DIM, -1)
    squares = np.arange(DIM).reshape(SIDE // 2, 2, SIDE // 2, 2).swapaxes(1, 2).reshape(-1, 4)
    return model, enkbf.Localization("gaspari-cohn", 16.0), both / both.std(), squares


def ours(model: enkbf.Model, taper: enkbf.Localization, x: np.ndarray, y: np.ndarray) -> dict:
    step = ModelAnalysisStep(Submodel(model), enkbf.FilterSettings(localization=taper))
    ensemble = Ensemble.of(x, IndexSet(), address(0, Purpose.FILTER), np.zeros(TALLY))
    network = Network(model)
    seconds = []

    def analyse() -> None:
        ensemble.particles[:], ensemble.state.mean[:] = x, x.mean(axis=1)
        started = time.perf_counter()
        step.prepare(network.readings(Snapshot(y)))
        step.assimilate(ensemble, Instant(0.0, 1.0, 0), 1.0)
        seconds.append(time.perf_counter() - started)

    race({"ours": analyse}, 9)
    return {"seconds": float(np.median(seconds[1:])), "mean": ensemble.state.mean}


def theirs(name: str, weights: csr_array, **fields: np.ndarray) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.npz"), Path(folder, "out.npz")
        rows = {"start": weights.indptr, "column": weights.indices, "weight": weights.data}
        np.savez(source, **rows, **fields)
        words = [peer_python(name), Path(__file__).with_name("letkf_side.py"), name, source, target]
        env = os.environ | ONE_THREAD | {"MPLBACKEND": "Agg", "HOME": folder}
        subprocess.run(words, env=env, check=True, timeout=900)
        return dict(np.load(target))


def beside_peers() -> list[dict]:
    rows = []
    for case in ring, grid:
        model, taper, both, batches = case()
        truth, x, read = both[:, 0], both[:, 1:], model.C.indices
        y = truth[read] + np.random.default_rng(1).standard_normal(len(read))
        centres = taper.between(model.state_coords[batches].mean(axis=1), model.obs_coords, model)
        runs = {
            "ours": ours(model, taper, x, y),
            "DAPPER": theirs("dapper", centres, x=x, y=y, read=read, batches=batches),
            "NEDAS": theirs("nedas", taper.state_obs(model), x=x, y=y, read=read),
        }
        rows += [
            {
                "case": case.__name__,
                "code": name,
                "time per state, µs": 1e6 * float(run["seconds"]) / DIM,
                "times ours": float(run["seconds"]) / runs["ours"]["seconds"],
                "error before": float(np.sqrt(np.mean((x.mean(axis=1) - truth) ** 2))),
                "error after": float(np.sqrt(np.mean((run["mean"] - truth) ** 2))),
            }
            for name, run in runs.items()
        ]
    return rows


def scattered(side: int) -> dict:
    """A whole `run_filter` of one analysis: a reading for each state, 50 within reach of each."""
    rng, count = np.random.default_rng(0), side**2
    coords = np.indices((side, side)).reshape(2, -1).T
    model = enkbf.Model(A=-1, R1=1, m0=0, P0=1, state_coords=coords)
    table = np.zeros(count), rng.normal(size=count), 1.0, rng.uniform(0, side - 1, (count, 2))
    settings = enkbf.FilterSettings(localization=enkbf.Localization("gaspari-cohn", 4.0))
    started = time.perf_counter()
    enkbf.run_filter(model, enkbf.Points(*table), first=0, particles=32, settings=settings)
    seconds = time.perf_counter() - started
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    return {"readings and states": count, "seconds": seconds, "peak MB": int(peak) / 1e3}


def measure() -> dict[str, list[dict]]:
    words, env = [sys.executable, "-m", "benchmarks.letkf"], os.environ | ONE_THREAD
    sizes = [
        json.loads(subprocess.check_output([*words, side], env=env)) for side in ("316", "1000")
    ]
    return {"letkf": beside_peers(), "points": sizes}


if __name__ == "__main__":
    scattered(8)  # loads the kernels
    print(json.dumps(scattered(int(sys.argv[1]))))
