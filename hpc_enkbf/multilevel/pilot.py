"""Measure one level: how its term varies, and how large its two biases are.

Each replica is run three times: whole, and as two halves with the same particles and noise. The
whole less the mean of the halves has no first-order noise, so it shows the O(1/N) bias clearly.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpc_enkbf.arrays import Floats
from hpc_enkbf.errors import DivergenceError
from hpc_enkbf.events import Outputs
from hpc_enkbf.multilevel.layout import share_out, term_seconds
from hpc_enkbf.multilevel.plan import Plan, Term
from hpc_enkbf.multilevel.pool import Pool
from hpc_enkbf.multilevel.problem import Problem
from hpc_enkbf.noise import Purpose
from hpc_enkbf.parallel import Comm

_BLAMELESS_STEPS = 64
"""With this many steps, a drift that is undefined somewhere is not put down to their length."""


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
    gain: float = 0.0  # the fine ensembles' last `step_gain`

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> "LevelSample":
        """The inverse of `dataclasses.asdict`."""
        difference, fine, coarse = (
            Statistics(**fields[name]) for name in ("difference", "fine", "coarse")
        )
        return cls(
            fields["level"],
            fields["particles"],
            fields["replicas"],
            difference,
            fine,
            coarse,
            fields.get("gain", 0.0),
        )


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
    outputs = problem.outputs or Outputs(problem.source.start, horizon)
    clock = replace(problem, outputs=outputs).clock(Plan(level - 1, (2, 2), (1, 1)))
    ranks = share_out(costs, [1] * len(terms), comm.size)
    pool = Pool(problem, clock, terms, ranks, comm, Purpose.PILOT)
    advance(pool, 2 * clock.steps, horizon * max(sum(costs) / comm.size, *costs))
    means, gains = np.zeros((len(terms), 2, problem.model.dim)), np.zeros(len(terms))
    for running in pool.running:
        if not any(one.divergence for one in pool.running):
            index, variance = terms.index(running.term), running.variances()[0]
            means[index] = [ensemble.state.mean for ensemble in running.ensembles.values()]
            gains[index] = running.step_gain(level, variance, 0.0)
    own = [running.divergence for running in pool.running if running.divergence]
    if failures := [one for theirs in comm.allgather(own) for one in theirs]:
        causes = [one for one in failures if one.cause]
        if causes and clock.steps >= _BLAMELESS_STEPS:
            with comm.agree():
                raise DivergenceError(
                    f"on level {min(causes).level} of the pilot, {min(causes).cause}"
                )
        return None
    comm.sum(means)
    comm.sum(gains)
    fine, coarse = np.moveaxis(means.reshape(replicas, 3, 2, -1), 2, 0)
    size = terms[0].particles
    both, first, second = (_statistics(runs, size) for runs in (fine - coarse, fine, coarse))
    return LevelSample(level, size, replicas, both, first, second, float(np.median(gains[::3])))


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
