"""Measure one level: how its term varies, and how large its two biases are.

Each replica is run three times: whole, and as two halves with the same particles and noise. The
whole less the mean of the halves has no first-order noise, so it shows the O(1/N) bias clearly.
"""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.estimators import Problem, Term
from hpc_enkbf.planning.notes import Notes
from hpc_enkbf.planning.probe import Probe

_FEW_VALUES = 8


@dataclass(frozen=True)
class Statistics:
    """How the target of a term behaves. Sizes are root mean squares over components.

    Each `*_error` is the standard error of the figure's square, or of the variance.
    """

    variance: float  # N times the variance
    variance_error: float
    size: float  # of the expected value, for large N
    size_error: float
    ensemble_bias: float  # N times the bias of N particles
    ensemble_bias_error: float


@dataclass(frozen=True)
class LevelSample:
    """A pair's difference, and each of its ensembles alone."""

    level: int
    particles: int
    replicas: int
    difference: Statistics
    fine: Statistics
    coarse: Statistics
    gain: float = 0.0  # the fine ensembles' last `step_gain`

    @property
    def apart(self) -> bool:
        """Whether a pair differs mostly by chance, and about as much as unrelated ensembles do."""
        variance = self.difference.variance
        return variance > max(self.fine.variance / 2, self.particles * self.difference.size**2)

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> "LevelSample":
        """The inverse of `dataclasses.asdict`."""
        parts = {name: Statistics(**fields[name]) for name in ("difference", "fine", "coarse")}
        return cls(**{**fields, **parts})


def pilot_terms(level: int, particles: int, replicas: int, coupled: bool = True) -> list[Term]:
    """The runs that measure a level: for each replica the whole, then its halves."""
    half = particles // 2
    runs = (2 * half, 0), (half, 0), (half, half)
    return [Term(level, coupled, n, replica, at) for replica in range(replicas) for n, at in runs]


def measure_level(
    problem: Problem, probe: Probe, level: int, particles: int, replicas: int, notes: Notes
) -> LevelSample | None:
    """Measure the pair at `level`, unless `notes` have it. None if it diverges. Collective."""
    settings, terms = problem.settings, pilot_terms(level, particles, replicas)
    integrator = "" if problem.integrator == "euler" else f", {problem.integrator}"
    integrator += ", letkf" * (problem.method.analysis == "letkf")
    name = (
        f"{settings.variant}, {settings.scheme}, {settings.coupling}{integrator}"
        f"{', centred' * bool(settings.centred)}: "
        f"level {level}, {replicas} x {particles} particles{probe}"
    )

    def compute() -> dict[str, Any] | None:
        if (runs := probe.run(problem, terms, notes)) is None:
            notes.say(f"Pilot ({name}) diverged, so the plan will start on a finer level")
            return None
        fine, coarse = np.moveaxis(runs.values.reshape(replicas, 3, 2, -1), 2, 0)
        size = terms[0].particles
        both, first, second = (statistics(one, size) for one in (fine - coarse, fine, coarse))
        notes.say(f"Pilot ({name}): correction {both.size:.3g}, N x variance {both.variance:.3g}")
        gain = float(np.median(runs.gains[::3]))
        return asdict(LevelSample(level, size, replicas, both, first, second, gain))

    probe.charge(problem, terms, notes)
    found = notes.get(name, compute)
    return None if found is None else LevelSample.from_dict(found)


def mean_square_gap(
    problem: Problem, probe: Probe, level: int, particles: int, notes: Notes
) -> float:
    """Between the two ensembles of a few pairs at `level`; inf if one diverges. Collective."""
    values = probe.width(problem) * sum(len(span.stops) for span in probe.spans)
    terms = [Term(level, True, particles, k) for k in range(math.ceil(_FEW_VALUES / values))]

    def compute() -> float | None:
        runs = probe.run(problem, terms, notes)
        return runs and float(np.mean((runs.values[:, 0] - runs.values[:, 1]) ** 2))

    probe.charge(problem, terms, notes)
    name = f"gap ({problem.integrator}, {problem.method.analysis}): level {level}, {particles}"
    found = notes.get(f"{name}{probe}", compute)
    return math.inf if found is None else float(found)


def statistics(runs: Floats, size: int) -> Statistics:
    """From values shaped (replica, whole or half, component)."""
    whole = runs[:, 0]
    excess = runs[:, 1:].mean(axis=1) - whole  # expected: bias (2 / N - 1 / N)
    variance, error = _variance(whole)
    limit, bias = _size_of_mean(whole - excess), _size_of_mean(size * excess)
    return Statistics(size * variance, size * error, *limit, *bias)


def _variance(samples: Floats) -> tuple[float, float]:
    """The variance between replicas, averaged over components, and its standard error."""
    count = len(samples)
    squares = np.mean((samples - samples.mean(axis=0)) ** 2, axis=1) * count / (count - 1)
    return float(squares.mean()), float(squares.std(ddof=1) / math.sqrt(count - 1))


def _size_of_mean(samples: Floats) -> tuple[float, float]:
    """The size of the expected value, and the jackknife standard error of its square.

    Only products of different replicas are used, so noise does not inflate it.
    """
    count = len(samples)
    products = samples @ samples.T / samples.shape[1]
    np.fill_diagonal(products, 0.0)
    square = products.sum() / (count * (count - 1))
    without = (products.sum() - 2 * products.sum(axis=1)) / ((count - 1) * (count - 2))
    return math.sqrt(max(square, 0.0)), float(math.sqrt(count - 1) * without.std())
