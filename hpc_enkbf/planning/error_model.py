"""The error of any plan, predicted from a pilot's levels and extrapolated beyond them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpc_enkbf.estimators import Plan
from hpc_enkbf.methods import FilterSettings
from hpc_enkbf.planning.pilot import LevelSample, Statistics

_RECENT = 3
"""Levels that an extrapolation rests on."""


class TermError(NamedTuple):
    """A term's variance and small-ensemble bias, each times N at the pilot's N."""

    variance: float
    bias: float


def _cautious(figures: Statistics) -> TermError:
    """Figures raised by one standard error."""
    bias = math.sqrt(figures.ensemble_bias**2 + figures.ensemble_bias_error)
    return TermError(figures.variance + figures.variance_error, bias)


class ErrorModel:
    """Mean square error = bias^2 + the terms' variances.

    The levels' step biases are added as if they all pointed the same way, and so are the terms'
    small-ensemble biases. The two sums have different causes, and are taken to be at right angles.
    No ensemble may have fewer than `least` particles, by default the pilot's number.
    """

    def __init__(
        self, samples: Sequence[LevelSample], settings: FilterSettings, least: int | None = None
    ) -> None:
        self._samples = {sample.level: sample for sample in samples}
        self.lowest, self.highest = samples[0].level - 1, samples[-1].level
        self.particles = samples[0].particles
        self._centred = settings.centred
        self.least = least or self.particles
        differences = [sample.difference for sample in samples]
        self._sizes = [math.sqrt(one.size**2 + one.size_error) for one in differences]
        # Taming by absolute values of noisy entries adds a bias of order dt / sqrt(N).
        slow = settings.scheme == "tamed" and settings.taper is not None
        self._bias_order = 0.5 if slow else 1.0

        recent = [max(one.variance, 1e-300) for one in differences[-_RECENT:]]
        rate = math.log2(recent[0] / recent[-1]) / max(1, len(recent) - 1)
        self._variance_rate = min(max(rate, 0.5), 2.0 if settings.coupling == "quiet" else 1.0)
        # Along one data path a level's correction can be small by chance, so take the largest.
        self._last_size = max(size / 2**k for k, size in enumerate(self._sizes[::-1][:_RECENT]))

    def converging(self, tolerance: float) -> bool:
        """Whether the corrections already shrink with the step, or are too small to matter."""
        if len(self._sizes) < _RECENT:
            return False
        last, recent = self._samples[self.highest].difference, self._sizes[-_RECENT:]
        falling = recent[-1] < 0.4 * recent[0] and recent[-1] < 0.75 * recent[-2]
        lost_in_noise = last.size**2 < last.size_error and self._variance_rate > 0.7
        return falling or lost_in_noise or max(recent) < tolerance / 4

    def step_bias(self, last: int) -> float:
        """The bias of stopping at level `last`: the sum of all later corrections."""
        measured = sum(self._sizes[last - self.lowest :])
        return measured + self._last_size / 2 ** max(0, last - self.highest)

    def term(self, level: int, coupled: bool) -> TermError:
        """The figures of one term."""
        if not coupled:
            if self._centred or level == self.lowest:
                return self._from_coarse(level)
            return _cautious(self._samples[min(level, self.highest)].fine)
        beyond = max(0, level - self.highest)
        variance, bias = _cautious(self._samples[level - beyond].difference)
        rate = self._variance_rate
        return TermError(variance / 2 ** (rate * beyond), bias / 2 ** (rate / 2 * beyond))

    def _from_coarse(self, level: int) -> TermError:
        """A lone ensemble's figures, from the coarse one of the next pair.

        With centred noise only the gain varies, and a quiet pair's fine ensemble keeps that too
        still. It varies more on finer levels, so beyond the pilot each pair adds its own variance.
        """
        if level < self.highest:
            return _cautious(self._samples[level + 1].coarse)
        last = self._samples[self.highest]
        variance, bias = map(max, _cautious(last.coarse), _cautious(last.fine))
        beyond = range(self.highest, level + 1)
        return TermError(variance + sum(self.term(one, True).variance for one in beyond), bias)

    def parts(self, plan: Plan) -> tuple[float, float]:
        """The predicted bias and standard deviation of the final mean."""
        variance, bias = np.array([self.term(level, level > plan.first) for level in plan.levels]).T
        sizes, replicas = np.array(plan.particles, float), np.array(plan.replicas)
        ratio = self.particles / sizes
        small = bias / self.particles * np.maximum(ratio, ratio**self._bias_order)
        # Below the pilot's size, allow for the part of the variance that goes as 1 / N^2.
        variance *= 1 + self.least * np.maximum(0, 1 / sizes - 1 / self.particles)
        spread = math.sqrt(np.sum(variance / (sizes * replicas)))
        return math.hypot(self.step_bias(plan.levels[-1]), small.sum()), spread

    def error(self, plan: Plan) -> float:
        """The predicted root mean square error of the final mean."""
        return math.hypot(*self.parts(plan))
