"""A small job with a fixed level, a coarse model of the user's own and a built-in finest one."""

import numpy as np

from benchmarks.launch import toml

CODE = """
import numpy as np

def drift(x):
    return -x + np.roll(x, 1, axis=0) - np.roll(x, -1, axis=0)

def faster(x):
    return 2 * drift(x)

def bursting(x, t, dt):
    return x * np.where((t > 0.4) & (x[0] == x[0].max()), np.inf, 1.0)

def down(x):
    return (x[::2] + x[1::2]) / 2
"""
COARSE = {"kind": "python", "drift": "own.py:drift", "dim": 12, "R1": 0.5}
COARSE |= {"state_coords": list(range(0, 24, 2)), "period": [24]}
FIXED = {"kind": "fixed", "states": "past.npy"}
FINE = {"kind": "advection-diffusion", "dim": 24}
DATA = {
    "snapshots": {"every": 0.25},
    "points": {"every": 0.25, "readings": 9, "variance": 0.5},
    "continuous": {},
}
TABLES = {
    "model": {"kind": "hierarchy", "steps": ["none", 0.125, 0.0625]},
    "twin": DATA["snapshots"],
    "time": {"horizon": 1.5, "output_every": 0.25},
    "filter": {"localization": ["none", {"radius": 10.0}, {"radius": 6.0}]},
    "levels": {"particles": [5, 7, 3]},
    "output": {"path": "result.h5", "checkpoint_every": 0},
}
PAST = np.random.default_rng(0).normal(size=(12, 10))


def write_hierarchy(folder, models=(FIXED, COARSE, FINE), data="snapshots", **changes):
    """Write `job.toml` and its files. A table in `changes` is merged into the default one."""
    tables = TABLES | {"twin": DATA[data]}
    tables = {name: table | changes.get(name, {}) for name, table in tables.items()}
    tables = {name: {k: v for k, v in t.items() if v is not None} for name, t in tables.items()}
    tables["model"]["models"] = list(models)
    folder.mkdir(exist_ok=True)
    (folder / "own.py").write_text(CODE)
    np.save(folder / "past.npy", PAST)
    (folder / "job.toml").write_text(toml(tables))
    return folder / "job.toml"
