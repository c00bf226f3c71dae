"""What it costs to compare readings with the forecast at their own times, and how right it is."""

import math
import time
import warnings
from typing import Any

import numpy as np

import hpc_enkbf as enkbf


def _run(model: enkbf.Model, data: Any, **plan: Any) -> enkbf.Result:
    with warnings.catch_warnings(action="ignore"):
        return enkbf.run_filter(model, data, progress=False, **plan)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _costs(side: int, count: int = 5000, cycles: int = 3) -> list[dict]:
    """Seconds for a cycle of 16 steps of a 2-D field with 32 members, the best of three runs."""
    rng, rows = np.random.default_rng(0), []
    coords = np.indices((side, side)).reshape(2, -1).T
    model = enkbf.Model(A=-0.5, R1=1.0, m0=0.0, P0=1.0, state_coords=coords)
    ends = np.repeat(np.arange(1.0, cycles + 1), count)
    table = rng.normal(size=len(ends)), 1.0, rng.uniform(0, side - 1, (len(ends), 2))
    times = {
        "at the analysis": ends,
        "at one earlier time": ends - 0.5,
        f"at {count:,} times": ends - rng.uniform(0, 1, len(ends)),
    }
    data = {name: enkbf.Points(own, *table, start=0, cycle=1) for name, own in times.items()}
    for analysis in "letkf", "flow":
        taper = enkbf.Localization("gaspari-cohn", 12.0)
        settings = enkbf.FilterSettings(localization=taper, analysis=analysis)
        seconds = dict.fromkeys(data, math.inf)
        for name in [*data] * 3:
            started = time.process_time()
            _run(model, data[name], first=4, particles=32, settings=settings)
            seconds[name] = min(seconds[name], (time.process_time() - started) / cycles)
        at_once, _, spread = seconds.values()
        row = {"states": f"{side} × {side}", "analysis": analysis} | {
            f"{name}, s": own for name, own in seconds.items()
        }
        rows.append(row | {"last / first": spread / at_once})
    return rows


def _problem(count: int) -> tuple[enkbf.Model, dict[str, Any]]:
    """A dense random model, and readings of it in the first and third of three cycles."""
    rng = np.random.default_rng(0)
    A, F = rng.normal(size=(2, 4, 4))
    model = enkbf.Model(A=A - np.eye(4), R1_sqrt=F / 2, m0=1.0, P0=1.0)
    times = np.append(rng.uniform(0, 1, count), rng.uniform(2, 3, count))
    truth = enkbf.Twin(
        enkbf.Model(A=model.A, R1_sqrt=F / 2, m0=1.0, P0=1.0, C=1.0, R2=1.0), 0, level=12
    )
    C, variance = rng.normal(size=(2 * count, 4)), count / 20
    values = [
        row @ truth.truth(round(t * 4096) / 4096) for row, t in zip(C, np.sort(times), strict=True)
    ]
    values += variance**0.5 * rng.normal(size=2 * count)
    table = {"time": np.sort(times), "value": values, "variance": variance, "coords": 0 * times}
    return model, table | {"C": C, "start": 0.0}


def _errors(count: int = 200) -> list[dict]:
    """Of the last mean, in standard deviations of the Kalman filter."""
    model, table = _problem(count)
    exact = enkbf.exact_filter(model, data := enkbf.Points(**table, cycle=1))

    def error(mean: np.ndarray) -> float:
        return _rms((mean[-1] - exact.mean[-1]) / exact.variance[-1] ** 0.5)

    rows = []
    for first in 0, 2, 4, 6:
        settings = enkbf.FilterSettings(integrator="rk4", centred=True)
        plan = {"first": first, "particles": [8000, *[400] * (6 - first)], "settings": settings}
        found = _run(model, data, replicas=8, **plan)
        noise = error(exact.mean + found.stderr)
        rows.append(
            {
                "steps of the first level in a cycle": 2**first,
                "error": error(found.mean),
                "sampling error": noise,
            }
        )
    gathered = enkbf.exact_filter(model, enkbf.Points(**table, window=1), horizon=3)
    return [
        *rows,
        dict(
            zip(
                rows[0], ("`window` in place of `cycle`", error(gathered.mean), "none"), strict=True
            )
        ),
    ]


def _levels(seeds: int = 200) -> list[dict]:
    rows = []
    for count in 10, 100:
        model, table = _problem(count)
        data = enkbf.Points(**table, cycle=1)
        for variant in "deterministic", "vanilla":
            plan = {"first": 2, "settings": enkbf.FilterSettings(variant, integrator="euler")}
            deep = _run(model, data, particles=[32] * 7, replicas=16, **plan).fields
            spread = [_rms(deep[f"levels/{level}/stderr"][-1]) for level in range(4, 9)]
            plan |= {"particles": [32, 8], "replicas": 3, "output_every": 0.5}
            runs = [_run(model, data, seed=k, **plan) for k in range(seeds)]
            scatter = np.var([one.mean[1:] for one in runs], axis=0, ddof=1).mean()
            stated = np.mean([one.stderr[1:] ** 2 for one in runs])
            row = {"times in a cycle": count, "variant": variant}
            row["variance rate"] = -2 * np.polyfit(range(5), np.log2(spread), 1)[0]
            rows.append(row | {"`stderr` / scatter": math.sqrt(stated / scatter)})
    return rows


def measure() -> dict[str, list[dict]]:
    return {
        "cycle costs": _costs(200) + _costs(35, cycles=1),
        "cycle errors": _errors(),
        "cycle levels": _levels(),
    }
