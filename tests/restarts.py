"""A small ensemble of restart files on a staggered grid with a coast, its readings and a job."""

import functools

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

import hpc_enkbf as enkbf
from benchmarks.launch import toml

NAMES, SIZE = ["temp", "u", "zeta"], 7
SHAPES = {"temp": ("z", "y", "x"), "u": ("z", "y", "x_u"), "zeta": ("y", "x")}
AXES = {"z": [5.0, 20, 60], "y": 3.0 * np.arange(14), "x": 3.0 * np.arange(17)}
AXES["x_u"] = AXES["x"][1:] - 1.5
_WRITTEN = {}
JOB = {
    "ensemble": {"files": "forecast/m*.nc", "variables": NAMES},
    "observations": {"path": "obs.csv", "form": "points"},
    "filter": {"analysis": "letkf", "localization": {"radius": 20.0}},
    "output": {"folder": "analysis"},
}
PAST = {"files": "past/*.nc", "fixed": True}
COARSE = {"files": "coarse/m*.nc", "variables": ["temp", "zeta"], "localization": {"radius": 30.0}}


@functools.cache
def member(number, times=(24.0,)):
    rng = np.random.default_rng(number)
    found = xr.Dataset(coords=AXES | {"time": list(times)}, attrs={"title": f"run {number}"})
    found["z"].attrs.update(units="m", positive="down")
    found["time"].attrs["units"] = "hours since 2024-03-01"
    for name, dims in SHAPES.items():
        x = found[dims[-1]]
        waves = sum(
            rng.normal() * np.sin(k * x / 17 + j * found.y / 13 + found.time / 9 + rng.normal())
            for k, j in rng.normal(size=(6, 2))
        )
        field = (waves / 2 + 10 * (name == "temp") - found.z / 50).where(x + found.y < 75)
        field = field.isel(z=0, drop=True) if name == "zeta" else field
        found[name] = field.transpose("time", *dims).assign_attrs(
            units="degC" if name == "temp" else "m"
        )
    found["salt"], found["steps"] = found.temp * 0 + 35 + number, np.int32(number)
    return found


def write_members(folder, kind="NETCDF4", packed=False, times=(24.0,), together=False):
    """Returns them as one Dataset, as they were stored."""
    (folder / "forecast").mkdir(parents=True)
    if (key := (kind, packed, times, together)) not in _WRITTEN:
        _WRITTEN[key] = _written(folder, *key), contents(folder / "forecast")
    for path, stored in _WRITTEN[key][1].items():
        (folder / "forecast" / path.name).write_bytes(stored)
    return _WRITTEN[key][0]


def _written(folder, kind, packed, times, together):
    stored = {"dtype": "f4", "_FillValue": 1e20}
    if packed:
        stored = {"dtype": "i2", "_FillValue": -32768, "scale_factor": 1e-3, "add_offset": 5.0}
    if kind == "NETCDF4":
        stored |= {"zlib": True, "complevel": 2}
    members = [member(k, times) for k in range(1, SIZE + 1)]
    for k, one in enumerate(
        [xr.concat(members, "member", data_vars="all")] if together else members, 1
    ):
        encoding = dict.fromkeys(NAMES, stored)
        one.to_netcdf(
            folder / f"forecast/m{k:02}.nc",
            format=kind,
            encoding=encoding,
            unlimited_dims=["time"] * (not together),
        )
    return load(folder / "forecast")


def load(folder):
    members = [xr.load_dataset(path) for path in sorted(folder.glob("m*.nc"))]
    return members[0] if len(members) == 1 else xr.concat(members, "member", data_vars="all")


def write_readings(folder, count=90, hours=(24.0, 24.0), seed=0):
    """Some lie on land or beyond the edge, and the first is far off. Returns them as points."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.uniform([0, 0, 5], [52, 39, 60], (count, 3)), columns=[*"xyz"])
    table["time"] = pd.Timestamp("2024-03-01") + pd.to_timedelta(
        rng.uniform(*hours, count), "h"
    ).round("s")
    table["field"] = rng.choice(["temp", "u"], count)
    table["value"] = rng.normal(size=count) + 10 * (table.field == "temp") - 0.6
    table.loc[0, ["x", "y", "value"]] = 9.0, 9.0, 19.0
    table.assign(variance=0.3).to_csv(folder / "obs.csv", index=False)
    return enkbf.read_observations(folder / "obs.csv", form="points", time_unit="days")


def write_further(folder):
    """Coarse members without `u`, and past states in two files. Returns both as Datasets."""
    for name in "coarse", "past":
        (folder / name).mkdir()
    for k in range(1, 6):
        coarse = member(10 + k)[["temp", "zeta"]].isel(x=slice(0, None, 2), y=slice(1, None, 2))
        coarse.to_netcdf(folder / f"coarse/m{k:02}.nc")
    past = [member(20 + k, (-24.0 * k,))[NAMES] for k in range(6)]
    xr.concat(past[:5], "time").to_netcdf(folder / "past/2023.nc")
    past[5].to_netcdf(folder / "past/2025.nc")
    return load(folder / "coarse"), xr.concat([x.isel(time=0, drop=True) for x in past], "member")


def write_job(folder, further=(), **changes):
    tables = JOB | {name: JOB.get(name, {}) | table for name, table in changes.items()}
    tables = {name: {k: v for k, v in one.items() if v is not None} for name, one in tables.items()}
    (folder / "job.toml").write_text(
        toml(tables) + "".join(f"[[further]]\n{toml(one, 'further.')}" for one in further)
    )
    return folder / "job.toml"


def raw(path):
    """All that a file stores."""
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        header = [file.data_model, file.__dict__, str(file.dimensions)]
        header += [(str(one), one.chunking(), one.filters()) for one in file.variables.values()]
        return header, {name: one[...] for name, one in file.variables.items()}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
