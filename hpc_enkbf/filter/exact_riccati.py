"""Time steps of the Kalman–Bucy equations, for a stack of independent blocks.

With the information matrix S = H̃ᵀ H̃ and the forcing b = H̃ᵀ y / dt, both constant over a step,

    dm/dt = A m + P (b − S m)
    dP/dt = A P + P Aᵀ + R1 − P S P
    dℓ/dt = ⟨m, b − ½ S m⟩          (the log-likelihood)

Matrices have shape (blocks, size, size) and vectors (blocks, size, 1). Fourier modes are complex
blocks of size 1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Stack: TypeAlias = NDArray[Any]

# Blocks are advanced in runs of about this many matrix entries, which stay in the CPU's cache.
_RUN_ENTRIES = 2**14


class Coefficients(NamedTuple):
    """The equations' coefficients during one step."""

    A: Stack
    R1: Stack
    S: Stack
    b: Stack


# (coefficients, m, P, dt) to the new m, the new P and the step's log-likelihood
Scheme: TypeAlias = Callable[[Coefficients, Stack, Stack, float], tuple[Stack, Stack, float]]


def euler(c: Coefficients, m: Stack, P: Stack, dt: float) -> tuple[Stack, Stack, float]:
    """The large-ensemble limit of the vanilla Euler filter.

    P ← B P Bᵀ + (R1 + P S P) dt, with B = I + (A − P S) dt.
    """
    dm, dl = _mean_rates(c, m, P)
    PS = _times(P, c.S)
    B = np.eye(P.shape[-1]) + dt * (c.A - PS)
    P = _times(_times(B, P), _adjoint(B)) + dt * (c.R1 + _times(PS, P))
    return m + dt * dm, 0.5 * (P + _adjoint(P)), dt * dl


def runge_kutta(c: Coefficients, m: Stack, P: Stack, dt: float) -> tuple[Stack, Stack, float]:
    """The classical fourth-order step."""
    m1, P1, l1 = _rates(c, m, P)
    m2, P2, l2 = _rates(c, m + dt / 2 * m1, P + dt / 2 * P1)
    m3, P3, l3 = _rates(c, m + dt / 2 * m2, P + dt / 2 * P2)
    m4, P4, l4 = _rates(c, m + dt * m3, P + dt * P3)
    return (
        m + dt / 6 * (m1 + 2 * (m2 + m3) + m4),
        P + dt / 6 * (P1 + 2 * (P2 + P3) + P4),
        dt / 6 * (l1 + 2 * (l2 + l3) + l4),
    )


@dataclass
class Riccati:
    """A stack of independent filters: their dynamics, and their current mean and covariance."""

    A: Stack
    R1: Stack
    m: Stack
    P: Stack

    def advance(self, scheme: Scheme, S: Stack, b: Stack, dt: float) -> float:
        """Take one step in place, and return its log-likelihood."""
        length = max(1, _RUN_ENTRIES // self.P[0].size)
        log_likelihood = 0.0
        for first in range(0, len(self.P), length):
            run = slice(first, first + length)
            coefficients = Coefficients(self.A[run], self.R1[run], S[run], b[run])
            self.m[run], self.P[run], gained = scheme(coefficients, self.m[run], self.P[run], dt)
            log_likelihood += gained
        return log_likelihood

    def variance(self) -> Stack:
        """The diagonal of each P, of shape (blocks, size)."""
        return np.diagonal(self.P, axis1=1, axis2=2).real


def _rates(c: Coefficients, m: Stack, P: Stack) -> tuple[Stack, Stack, float]:
    dm, dl = _mean_rates(c, m, P)
    half = _times(c.A - 0.5 * _times(P, c.S), P)
    return dm, half + _adjoint(half) + c.R1, dl


def _mean_rates(c: Coefficients, m: Stack, P: Stack) -> tuple[Stack, float]:
    predicted = _times(c.S, m)
    dm = _times(c.A, m) + _times(P, c.b - predicted)
    return dm, float(np.vdot(m, c.b - 0.5 * predicted).real)


def _times(left: Stack, right: Stack) -> Stack:
    return left * right if left.shape[-1] == 1 else left @ right


def _adjoint(stack: Stack) -> Stack:
    return np.ascontiguousarray(stack.mT.conj())
