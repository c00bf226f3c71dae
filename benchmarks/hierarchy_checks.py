"""Small hierarchies whose right answer is known: twins, useless levels, and the exact filter."""

import time
import warnings
from typing import Any

import numpy as np
from scipy.sparse import eye_array

import hpc_enkbf as enkbf

SEEDS = 1, 2, 3


def settings(radius: float | list, **more: Any) -> enkbf.FilterSettings:
    tapers = [one and enkbf.Localization("gaspari-cohn", one) for one in np.atleast_1d(radius)]
    return enkbf.FilterSettings(localization=tapers if np.ndim(radius) else tapers[0], **more)


def scored(
    model: Any, finest: enkbf.Model, every: float, cycles: int, radius: float, **plan: Any
) -> tuple[float, float, str]:
    """The error and the spread after the first third, over the seeds; and any notice."""
    found, own = [], settings(radius, inflation="auto", integrator="rk4")
    for seed in SEEDS:
        twin = enkbf.SnapshotTwin(finest, seed, every, unit=every, level=1)
        times = {"horizon": cycles * every, "output_every": 5 * every}
        with warnings.catch_warnings(action="ignore"):
            result = enkbf.run_filter(
                model, twin, settings=own, seed=seed, progress=False, **times, **plan
            )
        late = slice(len(result.time) // 3, None)
        errors = (
            np.mean((result.mean - result.truth)[late] ** 2, axis=1),
            result.variance[late].mean(axis=1),
        )
        found.append([np.sqrt(one).mean() for one in errors])
    return *np.mean(found, axis=0), result.notice


def joint() -> list[dict]:
    """Lorenz-96 on both levels, beside one ensemble of their joint size."""
    model, rows = enkbf.lorenz96(signal_variance=0.0, obs_variance=1.0), []
    both = enkbf.Hierarchy([model, model], steps=[0.05, 0.05])
    for sizes, radius in ([5, 5], 10), ([10, 10], 19), ([18, 2], 19):
        one = scored(model, model, 0.05, 1500, radius, unit=0.05, first=0, particles=sum(sizes))[0]
        two = scored(both, model, 0.05, 1500, radius, particles=sizes)[0]
        rows.append(
            {"members": str(sizes), "one ensemble": one, "two levels": two, "ratio": two / one}
        )
    return rows


def useless() -> list[dict]:
    """Model II with 10 fine members, alone and with 24 coarse ones that are good or bad."""
    fine, coarse = enkbf.lorenz2005(240), enkbf.lorenz2005(120)
    frozen = enkbf.Model(A=0.0, R1=0.0, m0=0.0, P0=1.0, space=coarse.space)
    alone = scored(fine, fine, 0.05, 1000, 0.4, unit=0.025, first=0, particles=10)
    rows = [
        {
            "coarse level": "none",
            "error": alone[0],
            "spread": alone[1],
            "ratio": 1.0,
            "said to be of no use": "",
        }
    ]
    for name, model in (
        ("good", coarse),
        ("frozen", frozen),
        ("forced by -60, not 15", enkbf.lorenz2005(120, -60.0)),
    ):
        both = enkbf.Hierarchy([model, fine], steps=[0.025, 0.025])
        error, spread, notice = scored(both, fine, 0.05, 1000, 0.4, particles=[24, 10])
        said = "yes" if "no use" in notice else "no"
        rows.append(dict(zip(rows[0], (name, error, spread, error / alone[0], said), strict=True)))
    return rows


def neither() -> list[dict]:
    """Lorenz-96 has no smooth scales to keep, and no error of its step worth removing."""
    model = enkbf.lorenz96(signal_variance=0.0, obs_variance=1.0)
    half = enkbf.lorenz96(20, signal_variance=0.0)
    ring = enkbf.Space(np.arange(0.0, 40, 2), period=40)
    coarse = enkbf.Model(drift=half.drift, R1=0.0, m0=0.0, P0=1.0, space=ring)
    plans = {
        "20 members": (model, {"unit": 0.025, "first": 0, "particles": 20}),
        "16 at twice the step, and 8 pairs": (
            model,
            {"unit": 0.05, "first": 0, "particles": [16, 8]},
        ),
        "20 on half the points, and 10": (
            enkbf.Hierarchy([coarse, model], steps=[0.025] * 2),
            {"particles": [20, 10]},
        ),
    }
    return [
        {
            "at one cost": name,
            "error": min(scored(one, model, 0.05, 1000, r, **plan)[0] for r in (10, 19)),
        }
        for name, (one, plan) in plans.items()
    ]


def tracer(size: int, rough: float = 0.0) -> enkbf.Model:
    """Advection and diffusion on a ring of length 1, stirred by waves and read at 16 places."""
    x, waves, ahead = np.arange(size) / size, np.arange(1, 13), np.roll(np.eye(size), 1, axis=1)
    A = 2e-4 * size**2 * (ahead + ahead.T - 2 * np.eye(size)) - 0.2 * size * (ahead - ahead.T) / 2
    phases, heights = 2 * np.pi * np.outer(x, waves), np.exp(-((waves / 8) ** 2)) / 2
    noise = np.hstack(
        [np.cos(phases) * heights, np.sin(phases) * heights, rough * np.eye(size)][
            : 2 + bool(rough)
        ]
    )
    sensors = np.arange(0, size, size // 16)
    return enkbf.Model(
        A=A - 0.3 * np.eye(size),
        C=eye_array(size, format="csr")[sensors],
        R1_sqrt=noise,
        R2=0.1,
        m0=0.0,
        P0_sqrt=noise,
        state_coords=x,
        obs_coords=x[sensors],
        period=1.0,
    )


def continuous(rough: float = 0.0) -> list[dict]:
    """The distance from the exact filter, with each ensemble's best radius."""
    fine, steps = tracer(256, rough), 2.0**-6
    both = enkbf.Hierarchy([tracer(64), fine], steps=[2 * steps, steps])
    times = {"horizon": 40.0, "output_every": 0.5, "progress": False}
    plans = {
        "8 fine": (fine, {"first": 6, "particles": 8}, 8),
        "24 fine": (fine, {"first": 6, "particles": 24}, 24),
        "8 fine and 64 coarse": (both, {"particles": [64, 8]}, 8 + 64 / 8),
    }
    twins = [enkbf.Twin(fine, seed, level=8) for seed in SEEDS]
    exact = [
        enkbf.run_filter(fine, twin, settings=enkbf.FilterSettings("exact"), **times)
        for twin in twins
    ]
    rows = []
    for name, (model, plan, cost) in plans.items():
        tried = []
        for radius in (0.125, 0.18, 0.25, 0.35) if model is fine else ([0.5, 0.125],):
            found, own = [], settings(radius, centred=True, integrator="rk4")
            for seed, twin, right in zip(SEEDS, twins, exact, strict=True):
                started = time.process_time()
                with warnings.catch_warnings(action="ignore"):
                    result = enkbf.run_filter(model, twin, settings=own, seed=seed, **times, **plan)
                distance = np.sqrt(np.mean((result.mean - right.mean)[20:] ** 2))
                spread = np.sqrt(result.variance[20:].mean() / right.variance[20:].mean())
                found.append([distance, spread, time.process_time() - started])
            tried.append([*np.mean(found, axis=0), str(radius)])
        keys = "distance", "spread / exact", "CPU, s", "radius"
        rows.append({"members": name, "cost": cost} | dict(zip(keys, min(tried), strict=True)))
    return rows
