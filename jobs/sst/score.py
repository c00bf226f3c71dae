"""Score the sea-surface job at the cells it never saw: python score.py [FOLDER]"""

import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr
from ocean import NUGGET, TRAINING, Part, anomalies, observed_cells
from prepare import HERE, PARTS
from scipy.linalg import eigh

from hpc_enkbf import Grid, read_model
from hpc_enkbf.core.arrays import Floats
from hpc_enkbf.figures.maps import panels

LASTING = 2.33, 0.378  # months for each of the parts, from fit.py


def kriged_in_time(readings: Floats, sites: Floats, places: Floats) -> Floats:
    """From all months at once, with the covariance in space and time that fit.py fits."""
    apart = np.abs(np.subtract.outer(*[np.arange(len(readings))] * 2))
    slow, fast = (part.covariance(sites, sites) for part in PARTS)
    fading = [np.exp(-apart / months) for months in LASTING]
    in_space, shapes = eigh(slow, fast + NUGGET * np.eye(len(sites)))
    in_time, courses = eigh(*fading)
    solved = (courses.T @ readings @ shapes) / (1 + np.outer(in_time, in_space))
    weights = courses @ solved @ shapes.T
    pairs = zip(fading, PARTS, strict=True)
    return np.sum([own @ weights @ part.covariance(sites, places) for own, part in pairs], axis=0)


def scores(folder: Path) -> dict[str, tuple[float, float]]:
    """RMS errors at the withheld cells: over all months, and over those after the training."""
    grid = Grid.of(sea := anomalies())
    truth, cells = sea.values[:, grid.mask], observed_cells(grid)
    readings = truth[:, cells]
    sites = grid.coords[cells]
    withheld = np.delete(np.arange(grid.size), cells)
    with xr.open_dataset(folder / "result.h5", decode_times=False) as result:
        if result.attrs["status"] != "complete" or result.sizes["time"] != len(truth):
            sys.exit(f"{folder / 'result.h5'} is not a complete run with an output for each month.")
        states, estimate = result["mean"].values, result["grid_mean"].values
        smoothed = result["smoothed_grid_mean"].values

    def kriged(covariance: Callable[[Floats, Floats], Floats], nugget: float) -> Floats:
        among = covariance(sites, sites) + nugget * np.eye(len(sites))
        return readings @ np.linalg.solve(among, covariance(sites, grid.coords))

    kriging, model = kriged(Part(1, 20, 8).covariance, 0.001), read_model(folder / "model.h5")
    early = readings[:TRAINING]
    damping = np.sum(early[1:] * early[:-1]) / np.sum(early[:-1] ** 2)
    maps = {
        "climatology": 0 * truth,
        "kriging": kriging,
        "kriging with the model's covariance": kriged(
            lambda a, b: sum(part.covariance(a, b) for part in PARTS), NUGGET
        ),
        "filter": estimate,
        "kriging in space and time": kriged_in_time(readings, sites, grid.coords),
        "smoother": smoothed,
        "month ahead: persistence": kriging[:-1],
        "month ahead: damped persistence": damping * kriging[:-1],
        "month ahead: filter": (model.to_grid @ (np.exp(model.A.diagonal()) * states[:-1]).T).T,
    }
    seen = np.where(np.isin(np.arange(grid.size), cells), truth[-1], np.nan)
    last = {"Observed": seen, "Filter's mean": estimate[-1], "All cells": truth[-1]}
    figure = panels(*grid.coords.T, last, alike=tuple(last))
    figure.suptitle("Sea-surface temperature anomaly in K, September 2010 (OSTIA, Met Office)")
    figure.savefig(folder / "sst-map.png", dpi=110)

    squares = {name: (one - truth[-len(one) :])[:, withheld] ** 2 for name, one in maps.items()}
    return {
        name: (one.mean() ** 0.5, one[TRAINING - len(truth) :].mean() ** 0.5)
        for name, one in squares.items()
    }


if __name__ == "__main__":
    place = Path(sys.argv[1]) if len(sys.argv) > 1 else HERE
    if not (place / "result.h5").is_file():
        sys.exit(f"There is no result. Make it with: enkbf run {place / 'job.toml'}")
    print(f"{'RMS error at withheld cells, K':38}all months  after the first {TRAINING}")
    for method, (overall, later) in scores(place).items():
        print(f"{method:38}{overall:<12.5f}{later:.5f}")
