"""Error against cost for a hierarchy, beside single models at each resolution and radius.

The hierarchies were set on the seed 0. A single model gets its best radius on the seeds reported.
"""

import functools
import math
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np

import hpc_enkbf as enkbf

from . import hierarchy_checks
from .hierarchy_checks import SEEDS, settings
from .report import groups


class Case(NamedTuple):
    model: Callable[[int], enkbf.Model]
    finest: int
    step: Callable[[int], float]
    every: float
    cycles: int
    singles: dict[tuple[int, int], list[tuple[float, str]]]  # by resolution and members
    hierarchies: list[tuple[int, list[int], list[float]]]  # coarse resolution, members, radii


def _flows(*radii: float) -> list[tuple[float, str]]:
    return [(radius, "flow") for radius in radii]


CASES = {
    "Double gyre": Case(
        enkbf.double_gyre,
        128,
        lambda side: 160 / side,
        5.0,
        400,
        {
            (128, 3): _flows(0.1, 0.15),
            (128, 4): _flows(0.1, 0.15, 0.2),
            (128, 6): [*_flows(0.15, 0.22), (0.15, "letkf")],
            (128, 10): [*_flows(0.18, 0.28), (0.18, "letkf")],
            (96, 8): _flows(0.12, 0.2),
            (64, 16): _flows(0.08, 0.15),
        },
        [
            (64, [4, 1], [0.15] * 2),
            (64, [8, 1], [0.2] * 2),
            (64, [16, 1], [0.25] * 2),
            (64, [16, 2], [0.25, 0.15]),
        ],
    ),
    "Lorenz's model II": Case(
        enkbf.lorenz2005,
        960,
        lambda dim: 0.025,
        0.05,
        1500,
        {
            (960, 4): _flows(0.1, 0.2),
            (960, 8): _flows(0.25, 0.35, 0.5),
            (960, 12): _flows(0.4, 0.55, 0.7),
            (960, 16): _flows(0.5, 0.7, 1.0),
            (960, 32): _flows(0.7, 1.2),
            (480, 12): _flows(0.4, 0.55),
            (480, 16): _flows(0.5, 0.7),
            (240, 12): _flows(0.3, 0.5),
            (240, 16): _flows(0.4, 0.7),
            (240, 32): _flows(0.5, 1.0),
        },
        [
            (120, [8, 1], [0.35] * 2),
            (120, [12, 1], [0.5] * 2),
            (120, [16, 1], [0.6] * 2),
            (120, [24, 1], [0.7] * 2),
        ],
    ),
}


@functools.cache
def _twin(name: str, seed: int) -> tuple[np.ndarray, np.ndarray, enkbf.Observations]:
    """After a spin-up: a prior near the truth, the truth at every tenth snapshot, and the data."""
    case, rng = CASES[name], np.random.default_rng(seed)
    model, every = case.model(case.finest), case.every
    twin = enkbf.SnapshotTwin(model, seed, every, unit=case.step(case.finest), level=0)
    climate = np.array([twin.truth(k * every) for k in range(400, 1040, 10)]).T
    spread, first = 0.2 * (climate - climate.mean(axis=1, keepdims=True)), 1100
    prior = twin.truth(first * every)[:, None] + spread @ rng.normal(size=(64, 1)) / 8 + spread
    truth = np.array([twin.truth((first + k) * every) for k in range(1, case.cycles + 1)])
    values = (model.C @ truth.T).T + 2 * rng.normal(size=(case.cycles, model.obs_dim))
    times = every * np.arange(1, case.cycles + 1)
    return prior, truth[9::10], enkbf.Observations(times, snapshot=values, start=0)


