"""Measure one level: how its term varies, and how large its two biases are.

Each replica is run three times: whole, and as two halves with the same particles and noise. The
whole less the mean of the halves has no first-order noise, so it shows the O(1/N) bias clearly.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats
from ..filter.noise import Purpose
from ..parallel import Comm
from .layout import share_out, term_seconds
from .plan import Problem, Term
from .pool import Pool


@dataclass(frozen=True)
class Statistics:
    """How the final mean of a term behaves. Sizes are root mean squares over components.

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

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> "LevelSample":
        """The inverse of `dataclasses.asdict`."""
        parts = (Statistics(**fields[name]) for name in ("difference", "fine", "coarse"))
        return cls(fields["level"], fields["particles"], fields["replicas"], *parts)


def pilot_terms(level: int, particles: int, replicas: int) -> list[Term]:
    """The runs that measure a level: for each replica the whole, then its halves."""
    half = particles // 2
    pieces = (2 * half, 0), (half, 0), (half, half)
    return [Term(level, True, n, replica, at) for replica in range(replicas) for n, at in pieces]


def measure_level(
    problem: Problem,
    horizon: float,
    level: int,
    particles: int,
    replicas: int,
    comm: Comm,
    advance: Callable[[Pool, int, float], None] = lambda pool, tick, seconds: pool.advance(tick),
) -> LevelSample | None:
    """Measure the pair at `level`. None if any of its ensembles diverges. Collective.

    Each run has one rank to itself, so the figures do not depend on the number of ranks.
    `advance` is given the last tick and the projected seconds, so that it can work in slices.
    """
    terms = pilot_terms(level, particles, replicas)
    costs = [term_seconds(problem, term) for term in terms]
    pool = Pool(problem, terms, share_out(costs, [1] * len(terms), comm.size), comm, Purpose.PILOT)
    advance(pool, round(horizon / problem.dt(level)), horizon * max(sum(costs) / comm.size, *costs))
    means = np.zeros((len(terms), 2, problem.model.dim))
    for running in pool.running:
        if running.divergence is None:
            running.variances()
        found = [ensemble.state.mean for ensemble in running.ensembles.values()]
        means[terms.index(running.term)] = np.nan if running.divergence else found
    comm.sum(means)
    if not np.isfinite(means).all():
        return None
    fine, coarse = np.moveaxis(means.reshape(replicas, 3, 2, -1), 2, 0)
    size = terms[0].particles
    figures = (_statistics(runs, size) for runs in (fine - coarse, fine, coarse))
    return LevelSample(level, size, replicas, *figures)


def _statistics(runs: Floats, size: int) -> Statistics:
    """From final means shaped (replica, whole or half, component)."""
    whole = runs[:, 0]
    excess = runs[:, 1:].mean(axis=1) - whole  # expected: bias (2 / N - 1 / N)
    variance, error = _variance(whole)
    return Statistics(
        size * variance,
        size * error,
        *_size_of_mean(whole - excess),
        *_size_of_mean(size * excess),
    )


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
