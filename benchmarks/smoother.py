"""What the smoother gains and costs, and whether its levels and error bars hold."""

import math
import time
import warnings
from typing import Any

import numpy as np
from scipy.sparse import eye_array

import hpc_enkbf as enkbf


def _run(model: enkbf.Model, data: Any, **plan: Any) -> enkbf.Result:
    with warnings.catch_warnings(action="ignore"):
        return enkbf.run_filter(model, data, progress=False, **plan)


def _gains() -> list[dict]:
    """Lorenz-96 with every other state read, and 20 members."""
    model, rows = enkbf.lorenz96(signal_variance=0.0, obs_variance=1.0, observe_every=2), []
    for analysis in "flow", "letkf":
        taper, found = enkbf.Localization("gaspari-cohn", 16.0), []
        settings = enkbf.FilterSettings(inflation="auto", localization=taper, analysis=analysis)
        plan = {"horizon": 50, "output_every": 0.1, "unit": 0.05, "first": 0, "particles": 20}
        for seed in 1, 2, 3:
            twin = enkbf.SnapshotTwin(model, seed, 0.05, unit=0.05, level=0)
            r = _run(model, twin, settings=settings, seed=seed, lag=0.8, **plan)
            squares = (r.mean - r.truth) ** 2, (r.smoothed_mean - r.truth) ** 2, r.smoothed_variance
            found.append([np.sqrt(one[100:-8].mean(axis=1)).mean() for one in squares])
        plain, smoothed, spread = np.mean(found, axis=0)
        row = {"analysis": analysis, "filter": plain, "smoother": smoothed, "its spread": spread}
        rows.append(row | {"gain": f"{1 - smoothed / plain:.0%}"})
    return rows


def _costs(side: int = 96, levels: int = 20) -> list[dict]:
    """10 outputs back on a 3-D linear model, with 32 members and a reading for every 4 columns."""
    rng, count, cycles = np.random.default_rng(0), side**2 // 4, 42
    coords = np.indices((levels, side, side)).reshape(3, -1)[::-1].T
    A = eye_array(len(coords), k=1) / 2 - eye_array(len(coords))
    model = enkbf.Model(A=A, R1=0.1, m0=0.0, P0=1.0, state_coords=coords)
    places = rng.uniform(0, coords.max(axis=0), (cycles * count, 3))
    times = np.repeat(np.arange(1.0, cycles + 1), count)
    data = enkbf.Points(times, rng.normal(size=len(times)), 1.0, places, start=0)
    taper, rows = enkbf.Localization("gaspari-cohn", 12.0, math.inf), []
    plan = {"settings": enkbf.FilterSettings(localization=taper, analysis="letkf"), "particles": 32}
    _run(model, data, horizon=1, first=0, lag=1, **plan)

    def cycle(first: int, lag: int | None) -> float:
        """The milliseconds of one, without the set-up and once all copies are in use."""
        stamps = []
        for horizon in 12, cycles:
            started = time.process_time()
            _run(model, data, horizon=horizon, output_every=1, first=first, lag=lag, **plan)
            stamps.append(time.process_time() - started)
        return 1e3 * (stamps[1] - stamps[0]) / (cycles - 12)

    for first in 0, 2, 4:
        plain, smoothed = cycle(first, None), cycle(first, 10)
        row = {"steps in a cycle": 2**first, "filter, ms": plain, "smoother, ms": smoothed}
        rows.append(row | {"ratio": smoothed / plain})
    return rows


def _levels() -> list[dict]:
    """A dense random linear model, with gaps and irregular times."""
    rng, rows = np.random.default_rng(0), []
    A, C, F = rng.normal(size=(3, 4, 4)) / 2
    model = enkbf.Model(A=A - np.eye(4) / 2, C=2 * C, R1_sqrt=F, R2=0.3, m0=1.0, P0=1.0)
    times, values = np.array([0, 0.25, 0.375, 0.75, 1.0]), rng.normal(size=(4, 4))
    values[rng.random((4, 4)) < 0.25] = np.nan
    forms = {
        "continuous": enkbf.Observations(times, rate=values),
        "snapshots": enkbf.Observations(times[1:], snapshot=values, start=0),
    }
    for form, data in forms.items():
        for variant in "deterministic", "vanilla":
            plan = {
                "settings": enkbf.FilterSettings(variant, integrator="euler"),
                "lag": math.inf,
                "outputs": times[1:],
            }
            variances = [_pair_variance(model, data, first, plan) for first in (4, 7)]
            runs = [
                _run(model, data, first=3, particles=[32, 8], replicas=4, seed=k, **plan)
                for k in range(100)
            ]
            scatter = np.var([one.smoothed_mean for one in runs], axis=0, ddof=1).mean()
            stated = np.mean([one.smoothed_stderr**2 for one in runs])
            row = {
                "data": form,
                "variant": variant,
                "variance rate": math.log2(variances[0] / variances[1]) / 3,
            }
            rows.append(row | {"`smoothed_stderr` / scatter": math.sqrt(stated / scatter)})
    return rows


def _pair_variance(model: enkbf.Model, data: Any, first: int, plan: dict) -> float:
    """The first term's noise does not depend on the others, so its variance can be taken off."""
    both, one = (
        _run(model, data, first=first, particles=n, replicas=24, **plan) for n in ([32, 32], 32)
    )
    return float(np.mean(both.smoothed_stderr[:-1] ** 2 - one.smoothed_stderr[:-1] ** 2))


def measure() -> dict[str, list[dict]]:
    return {"smoother gains": _gains(), "smoother costs": _costs(), "smoother levels": _levels()}
