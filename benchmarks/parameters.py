"""States with no position under a taper: their error and their spread, beside Kalman's."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

import hpc_enkbf as enkbf

TIMES = np.arange(1, 21) / 2
NOISE = 0.25


@dataclass
class Cells:
    """Independent cells, dealt into groups. Those of a group relax to one sum of the parameters.

    `drive` and `bias` have a row for each group: its sum, and what its sensors add to the cells.
    """

    size: int = 200
    drive: Any = ((1.0,),)
    bias: Any = 0.0
    walk: float = 0.0

    def __post_init__(self) -> None:
        self.drive = np.array(self.drive, float)
        self.groups, self.count = self.drive.shape

    def model(self, lumped: bool = False) -> enkbf.Model:
        """If `lumped`, that of the groups' means, which are all that the parameters act on."""
        size, share = (self.groups, self.groups / self.size) if lumped else (self.size, 1.0)
        group, cells, count = np.arange(size) % self.groups, sparse.eye_array(size), self.count
        still, bias = sparse.csr_array((count, count)), self.bias + 0 * self.drive
        return enkbf.Model(
            A=sparse.block_array([[-cells, self.drive[group]], [None, still]], format="csr"),
            C=sparse.hstack([cells, sparse.csr_array(bias[group])], format="csr"),
            R1=np.append(np.full(size, share), np.full(count, self.walk)),
            R2=NOISE * share,
            m0=0.0,
            P0=np.append(np.full(size, share), np.ones(count)),
            state_coords=np.append(np.arange(size), np.full(count, np.nan)),
            obs_coords=np.arange(size),
        )

    def forecast(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Columns of states after half a unit of time. Without a walk, one step is exact."""
        steps, (cells, own) = 32 if self.walk else 1, np.split(x, [self.size])
        drive, keep = self.drive[np.arange(self.size) % self.groups], np.exp(-0.5 / steps)
        for _ in range(steps):
            noise = np.sqrt((1 - keep**2) / 2) * rng.normal(size=cells.shape)
            cells = keep * cells + (1 - keep) * drive @ own + noise
            own = own + np.sqrt(0.5 * self.walk / steps) * rng.normal(size=own.shape)
        return np.vstack([cells, own])

    def twin(self, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """The readings, and the last parameters. They start at 0.7."""
        rng, C, rows = np.random.default_rng(seed), self.model().C, []
        x = np.append(rng.normal(size=self.size), np.full(self.count, 0.7))[:, None]
        for _ in TIMES:
            x = self.forecast(x, rng)
            rows.append(C @ x[:, 0] + NOISE**0.5 * rng.normal(size=self.size))
        return np.array(rows), x[self.size :, 0]

    def kalman(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The exact mean and variance of the last parameters."""
        means = rows.reshape(len(rows), -1, self.groups).mean(axis=1)
        data = enkbf.Observations(TIMES, snapshot=means, start=0)
        exact = enkbf.exact_filter(self.model(lumped=True), data)
        return exact.mean[-1, self.groups :], exact.variance[-1, self.groups :]

    def run(self, rows: np.ndarray, seed: int, particles: Any = 40, **keys: Any) -> Any:
        """The same, from `run_filter`."""
        data = enkbf.Observations(TIMES, snapshot=rows, start=0)
        plan = {"first": 4, "particles": particles, "seed": seed, "progress": False}
        result = enkbf.run_filter(self.model(), data, settings=settings(3.0, **keys), **plan)
        return result.mean[-1, self.size :], result.variance[-1, self.size :]

    def cycled(self, rows: np.ndarray, seed: int, **keys: Any) -> tuple[np.ndarray, np.ndarray]:
        """The same, from `analyse` between forecasts of our own."""
        rng, model, learnt = np.random.default_rng([seed, 1]), self.model(), 0.0
        x, places = rng.normal(size=(model.dim, 40)), np.arange(self.size)
        for row in rows:
            readings = enkbf.Points(0 * row, row, NOISE, coords=places, C=model.C)
            given = self.forecast(x, rng), readings, model.space, settings(3.0, **keys)
            done = enkbf.analyse(*given, learnt=learnt)
            x, learnt = done.ensemble, done.learnt
        return x[self.size :].mean(axis=1), x[self.size :].var(axis=1, ddof=1)


def settings(radius: float, **keys: Any) -> enkbf.FilterSettings:
    taper = enkbf.Localization("gaspari-cohn", radius)
    return enkbf.FilterSettings(**{"localization": taper, "inflation": "auto"} | keys)


BIASED = {"drive": [[1, 0], [1, 0]], "bias": np.array([[0, 0], [0, 1]])}
CASES = {
    "one parameter": (Cells(), Cells.run, {}),
    '… `"letkf"`': (Cells(), Cells.run, {"analysis": "letkf"}),
    '… `"regressed"`': (Cells(), Cells.run, {"parameters": "regressed"}),
    '… `"plain"`': (Cells(), Cells.run, {"parameters": "plain"}),
    "… by `analyse`": (Cells(), Cells.cycled, {}),
    "… 5,000 cells": (Cells(5000), Cells.run, {}),
    "… 5,000 cells, by `analyse`": (Cells(5000), Cells.cycled, {}),
    "… with a random walk": (Cells(walk=0.05), Cells.run, {}),
    "five parameters": (Cells(drive=np.eye(5)), Cells.run, {}),
    "one, and a bias of half the sensors": (Cells(**BIASED), Cells.run, {}),
}


def scores(cells: Cells, way: Any, seeds: int = 12, **keys: Any) -> dict[str, float]:
    """Root mean squares over the seeds and the parameters."""
    squares = []
    for seed in range(1, seeds + 1):
        rows, truth = cells.twin(seed)
        (mean, variance), exact = way(cells, rows, seed, **keys), cells.kalman(rows)
        squares.append([(mean - truth) ** 2, variance, (exact[0] - truth) ** 2, exact[1]])
    names = "error", "spread", "Kalman's error", "Kalman's spread"
    return dict(zip(names, np.sqrt(np.mean(squares, axis=(0, 2))).tolist(), strict=True))


def forcing(dim: int, seed: int, count: int = 400, **keys: Any) -> dict[str, float]:
    """That of Lorenz-96, which is 8, from a prior of 6 ± 2 and `count` snapshots."""
    ring = enkbf.lorenz96(dim, signal_variance=0.0, obs_variance=1.0)
    twin = enkbf.SnapshotTwin(ring, seed=seed, every=0.05)
    rows = [twin.snapshot(k).values for k in range(count)]
    data = enkbf.Observations(0.05 * np.arange(1, count + 1), snapshot=rows, start=0)

    def drift(state: np.ndarray) -> np.ndarray:
        x, push = state[:dim], state[dim:]
        change = (np.roll(x, -1, 0) - np.roll(x, 2, 0)) * np.roll(x, 1, 0) - x + push
        return np.vstack([change, 0 * push])

    model = enkbf.Model(
        drift=drift,
        C=sparse.eye_array(dim, dim + 1, format="csr"),
        R1=0.0,
        R2=1.0,
        m0=np.append(ring.m0, 6.0),
        P0=np.append(np.ones(dim), 4.0),
        state_coords=np.append(np.arange(dim), np.nan),
        obs_coords=np.arange(dim),
        period=[dim],
    )
    plan = {"first": 0, "unit": 0.05, "particles": 40, "seed": seed, "progress": False}
    result = enkbf.run_filter(model, data, settings=settings(14.6, **keys), **plan)
    return {"error": float(result.mean[-1, dim] - 8), "spread": result.variance[-1, dim] ** 0.5}


def measure() -> dict[str, list[dict]]:
    with warnings.catch_warnings(action="ignore"):
        linear = [{"case": name} | scores(*two, **keys) for name, (*two, keys) in CASES.items()]
        chaotic = [
            {"analysis": name, "seed": seed} | forcing(1000, seed, analysis=name)
            for name in ("flow", "letkf")
            for seed in (1, 2, 3)
        ]
    return {"parameters": linear, "forcing": chaotic}
