"""Small runs whose released numbers are stored.

fixtures/numbers.json holds `runs` as fdf34db gave them. fixtures/numbers-2.json holds
`second_runs` and `tolerance_runs` as a2bc364 gave them. Neither is ever made again by later code.
"""

import itertools
from functools import partial

import numpy as np
from twins import random_fields

import hpc_enkbf as enkbf


def lorenz63(x):
    return np.stack([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])


def observed(**fields):
    return enkbf.Model(**{"C": [[1, 0]], "R1": 1.0, "R2": 0.1, "m0": 1.0, "P0": 1.0} | fields)


def gappy(sensors):
    rate = 1 + np.sin(np.arange(19.0 * sensors)).reshape(19, sensors)
    rate[2, 0] = rate[6:9, ::2] = rate[12] = np.nan
    return enkbf.Observations(3 + 0.11 * np.arange(20), rate=rate)


def runs():
    """The arguments of `run_filter` for each run, by name."""
    close, blocks = enkbf.Localization("gaspari-cohn", 4.0), enkbf.Localization("blocks", 10.0)
    models = {
        "ring": (enkbf.advection_diffusion(12), close),
        "sparse sensors": (enkbf.advection_diffusion((4, 6), observe_every=2), close),
        "blocks": (enkbf.ou_blocks(20), blocks),
        "dense": (enkbf.Model(**random_fields()), None),
        "wide": (enkbf.advection_diffusion(70), None),
    }
    choices = ("deterministic", "vanilla"), (("tamed", "quiet"), ("euler", "plain"))
    for name, variant, (scheme, coupling) in itertools.product(models, *choices):
        model, taper = models[name]
        settings = enkbf.FilterSettings(variant, scheme, coupling, 0.1, taper)
        common = {"model": model, "settings": settings, "first": 6, "particles": [40, 24]}
        yield f"{name}, {variant}, {scheme}", common | {"observations": gappy(model.obs_dim)}
    twins = {
        "Lorenz-96": (enkbf.lorenz96(12), 5),
        "Lorenz-63": (observed(drift=lorenz63, C=1.0, m0=[-5, -7, 20]), 7),
        "oscillator": (observed(A=[[0, 1], [-100, -0.5]]), 8),
        "just stable": (observed(A=[[-1, 1], [0, -30]]), 4),
        "precise sensor": (observed(A=-1.0, R2=0.002), 4),
    }
    for name, (model, first) in twins.items():
        yield name, {"model": model, "horizon": 4.0, "first": first, "particles": [60, 30]}


def numbers(arguments):
    result = enkbf.run_filter(**arguments, seed=5)
    last = result.mean[-1, :3], result.variance[-1, -3:], result.log_likelihood[-1], result.time[-1]
    return np.hstack(last).tolist()


def waves(*shape):
    return np.sin(np.arange(np.prod(shape)) ** 2.0).reshape(shape)


def line(states=12, **fields):
    """States on a line, with a sensor at every other one. A field that is None is left out."""
    at = np.arange(states)
    A = 0.6 * np.eye(states, k=1) + 0.3 * np.eye(states, k=-1) - 1.2 * np.eye(states)
    usual = {"A": A, "C": np.eye(states)[::2], "R1": 0.5, "R2": 0.3, "m0": np.cos(at), "P0": 1.0}
    fields = usual | {"state_coords": at, "obs_coords": at[::2]} | fields
    return enkbf.Model(**{name: value for name, value in fields.items() if value is not None})


def snapshots(sensors=6, **keys):
    """Uneven times, gaps, a time with no reading, and one outlier."""
    values = waves(6, sensors)
    values[1, 0] = values[2, ::2] = values[3] = np.nan
    values[4, 1] = 5.0
    return enkbf.Observations([0.1, 0.25, 0.5, 0.57, 0.8, 1.0], snapshot=values, start=0, **keys)


def points(count=20, low=(0,), high=(11,), **keys):
    """Readings at places between `low` and `high`, gathered in windows."""
    k = np.arange(1, count + 1)
    coords = low + np.outer(k, np.sqrt([2, 3, 5])[: len(low)]) % 1 * np.subtract(high, low)
    return enkbf.Points(
        k / count, waves(count), 0.3 + 0.1 * (k % 3), coords, start=0, window=0.27, **keys
    )


def near(radius=4.0, taper="gaspari-cohn", **keys):
    return enkbf.Localization(taper, radius, **keys)


