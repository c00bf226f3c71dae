"""The transform analysis at scale, on threads and ranks, and cycled beside the flow."""

import json
import os
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

import hpc_enkbf as enkbf
from hpc_enkbf.methods import Ensemble
from hpc_enkbf.methods.snapshot.analyses.letkf import Letkf
from hpc_enkbf.methods.snapshot.step import TALLY, AnalysisStep, Instant
from hpc_enkbf.noise import Purpose, address
from hpc_enkbf.observations.whitening.readings import located
from hpc_enkbf.parallel import Comm
from hpc_enkbf.space import SharedSubdomain, Subdomain

from . import scores
from .launch import launcher

SEEDS = (1, 2, 3)


def ocean(side: int, size: int = 32) -> tuple:
    """20 levels of 2 fields, with readings of a tenth of the states, anywhere in the water."""
    rng, cells = np.random.default_rng(0), np.indices((20, side, side), float).reshape(3, -1)
    fields = np.repeat(["t", "s"], cells.shape[1])
    space = enkbf.Space(np.tile(cells[::-1].T, (2, 1)), fields=fields)
    count = space.size // 10
    at, field = rng.uniform(0, [side - 1, side - 1, 19], (count, 3)), rng.choice(["t", "s"], count)
    points = enkbf.Points(np.zeros(count), rng.normal(size=count), 1.0, at, field=field)
    settings = enkbf.FilterSettings(localization=enkbf.Localization("gaspari-cohn", 12.5, np.inf))
    return rng.standard_normal((space.size, size)), points, space, settings


def _peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6 * 1.024


def large(side: int) -> dict:
    """In a process of its own. The peak counts Python, the space and the readings too."""
    enkbf.analyse(*ocean(30))
    given, started = ocean(side), time.perf_counter()
    enkbf.analyse(*given)
    seconds, both = time.perf_counter() - started, 2 * given[0].nbytes / 1e9
    row = {"states": len(given[0]), "readings": given[1].count, "seconds": seconds}
    return row | {"peak GB": _peak(), "beyond the ensemble and its result": _peak() - both}


def _timed(call: object) -> float:
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def _cases() -> Iterator[tuple[str, tuple]]:
    from .pdaf.cases import make

    for name in "CEG":
        one = make(name, 7)
        settings = enkbf.FilterSettings(localization=one.taper)
        yield name, (one.members, one.points(), one.space(), settings)
    yield "10⁷ states", ocean(500)


def _turns(given: tuple) -> int:
    return 8 if given[0].size < 10**8 else 4


def threads() -> dict:
    def speed_up(given: tuple) -> float:
        times = []
        for count in "12" * _turns(given):
            os.environ["NUMBA_NUM_THREADS"] = count
            times.append(_timed(lambda: enkbf.analyse(*given)))
        return float(np.median(np.divide(times[2::2], times[3::2])))

    return {"on": "2 threads, `analyse`"} | {name: speed_up(given) for name, given in _cases()}


def _in_a_run(given: tuple, comm: Comm) -> Callable[[], float]:
    """The analysis as a run makes it at each snapshot, on subdomains that are cut already."""
    members, points, space, settings = given
    settings, subdomain = replace(settings, analysis="letkf"), Subdomain(space.size, space)
    if comm.size > 1:
        subdomain = SharedSubdomain(space, settings.taper, comm, Letkf.margin(settings))
    step, table = AnalysisStep(subdomain, settings), points.table()

    def once() -> float:
        ensemble = Ensemble.of(
            members, subdomain.states, address(0, Purpose.FILTER), np.zeros(TALLY)
        )
        comm.barrier()
        started = time.perf_counter()
        step.prepare(located(table, space, space.size, subdomain))
        step.assimilate(ensemble, Instant(0.0, 1.0, 0), 1.0)
        return time.perf_counter() - started

    return once


