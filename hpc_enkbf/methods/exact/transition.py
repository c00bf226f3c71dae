"""The exact solution of the Kalman–Bucy equations over a step of any length.

Within a step the data and the forcing are a constant vector u. Started from a known state x, the
filter's mean is linear in w = (x, u), its covariance is fixed, and its log-likelihood is quadratic
in w. An uncertain start follows by conditioning, and so does the composition of two steps. One
very short step, doubled again and again, gives a long one; no growing exponential is ever formed.
"""

import math
from typing import NamedTuple

import numpy as np

from hpc_enkbf.methods.exact.stacks import Stack, adjoint, solve, times

_SHORT = 2.0**-8
"""The first step times the fastest rate. Its Runge–Kutta error is near rounding."""


class Transition(NamedTuple):
    """From a known state: the mean is `mean` w, and the log-likelihood is -wᵀ `misfit` w / 2."""

    mean: Stack
    covariance: Stack
    misfit: Stack

    def of(self, w: Stack, P: Stack) -> "Transition":
        """The same three for a start with covariance P, and with w as given, column by column."""
        size = P.shape[-1]
        flow, pull = self.mean[..., :size], times(self.misfit, w)
        known = solve(np.eye(size) + times(P, self.misfit[..., :size, :size]), P)
        shift = times(known, pull[..., :size, :])
        covariance = self.covariance + times(times(flow, known), adjoint(flow))
        mean = times(self.mean, w) - times(flow, shift)
        misfit = times(adjoint(w), pull) - times(adjoint(pull[..., :size, :]), shift)
        return Transition(mean, (covariance + adjoint(covariance)) / 2, misfit)


def transition(A: Stack, R1: Stack, S: Stack, forced: bool, dt: float, rate: float) -> Transition:
    """A step of length `dt` for u = (data), or (data, forcing). `rate` bounds those of A."""
    size = A.shape[-1]
    width = (2 + forced) * size
    state, data, forcing = (np.eye(size, width, k * size) for k in range(3))

    def rates(now: Transition) -> Transition:
        M, P, _ = now
        seen, half = times(S, M), times(A - times(P, S) / 2, P)
        pull = times(adjoint(M), seen / 2 - data)
        mean = times(A, M) + forcing + times(P, data - seen)
        return Transition(mean, half + adjoint(half) + R1, pull + adjoint(pull))

    def moved(now: Transition, by: Transition, length: float) -> Transition:
        return Transition(*(old + length * change for old, change in zip(now, by, strict=True)))

    fastest = rate + math.sqrt(np.abs(np.sum(R1 * S.mT, axis=(1, 2))).max())
    doublings = _doublings(fastest, dt)
    h = dt / 2**doublings
    start = Transition(state + 0 * A[..., :1], 0 * A, np.zeros((len(A), width, width)))
    step = moved(start, slope := rates(start), h / 6)
    for reach, weight in (h / 2, h / 3), (h / 2, h / 3), (h, h / 6):
        step = moved(step, slope := rates(moved(start, slope, reach)), weight)

    inputs = np.broadcast_to(np.eye(width)[size:], (len(A), width - size, width))
    for _ in range(doublings):
        both = step.of(np.concatenate([step.mean, inputs], axis=1), step.covariance)
        step = both._replace(misfit=both.misfit + step.misfit)
        _flush(step)
    return step


class Forecast(NamedTuple):
    """A step without data: m becomes `flow` m + `response` b, and `covariance` is added to P."""

    flow: Stack
    response: Stack
    covariance: Stack


def forecast(A: Stack, R1: Stack, dt: float, rate: float) -> Forecast:
    """By doubling too, on matrices no wider than the state."""
    doublings = _doublings(rate, dt)
    h, identity = dt / 2**doublings, np.eye(A.shape[-1])
    response, covariance = identity + 0 * A, R1
    for order in 5, 4, 3, 2:  # Taylor's series, by Horner's rule.
        half = times(A, covariance) * (h / order)
        response = identity + times(A, response) * (h / order)
        covariance = R1 + half + adjoint(half)
    step = Forecast(identity + h * times(A, response), h * response, h * covariance)
    for _ in range(doublings):
        flow, response, covariance = step
        carried = times(times(flow, covariance), adjoint(flow))
        step = Forecast(times(flow, flow), response + times(flow, response), covariance + carried)
        _flush(step)
    return step


def _doublings(rate: float, dt: float) -> int:
    return max(0, math.ceil(math.log2(rate * dt / _SHORT or 1)))


def _flush(step: tuple[Stack, ...]) -> None:
    """Stiff modes decay into subnormal numbers, which multiply slowly."""
    for part in step:
        part[np.abs(part) < 1e-150] = 0
