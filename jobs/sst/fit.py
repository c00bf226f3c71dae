"""Fit the model's constants to the first months of the observed cells, and print them."""

import numpy as np
from ocean import NUGGET, TRAINING, Part, anomalies, lifetimes, observed_cells, patterns
from scipy.linalg import eigh
from scipy.optimize import minimize

from hpc_enkbf import Grid
from hpc_enkbf.core.arrays import Floats


def misfit(logs: Floats, readings: Floats, sites: Floats) -> float:
    """Minus twice the log-likelihood of a reading. One basis makes both parts diagonal."""
    parts, memories = (Part(*np.exp(logs[:3])), Part(*np.exp(logs[3:6]))), np.exp(logs[6:])
    lag = np.abs(np.subtract.outer(*[np.arange(len(readings))] * 2))
    slow, fast = (part.covariance(sites, sites) for part in parts)
    in_space, shapes = eigh(slow, fast + NUGGET * np.eye(len(sites)))
    in_time, courses = eigh(*(np.exp(-lag / memory) for memory in memories))
    variances = 1 + np.outer(in_time, in_space)
    volume = sum(np.linalg.slogdet(basis)[1] / len(basis) for basis in (shapes, courses))
    return (
        np.mean((courses.T @ readings @ shapes) ** 2 / variances + np.log(variances)) - 2 * volume
    )


def forecast_error(law: Floats, variances: Floats, amplitudes: Floats) -> float:
    """Squared, a month ahead."""
    fading = np.exp(-1 / lifetimes(variances, *law))
    return np.sum((amplitudes[1:] - fading * amplitudes[:-1]) ** 2)


if __name__ == "__main__":
    grid = Grid.of(sea := anomalies())
    cells = observed_cells(grid)
    early, places = sea.values[:TRAINING, grid.mask][:, cells], grid.coords[cells]
    start = np.log([0.3, 100, 30, 0.1, 20, 8, 6, 1])
    best = np.exp(minimize(misfit, start, (early, places), "L-BFGS-B", options={"ftol": 1e-6}).x)
    fitted = tuple(
        Part(*(float(f"{value:.3g}") for value in part)) for part in best[:6].reshape(2, 3)
    )
    sizes, basis = patterns(fitted, places)
    print(fitted, minimize(forecast_error, [2, 0.3], (sizes, early @ basis), "Nelder-Mead").x)
    print("For kriging in space and time, each part lasts so many months:", best[6:])
