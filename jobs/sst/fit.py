"""Fit the two parts of the model by likelihood, to the first months of the observed cells."""

import numpy as np
from ocean import NUGGET, TRAINING, Part, anomalies, observed_cells
from scipy.linalg import eigh
from scipy.optimize import minimize

from hpc_enkbf import Grid
from hpc_enkbf.arrays import Floats


def misfit(logs: Floats, readings: Floats, sites: Floats) -> float:
    """Minus twice the log-likelihood of a reading. One basis makes both parts diagonal."""
    parts = Part(*np.exp(logs[:4])), Part(*np.exp(logs[4:]))
    lag = np.abs(np.subtract.outer(*[np.arange(len(readings))] * 2))
    slow, fast = (part.covariance(sites, sites) for part in parts)
    in_space, patterns = eigh(slow, fast + NUGGET * np.eye(len(sites)))
    in_time, courses = eigh(*(np.exp(-lag / part.memory) for part in parts))
    variances = 1 + np.outer(in_time, in_space)
    volume = sum(np.linalg.slogdet(basis)[1] / len(basis) for basis in (patterns, courses))
    return (
        np.mean((courses.T @ readings @ patterns) ** 2 / variances + np.log(variances)) - 2 * volume
    )


if __name__ == "__main__":
    grid = Grid.of(sea := anomalies())
    cells = observed_cells(grid)
    data = sea.values[:TRAINING, grid.mask][:, cells], grid.coords[cells]
    start = np.log([0.3, 100, 30, 6, 0.1, 20, 8, 1])
    best = np.exp(minimize(misfit, start, data, "L-BFGS-B", options={"ftol": 1e-6}).x)
    for part in best.reshape(2, 4):
        print(Part(*(float(f"{value:.3g}") for value in part)))
