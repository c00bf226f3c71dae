"""Time steps of the Kalman–Bucy equations, for a stack of independent blocks.

With the information matrix S = H̃ᵀ H̃ and the data c = H̃ᵀ y / dt, both constant over a step,

    dm/dt = A m + b + P (c − S m)
    dP/dt = A P + P Aᵀ + R1 − P S P
    dℓ/dt = ⟨m, c − ½ S m⟩          (the log-likelihood)

Matrices have shape (blocks, size, size) and vectors (blocks, size, 1). Fourier modes are complex
blocks of size 1.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from hashlib import blake2b
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from hpc_enkbf.core import Cache
from hpc_enkbf.methods.exact.past import Copy, ExactPast
from hpc_enkbf.methods.exact.stacks import Stack, adjoint, solve, times
from hpc_enkbf.methods.exact.transition import forecast, transition

# Blocks are advanced in runs of about this many matrix entries, which stay in the CPU's cache.
_RUN_ENTRIES = 2**14
_TRANSITION_BYTES = 2**30


class Given(NamedTuple):
    """What is constant during one step."""

    dt: float
    S: Stack
    c: Stack
    b: Stack | None


def _transitions() -> Cache[Any]:
    return Cache(_TRANSITION_BYTES, lambda step: sum(part.nbytes for part in step))


@dataclass
class Riccati:
    """A stack of independent filters: their dynamics, and their current mean and covariance.

    Both steps work in place, and return the log-likelihood of the step's data.
    """

    A: Stack
    R1: Stack
    m: Stack
    P: Stack
    rate: float  # a bound on those of A
    _steps: Cache[Any] = field(default_factory=_transitions)
    _last: tuple[Stack | None, bytes] = (None, b"")  # an S, and its digest

    def __post_init__(self) -> None:
        self.past = ExactPast(self.m, self.P)
        """Every step and analysis moves it too."""

    def at(self, slot: int | None) -> "Riccati | Copy":
        """What has the `m` and `P` of a slot of the past, or for None of the present."""
        return self if slot is None else self.past[slot]

    def euler(self, given: Given) -> float:
        """The large-ensemble limit of the vanilla Euler filter.

        P ← B P Bᵀ + (R1 + P S P) dt, with B = I + (A − P S) dt.
        """
        dt, log_likelihood = given.dt, 0.0
        for run in self._runs():
            A, S, c, m, P = self.A[run], given.S[run], given.c[run], self.m[run], self.P[run]
            seen, PS = times(S, m), times(P, S)
            log_likelihood += dt * float(np.vdot(m, c - seen / 2).real)
            m += dt * (times(A, m) + times(P, c - seen) + (0 if given.b is None else given.b[run]))
            B = np.eye(P.shape[-1]) + dt * (A - PS)
            if self.past:
                SP = adjoint(PS)
                carry = adjoint(B) + dt * (SP - times(SP, adjoint(B)))
                self.past.move(run, carry, dt * (c - seen), dt * (S - dt * times(SP, S)))
            P = times(times(B, P), adjoint(B)) + dt * (self.R1[run] + times(PS, P))
            self.P[run] = (P + adjoint(P)) / 2
        return log_likelihood

    def continuous(self, given: Given) -> float:
        """The exact solution."""
        dt, S, c, b = given
        if not (S.any() or c.any()):
            self._forecast(dt, b)
            return 0.0
        if S is not self._last[0]:
            self._last = S, blake2b(np.ascontiguousarray(S).data).digest()
        w = np.concatenate([self.m, c] if b is None else [self.m, c, b], axis=1)
        log_likelihood = 0.0
        for run in self._runs():
            build = partial(transition, self.A[run], self.R1[run], S[run], b is not None, dt)
            step = self._steps.get((dt, self._last[1], run.start), partial(build, self.rate))
            if self.past:
                state = slice(self.P.shape[-1])
                told = step.misfit[:, state]
                self._smooth(run, told[..., state], -times(told, w[run]), step.mean[..., state])
            self.m[run], self.P[run], misfit = step.of(w[run], self.P[run])
            log_likelihood -= float(misfit.sum().real) / 2
        return log_likelihood

    def _forecast(self, dt: float, b: Stack | None) -> None:
        for run in self._runs():
            build = partial(forecast, self.A[run], self.R1[run], dt, self.rate)
            flow, response, added = self._steps.get((dt, run.start), build)
            if self.past:
                self.past.move(run, adjoint(flow))
            self.m[run] = times(flow, self.m[run]) + (0 if b is None else times(response, b[run]))
            P = times(times(flow, self.P[run]), adjoint(flow)) + added
            self.P[run] = (P + adjoint(P)) / 2

    def analyse(self, S: Stack, c: Stack) -> float:
        """The Kalman update for whitened readings y, with c = Hᵀ y.

        Returns their log-likelihood, relative to that of pure noise.
        """
        identity = np.eye(self.P.shape[-1])
        growth, pull = identity + times(self.P, S), c - times(S, self.m)
        for run in self._runs() if self.past else ():
            self._smooth(run, S[run], pull[run])
        known = solve(growth, self.P)
        shift = times(known, pull)
        fit = np.vdot(self.m, c + pull).real + np.vdot(pull, shift).real
        self.m[:], self.P[:] = self.m + shift, (known + adjoint(known)) / 2
        return float(fit - np.linalg.slogdet(growth)[1].sum()) / 2

    def _smooth(self, run: slice, S: Stack, pull: Stack, flow: Stack | None = None) -> None:
        """Give the past the data that the present is about to take, before it moves by `flow`.

        As a function of the present state, their log-likelihood has slope `pull` and curvature -S.
        """
        identity = np.eye(S.shape[-1])
        kept = solve(identity + times(S, self.P[run]), identity + 0 * S)
        carry = kept if flow is None else times(kept, adjoint(flow))
        self.past.move(run, carry, times(kept, pull), times(kept, S))

    def variance(self, slot: int | None = None) -> Stack:
        """The diagonal of each P, of shape (blocks, size)."""
        return np.diagonal(self.at(slot).P, axis1=1, axis2=2).real

    def _runs(self) -> Iterator[slice]:
        length = max(1, _RUN_ENTRIES // self.P[0].size)
        return (slice(first, first + length) for first in range(0, len(self.P), length))


Scheme: TypeAlias = Callable[[Riccati, Given], float]
