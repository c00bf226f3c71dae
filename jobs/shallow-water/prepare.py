"""Make the first members, a truth and its readings: python prepare.py [MEMBERS [CYCLES]]"""

import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import distance_transform_edt, gaussian_filter

HERE = Path(__file__).resolve().parent
DAYS, SD = 5, 2.0  # forecast.sh runs the model for as long


def run(start: Path | str, end: Path, days: float) -> Path:
    end.parent.mkdir(parents=True, exist_ok=True)
    subprocess.run([HERE / "model", start, end, str(days)], check=True)
    return end


def stir(path: Path, rng: np.random.Generator) -> None:
    """Add random eddies in geostrophic balance, which fade towards the coast."""
    with netCDF4.Dataset(path, "a") as file:
        sea = ~file["h"][0].mask
        eddies = gaussian_filter(rng.normal(size=sea.shape), 3)
        corners = 50 * eddies / eddies.std() * np.tanh(distance_transform_edt(sea) / 4) ** 2
        north, east = (np.roll(corners, -1, axis) for axis in (0, 1))
        speed = 0.02 / 7e-5 / 15e3  # the model's gravity / f / dx
        file["h"][0] += (north + east) / 2
        file["u"][0] -= speed * (north - corners)
        file["v"][0] += speed * (east - corners)


def read(truth: Path, count: int, rng: np.random.Generator) -> pd.DataFrame:
    """The layer's thickness at random places in the sea, with noise."""
    h = xr.load_dataset(truth).h.squeeze()
    x, y = (xr.DataArray(rng.uniform(0, float(h[axis][-1]), 3 * count).round(2)) for axis in "xy")
    table = h.interp(x=x, y=y).to_dataframe().dropna()[:count]
    return table.assign(h=table.h + rng.normal(0, SD, count), variance=SD**2)


def main(members: int = 20, cycles: int = 24) -> None:
    if (root := HERE / "cycles").exists():
        sys.exit(f"{root} exists. Remove it to start again.")
    rng, last = np.random.default_rng(0), root / "000/truth.nc"
    for path in last, *(root / f"000/analysis/m{k + 1:02}.nc" for k in range(members)):
        stir(run("rest", path, 0), rng)
    for folder in (root / f"{k + 1:03}" for k in range(cycles)):
        last = run(last, folder / "truth.nc", DAYS)
        for name in "readings.csv", "withheld.csv":
            read(last, 100, rng).round({"h": 2}).to_csv(folder / name, index=False)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