def whole(model, data, variant="deterministic", run=(), **settings):
    """The outputs of `run_filter`. `run` holds its arguments, where they are not the usual."""
    usual = {"horizon": 1.0, "output_every": 0.5, "first": 3, "particles": [20, 10], "seed": 5}
    settings = enkbf.FilterSettings(variant, **settings)
    result = enkbf.run_filter(model, data, settings=settings, **usual | dict(run))
    return {"time": result.time, **result.fields, **arrays_in(result.ensembles, "ensembles")}


def arrays_in(nest, name):
    if isinstance(nest, dict):
        return {k: v for key in nest for k, v in arrays_in(nest[key], f"{name}/{key}").items()}
    return {} if nest is None else {name: nest}


def exact(model, data, **keys):
    result = enkbf.exact_filter(model, data, horizon=1.0, output_every=0.5, level=5, **keys)
    return {name: getattr(result, name) for name in ("time", "mean", "variance", "log_likelihood")}


def online(form, **settings):
    """The estimate of an `OnlineFilter` that has been given this form of data, a part at a time."""
    levels = {"first": 3, "particles": [20, 10], "replicas": 2, "seed": 5}
    running = enkbf.OnlineFilter(line(), settings=enkbf.FilterSettings(**settings), **levels)
    for time, values in zip([0.2, 0.5, 0.6, 1.0], waves(4, 6), strict=True):
        if form == "points":
            running.observe(enkbf.Points(np.full(6, time), values, 0.4, 5 + 5 * values[::-1, None]))
        else:
            running.observe(time, **{form: np.where(values > 0.9, np.nan, values)})
        estimate = running.estimate()
    running.close()
    return {"time": estimate.time, **estimate.fields}


def analyses():
    """Each way to analyse readings at an instant, by each variant."""
    ways = {
        "snapshots, few readings": lambda: (line(), snapshots(), None),
        "snapshots, many readings": lambda: (line(60), snapshots(30), None),
        "snapshots, taper": lambda: (line(), snapshots(), near()),
        "points, few readings": lambda: (line(), points(), None),
        "points, many readings": lambda: (line(), points(120), None),
        "points, taper": lambda: (line(), points(40), near()),
    }
    plans = {
        "one level": {"particles": [20]},
        "two levels, replicas": {"replicas": 2},
    }

    def run(way, variant, plan):
        model, data, taper = ways[way]()
        return whole(model, data, variant, plans[plan], localization=taper)

    for choice in itertools.product(ways, ("deterministic", "vanilla"), plans):
        yield ", ".join(choice), partial(run, *choice)


def on_sphere():
    coords = np.array(list(itertools.product(range(0, 360, 60), (-60, 0, 60), (0, 1, 2))), float)
    model = enkbf.Model(A=-0.5, R1=0.5, m0=0.0, P0=1.0, state_coords=coords, metric="sphere")
    data = points(40, (-180, -85, 0), (180, 85, 2))
    return whole(model, data, localization=near(9000.0, height_radius=1.5))


def on_grid():
    mask = np.arange(20).reshape(4, 5) % 7 != 0
    grid = enkbf.Grid({"y": np.arange(4.0), "x": np.arange(5.0)}, mask, ["u", "v"])
    model = enkbf.Model(A=-0.5, R1=0.5, m0=np.cos(np.arange(grid.size)), P0=1.0, grid=grid)
    data = points(40, (0, 0), (5, 3), field=["u", "v"] * 20)
    return whole(model, data, localization=near(2.5), inflation="auto")