def ranks(whole: bool) -> dict:
    """One rank works while the other sleeps, and then both share the work."""
    from mpi4py import MPI

    world = MPI.COMM_WORLD

    def speed_up(given: tuple) -> float:
        one, both = (
            partial(_timed, partial(enkbf.analyse, *given, comm=comm))
            if whole
            else _in_a_run(given, Comm(comm))
            for comm in (None, world)
        )
        times = []
        for _ in range(_turns(given)):
            alone, waiting = one() if world.rank == 0 else 0.0, world.Ibarrier()
            while not waiting.Test():
                time.sleep(0.001)
            times.append(alone / both())
        return float(np.median(times[1:]))

    title = "2 ranks, `analyse`" if whole else "2 ranks, in a run"
    return {"on": title} | {name: speed_up(given) for name, given in _cases()}


def turbulence(seed: int, side: int = 32, cycles: int = 160) -> tuple:
    """Lorenz-96 along both axes of a torus, which is chaotic, with half of it read."""

    def drift(x: np.ndarray) -> np.ndarray:
        z = x.reshape(side, side, -1)
        turned = ((np.roll(z, -1, k) - np.roll(z, 2, k)) * np.roll(z, 1, k) for k in (0, 1))
        return (sum(turned) - z + 6).reshape(x.shape)

    x, coords = np.random.default_rng(seed).normal(size=side**2), np.indices((side, side))
    for _ in range(2000):
        x = x + 0.005 * drift(x + 0.0025 * drift(x))
    coords, read = coords.reshape(2, -1).T, np.flatnonzero(coords.sum(axis=0) % 2)
    fields = {
        "C": np.eye(side**2)[read],
        "obs_coords": coords[read],
        "R2": 0.25,
        "m0": x,
        "P0": 0.25,
    }
    model = enkbf.Model(drift=drift, R1=0, space=enkbf.Space(coords, [side, side]), **fields)
    twin, times = enkbf.SnapshotTwin(model, seed, 0.05, 0.05, 0), 0.05 * np.arange(1, cycles + 1)
    values = [twin.snapshot(k).values for k in range(cycles)]
    data = enkbf.Observations(times, snapshot=values, start=0.0)
    return model, data, np.array([twin.truth(t) for t in times])


def cycled() -> list[dict]:
    def score(run: tuple, radius: float, size: int, **keys: object) -> float:
        taper = enkbf.Localization("gaspari-cohn", radius)
        settings = enkbf.FilterSettings(inflation="auto", localization=taper, **keys)
        plan = {"first": 0, "particles": size, "unit": 0.05, "outputs": "data", "progress": False}
        with warnings.catch_warnings(action="ignore"):
            return scores.score(
                enkbf.run_filter(*run[:2], settings=settings, **plan).mean[1:], run[2]
            )

    cases = {
        f"Lorenz-96: {name}": (
            [scores.experiment(name, k) for k in SEEDS],
            scores.RADIUS,
            scores.SIZE,
        )
        for name in scores.CASES
    } | {"32 × 32 torus": ([turbulence(k) for k in SEEDS], 9.0, 40)}
    rows = []
    for name, (runs, *rest) in cases.items():
        ways = {"analysis": "flow"}, {"analysis": "letkf"}, {"analysis": "letkf", "lattice": 0.4}
        flow, *others = (np.mean([score(run, *rest, **keys) for run in runs]) for keys in ways)
        ratios = dict(zip(("letkf / flow", "with lattice = 0.4"), others / flow, strict=True))
        rows.append({"model": name, "error of the flow": flow} | ratios)
    return rows


def _apart(call: str, launch: list[str]) -> dict:
    code = f"import json, {__name__} as own; print(json.dumps(own.{call}))"
    env = os.environ | {"OMP_NUM_THREADS": "1"}
    done = subprocess.run([*launch, sys.executable, "-c", code], env=env, stdout=subprocess.PIPE)
    done.check_returncode()
    return max(map(json.loads, done.stdout.splitlines()), key=lambda row: row.get("G", 0))


def measure() -> dict[str, list[dict]]:
    return {
        "transform at scale": [_apart(f"large({side})", []) for side in (158, 500)],
        "transform in parallel": [
            _apart("threads()", []),
            *(_apart(f"ranks({whole})", launcher(2)) for whole in (False, True)),
        ],
        "transform cycled": cycled(),
    }