def _run(
    name: str, sizes: list[int], members: list[int], radius: Any, analysis: str, seed: int
) -> list:
    """The error and the spread after the first third, and the CPU time of a cycle."""
    case, (prior, truth, data) = CASES[name], _twin(name, seed)
    *coarse, last = models = [case.model(size) for size in sizes]
    space, steps = case.model(case.finest).space, [case.step(size) for size in sizes]
    shared = {
        key: getattr(last, key) for key in ("drift", "step", "C", "R2", "space", "obs_coords")
    }
    model = enkbf.Model(R1=0.0, initial=space.interpolate(prior, last.space.coords), **shared)
    own = settings(
        radius, inflation="auto", analysis=analysis, integrator="auto" if last.step else "rk4"
    )
    plan = {"particles": members, "settings": own, "seed": seed, "first": 0, "unit": steps[0]}
    model = enkbf.Hierarchy([*coarse, model], steps=steps) if coarse else model
    started = time.process_time()
    try:
        with warnings.catch_warnings(action="ignore"):
            result = enkbf.run_filter(
                model, data, output_every=10 * case.every, progress=False, **plan
            )
    except enkbf.DivergenceError:
        return [math.inf] * 3
    seconds, late = time.process_time() - started, slice(len(truth) // 3, None)
    errors = (models[-1].space.interpolate(result.mean[1:].T, space.coords).T - truth) ** 2
    rms = (np.sqrt(one[late].mean(axis=1)).mean() for one in (errors, result.variance[1:]))
    return [*rms, 1e3 * seconds / case.cycles]


def _plans(name: str) -> list[tuple]:
    case = CASES[name]
    singles = [
        ([size], [members], *tried)
        for (size, members), tries in case.singles.items()
        for tried in tries
    ]
    return singles + [([size, case.finest], *rest, "flow") for size, *rest in case.hierarchies]


def _seed(job: tuple[str, int, int]) -> list:
    name, seed, part = job
    return [_run(name, *plan, seed) for plan in _plans(name)[part::2]]


def _runs(name: str, pool: ProcessPoolExecutor) -> list[dict]:
    case, plans, rows = CASES[name], _plans(name), []
    found = np.zeros((len(plans), 3))
    jobs = [(name, seed, part) for seed in SEEDS for part in range(2)]
    for (*_, part), figures in zip(jobs, pool.map(_seed, jobs), strict=True):
        found[part::2] += np.array(figures) / len(SEEDS)
    for (sizes, members, radius, analysis), figures in zip(plans, found, strict=True):
        each = [case.model(size).dim / case.step(size) for size in (*sizes, case.finest)]
        kind = "hierarchy" if len(sizes) > 1 else f"one model at {sizes[0]}"
        row = {"case": name, "kind": kind, "sizes": sizes, "members": members, "radius": radius}
        row |= {"analysis": analysis, "cost": np.dot(each[:-1], members) / each[-1]}
        rows.append(row | dict(zip(("error", "spread", "ms"), figures, strict=True)))
    return rows


def _needed(rows: list[dict], error: float, price: str) -> float:
    """The least `price` at which these reach an error, between their runs; or else their most."""
    rows = sorted((row for row in rows if row["error"] < math.inf), key=lambda row: row[price])
    front = [r for k, r in enumerate(rows) if all(r["error"] < o["error"] for o in rows[:k])][::-1]
    errors, prices = (np.log([row[key] for row in front]) for key in ("error", price))
    return float(np.exp(np.interp(np.log(error), errors, prices)))


def _compared(runs: list[dict]) -> list[dict]:
    table = []
    for (name,), rows in groups(runs, "case"):
        singles = [row for row in rows if row["kind"] != "hierarchy"]
        finest = [row for row in singles if row["sizes"] == [CASES[name].finest]]
        for row in (row for row in rows if row["kind"] == "hierarchy"):
            members = " + ".join(
                f"{n} at {s}" for n, s in zip(row["members"], row["sizes"], strict=True)
            )
            entry = {"case": name, "members": members} | {
                k: row[k] for k in ("cost", "error", "spread")
            }
            for label, others, price in (
                ("cost / finest alone", finest, "cost"),
                ("cost / any one model", singles, "cost"),
                ("CPU / any one model", singles, "ms"),
            ):
                entry[label] = row[price] / _needed(others, row["error"], price)
            table.append(entry)
    return table


def measure() -> dict[str, list[dict]]:
    checks = {
        "one model twice": hierarchy_checks.joint,
        "useless levels": hierarchy_checks.useless,
        "neither pays": hierarchy_checks.neither,
        "hierarchy with continuous data": hierarchy_checks.continuous,
    }
    for plan in _plans("Lorenz's model II")[-1:]:  # This compiles the kernels.
        _run("Lorenz's model II", *plan, SEEDS[0])
    with ProcessPoolExecutor(2) as pool:
        runs = [row for name in CASES for row in _runs(name, pool)]
        small = {title: pool.submit(check) for title, check in checks.items()}
        return {"runs": runs, "hierarchy": _compared(runs)} | {
            k: v.result() for k, v in small.items()
        }
