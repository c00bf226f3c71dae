"""Runs with explicit levels, whose numbers in the first release are in fixtures/numbers.json."""

import itertools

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
    near, blocks = enkbf.Localization("gaspari-cohn", 4.0), enkbf.Localization("blocks", 10.0)
    models = {
        "ring": (enkbf.advection_diffusion(12), near),
        "sparse sensors": (enkbf.advection_diffusion((4, 6), observe_every=2), near),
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
