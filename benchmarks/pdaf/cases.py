"""Seven analyses: members and a truth drawn from a Matérn field of variance 1, and readings."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

import hpc_enkbf as enkbf

NAMES = {
    "A": "200 × 200, 5% read",
    "B": "precise readings",
    "C": "all read",
    "D": "100 × 100 × 20",
    "E": "N = 128",
    "F": "sphere",
    "G": "D with a vertical radius",
}
RADII = {"A": 18.0, "B": 10.0, "C": 10.5, "D": 12.5, "E": 25.0, "F": 1900.0, "G": 12.5}
"""PDAF's best, for A to F."""


class Case(NamedTuple):
    """The levels of a column follow one another, and the columns fill a grid of this `shape`."""

    members: np.ndarray
    truth: np.ndarray
    C: csr_array
    values: np.ndarray
    sd: float
    at: np.ndarray
    coords: np.ndarray
    shape: tuple[int, int]
    metric: str
    taper: enkbf.Localization

    def space(self) -> enkbf.Space:
        return enkbf.Space(self.coords, metric=self.metric)

    def points(self) -> enkbf.Points:
        return enkbf.Points(np.zeros(len(self.at)), self.values, self.sd**2, self.at, C=self.C)


def matern(rng: np.random.Generator, side: int, count: int) -> np.ndarray:
    """Fields on a square, with a length of 4 cells, as columns."""
    k = 2 * np.pi * np.fft.fftfreq(wide := side + 40)
    root = (1 + 16 * (k[:, None] ** 2 + k**2)) ** -1.5
    root = (root / np.sqrt(np.mean(root**2)))[:, : wide // 2 + 1]
    white = (np.fft.rfft2(rng.standard_normal((wide, wide))) for _ in range(count))
    return np.column_stack([np.fft.irfft2(root * one)[:side, :side].ravel() for one in white])


def _globe(rng: np.random.Generator, count: int) -> tuple[np.ndarray, ...]:
    """Fields from random waves, and 5,000 positions."""
    rows, columns = np.indices((144, 288)).reshape(2, -1)
    coords = np.column_stack([1.25 * columns, 1.25 * rows - 89.375])
    waves = rng.standard_normal((3, 1500)) / np.sqrt(rng.chisquare(4, 1500)) * 6371 / 500
    weights = rng.standard_normal((2, 1500, count)) / np.sqrt(1500)
    lon, lat = np.radians(coords).T
    unit = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    phases = (part @ waves for part in np.array_split(unit, 20))
    fields = np.vstack([np.cos(one) @ weights[0] + np.sin(one) @ weights[1] for one in phases])
    east, north = rng.uniform(0, 360, 5000), np.arcsin(rng.uniform(-0.9999, 0.9999, 5000))
    return fields, coords, np.column_stack([east, np.degrees(north)])


def make(name: str, seed: int) -> Case:
    rng, count, metric = np.random.default_rng(seed), 129 if name == "E" else 41, "euclidean"
    if name == "F":
        (fields, coords, at), shape, metric = _globe(rng, count), (144, 288), "sphere"
        C = enkbf.Space(coords, metric=metric).interpolator(at)
    else:
        if name in "DG":
            shape, lag = (100, 100), np.abs(np.subtract.outer(*[np.arange(20)] * 2)) / 4
            layers = matern(rng, 100, 20 * count).reshape(-1, 20, count)
            fields = (np.linalg.cholesky((1 + lag) * np.exp(-lag)) @ layers).reshape(-1, count)
            surface, profiles = (20 * rng.choice(10_000, n, replace=False) for n in (2000, 100))
            rows = np.union1d(surface, profiles[:, None] + np.arange(20))
            coords = np.indices((100, 100, 20), float).reshape(3, -1).T
        else:
            shape, rows = (200, 200), np.sort(rng.choice(40_000, 2000, replace=False))
            fields, rows = matern(rng, 200, count), np.arange(40_000) if name == "C" else rows
            coords = np.indices(shape, float).reshape(2, -1).T
        entries = np.ones(len(rows)), rows, np.arange(len(rows) + 1)
        C, at = csr_array(entries, (len(rows), len(fields))), coords[rows]
    sd = 0.02 if name == "B" else 0.5
    noise = np.random.default_rng(seed + 1).standard_normal(len(at))
    taper = enkbf.Localization("gaspari-cohn", RADII[name], {"D": np.inf, "G": 20.0}.get(name))
    truth, members = fields[:, 0].copy(), fields[:, 1:].copy()
    return Case(members, truth, C, C @ truth + sd * noise, sd, at, coords, shape, metric, taper)