def second_runs():
    """For each run by name, a function that gives its outputs by name."""
    at = np.arange(12.0)
    correlated = {"R2": 0.3 * 0.5 ** abs(np.subtract.outer(np.arange(6), np.arange(6)))}
    curved = {"C": None, "observe": lambda x: x[::2] + 0.3 * np.sin(x[1::2])}
    unplaced = {
        "state_coords": np.where(at == 11, np.nan, at),
        "obs_coords": np.where(at == 4, np.nan, at)[::2],
    }
    stepped = {"A": None, "step": lambda x, t, dt: x + dt * (np.cos(t) - np.sin(np.roll(x, 1, 0)))}
    cubic = {"A": None, "drift": lambda x, t: np.roll(x, 1, 0) - x - 0.2 * x**3 + np.sin(t)}
    tabled = {"b": waves(3, 12), "b_time": [0.0, 0.4, 5.0]}
    sampled = {"m0": None, "P0": None, "initial": waves(12, 15)}
    taper = {"localization": near()}
    plain = taper | {"parameters": "plain"}  # the released treatment of states with no position
    extras = {"phi": lambda x: x[:2] ** 2, "components": [7, 0], "final_ensemble": True}
    # The model's fields, and the arguments of `whole`.
    any_data = {
        "fixed inflation": ({}, {"inflation": 0.3}),
        "fixed inflation, taper": ({}, taper | {"inflation": 0.3}),
        "correlated errors": (correlated, {}),
        "correlated errors, taper": (correlated, taper),
        "nonlinear sensors": (curved, {}),
        "nonlinear sensors, taper": (curved, taper | {"variant": "vanilla"}),
        "unplaced states and readings": (unplaced, plain),
        "periodic, flat top": ({"period": [12]}, {"localization": near(4.0, "flat-top")}),
        "own step": (stepped, taper),
        "rk4, drift": (cubic, {"integrator": "rk4"}),
        "implicit, drift": (cubic, {"integrator": "implicit"}),
        "implicit, tabled forcing": (tabled, taper | {"integrator": "implicit"}),
        "forcing function": ({"b": lambda t: np.sin(3 * t + at)}, {}),
        "initial samples": (sampled, {}),
        "centred noise": ({}, taper | {"centred": True, "variant": "vanilla"}),
        "phi, components, final ensemble": ({}, {"run": extras | {"replicas": 2}}),
        "exact variant": (tabled, {"variant": "exact"}),
    }
    instants = {
        "learnt inflation": ({}, {"inflation": "auto"}),
        "learnt inflation, taper": (unplaced, plain | {"inflation": "auto"}),
        "gate, forecasts": ({}, {"gate": 2.5, "run": {"forecast": True}}),
        "gate, taper": (correlated, taper | {"gate": 2.5}),
    }

    def run(data, fields, keys):
        return whole(line(**fields), data(), **keys)

    yield from analyses()
    for name, case in any_data.items():
        yield f"continuous, {name}", partial(run, partial(gappy, 6), *case)
    for name, case in (any_data | instants).items():
        yield f"snapshots, {name}", partial(run, snapshots, *case)
    for form in "rate", "dY", "snapshot", "points":
        yield f"online, {form}", partial(online, form, localization=near())
    yield from {
        "online, snapshot, no taper": partial(online, "snapshot", inflation="auto"),
        "snapshots, own variances": lambda: whole(line(), snapshots(variance=1.2 + waves(6, 6))),
        "points, sphere with heights": on_sphere,
        "points, masked grid with fields": on_grid,
        "points, periodic, gate": lambda: whole(
            line(period=[12]), points(40, (-3,), (15,)), gate=1.0, **taper
        ),
        "points, exact variant": lambda: whole(line(), points(), "exact"),
        "twin": lambda: whole(model := line(), enkbf.Twin(model, 2), **taper),
        "twin of snapshots": lambda: whole(
            model := enkbf.lorenz96(12),
            enkbf.SnapshotTwin(model, 2, 0.125),
            run={"first": 5},
            inflation="auto",
            **taper,
        ),
        "twin of points": lambda: whole(
            model := line(), enkbf.SnapshotTwin(model, 2, 0.25, readings=7, variance=0.2), **taper
        ),
        "exact_filter, euler": lambda: exact(line(), gappy(6), scheme="euler"),
        "exact_filter, continuous": lambda: exact(line(), gappy(6), scheme="continuous"),
        "exact_filter, snapshots": lambda: exact(line(**correlated), snapshots()),
        "exact_filter, points": lambda: exact(line(), points()),
        "exact_filter, fourier": lambda: exact(
            model := enkbf.advection_diffusion(12), enkbf.Twin(model, 2), method="fourier"
        ),
    }.items()


def digest(values):
    """An output's shape, then its last entry, its sum, and a sum that depends on its order."""
    flat = np.ravel(values).astype(float)
    return [*np.shape(values), *flat[-1:], flat.sum(), flat @ np.cos(np.arange(flat.size))]


def tolerance_runs():
    """For each run with a tolerance by name, a function that gives the plan that it chose."""

    def chosen(data, tolerance, **settings):
        keys = {"horizon": 1.0, "tolerance": tolerance, "seed": 5, "progress": False}
        result = enkbf.run_filter(line(), data(), settings=enkbf.FilterSettings(**settings), **keys)
        plan, taper = result.plan, result.planned.localization
        return {
            "first": plan.first,
            "particles": list(plan.particles),
            "replicas": list(plan.replicas),
            "integrator": result.integrator,
            "localization": taper and [taper.taper, taper.radius],
        }

    yield "continuous", partial(chosen, partial(gappy, 6), 0.05)
    yield "continuous, chosen taper", partial(chosen, partial(gappy, 6), 0.1, localization="auto")
    yield "snapshots", partial(chosen, snapshots, 0.05)
    yield "points, taper", partial(chosen, points, 0.1, localization=near())
