"""A tolerance on long monthly records, beside the best plan by hand that has the same error."""

import itertools
import time
import warnings
from functools import partial
from unittest import mock

import numpy as np

import hpc_enkbf as enkbf
from hpc_enkbf.api import batch
from hpc_enkbf.api.pilot import piloted
from hpc_enkbf.estimators.plan import Plan
from hpc_enkbf.estimators.problem import Problem
from hpc_enkbf.planning.allocation import plan_seconds

TOLERANCE, SEEDS, TAIL = 0.02, 8, 12
RECORDS = (20, 100, 100), (15, 40, 200), (15, 40, 2000)
"""Modes, sensors and months."""


def ocean(modes: int, sensors: int, months: int) -> tuple[enkbf.Model, np.ndarray]:
    """Coupled patterns that last 2 to 12 months, and monthly means of sensors good to 0.2."""
    rng, order = np.random.default_rng(0), np.arange(1, modes + 1)
    turning, lifetime = rng.normal(0, 0.05, (modes, modes)), np.geomspace(12, 2, modes)
    C = np.sqrt(2) * np.cos(np.pi * rng.uniform(size=(sensors, 1)) * order) * 0.6 / order**0.8
    A = turning - turning.T - np.diag(1 / lifetime)
    model = enkbf.Model(A=A, C=C, R1=2 / lifetime, R2=0.04, m0=0.0, P0=1.0)
    steps = np.concatenate([dY for _, dY in enkbf.Twin(model, 1, level=3).pieces(0, months)])
    return model, steps.reshape(months, 8, sensors).sum(axis=1)


def _run(model: enkbf.Model, rate: np.ndarray, **keys: object) -> tuple[float, enkbf.Result]:
    data, started = enkbf.Observations(np.arange(len(rate) + 1.0), rate=rate), time.perf_counter()
    result = enkbf.run_filter(model, data, outputs="data", progress=False, **keys)
    return time.perf_counter() - started, result


def _timed(spent: list[float], *arguments: object) -> object:
    started, planned = time.perf_counter(), piloted(*arguments)
    spent.append(time.perf_counter() - started)
    return planned


def _by_hand(plan: Plan) -> dict:
    settings = enkbf.FilterSettings(centred=True)
    return {
        "first": plan.first,
        "particles": plan.particles,
        "replicas": plan.replicas,
        "settings": settings,
    }


def error(model: enkbf.Model, rate: np.ndarray, plan: Plan) -> float:
    """Of the last mean, over seeds. The filter forgets, so the last months are enough."""
    data = enkbf.Observations(np.arange(TAIL + 1.0), rate=rate[-TAIL:])
    exact = enkbf.exact_filter(model, data, level=0, scheme="continuous").mean[-1]
    means = [
        _run(model, rate[-TAIL:], seed=seed, **_by_hand(plan))[1].mean[-1] for seed in range(SEEDS)
    ]
    return float(np.sqrt(np.mean((means - exact) ** 2)))


def best_by_hand(model: enkbf.Model, rate: np.ndarray, limit: float) -> Plan:
    """The cheapest of some hundred plans that is within `limit`. They need no error bars."""
    sizes = itertools.product(range(1, 8), (32, 64, 128, 256, 512, 1024, 2048), range(3))
    plans = [
        Plan(first, (n, *[max(32, n >> 3 * k) for k in range(1, more + 1)]), (1,) * (1 + more))
        for first, n, more in sizes
    ]
    problem = Problem(model, enkbf.Twin(model, 1), enkbf.FilterSettings(), 0)
    plans.sort(key=lambda plan: plan_seconds(problem, plan))
    return next(plan for plan in plans if error(model, rate, plan) <= limit)


def measure() -> dict[str, list[dict]]:
    rows = []
    warnings.simplefilter("ignore")
    _run(*ocean(*RECORDS[0][:2], 3), tolerance=0.1)  # loads the kernels
    for shape in RECORDS:
        model, rate = ocean(*shape)
        with mock.patch.object(batch, "piloted", partial(_timed, spent := [])):
            seconds, result = _run(model, rate, tolerance=TOLERANCE)
        own = error(model, rate, result.plan)
        rows.append(
            {
                "modes, sensors, months": ", ".join(map(str, shape)),
                "error / tolerance": own / TOLERANCE,
                "pilot, s": spent[0],
                "pilot and run, s": seconds,
                "best by hand, s": _run(model, rate, **_by_hand(best_by_hand(model, rate, own)))[0],
                "exact filter, s": _run(model, rate, settings=enkbf.FilterSettings("exact"))[0],
            }
        )
    return {"records": rows}
