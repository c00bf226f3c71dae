"""Whether an integrator's step treats the drift's modes as the drift does."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.core import Floats
from hpc_enkbf.linalg import perron_bound
from hpc_enkbf.models.integrators import INTEGRATORS
from hpc_enkbf.models.model import Model
from hpc_enkbf.models.stability.modes import Modes, modes_at, modes_near_prior

# Limits on the logarithm of a mode's false gain, over the time for which the filter remembers it.
_FIRST_GROWTH = 1.0  # Finer levels correct the first, if it stays bounded.
_LAST_GROWTH = {True: 0.1, False: 0.25}  # A nonlinear drift's modes hold only for a while.
_DISTORTION = 0.5
_ROWS = 2**15  # of A, that are copied at a time


class Flaw(NamedTuple):
    """What a step does to a mode. One that `grows` is unsound; any other is inaccurate."""

    dt: float
    rate: complex
    grows: bool

    def describe(self, name: str) -> str:
        """The flaw as a clause."""
        if abs(self.rate.imag) > abs(self.rate.real):
            mode = f"oscillation or advection at {abs(self.rate.imag):.3g} radians per unit time"
        else:
            kind = "stiff mode that decays" if self.rate.real < 0 else "mode that grows"
            mode = f"a {kind} at the rate {abs(self.rate.real):.3g}"
        harm = "is unstable for" if self.grows else "misstates the damping of"
        return f'the "{name}" step of length {self.dt:g} {harm} {mode}'


class StabilityCheck:
    """Judges steps for a run from `start` that lasts `horizon`.

    `blind` gives the longest time without data. It is called only if the verdict turns on it.
    """

    def __init__(
        self, model: Model, start: float, horizon: float, blind: Callable[[], float] = float
    ) -> None:
        self._model, self._start, self._horizon, self._find_blind = model, start, horizon, blind

    @cached_property
    def _spectrum(self) -> tuple[Modes, bool]:
        if self._model.step is not None:
            return Modes(np.empty(0, complex), np.empty(0), np.empty(0)), True
        return modes_near_prior(self._model, self._start, self._horizon)

    @cached_property
    def _blind(self) -> float:
        return self._find_blind()

    @property
    def slow(self) -> float:
        """The rate that any integrator must resolve: of the slowest mode, or of an oscillation."""
        rates, _, sizes = self._spectrum[0]
        oscillation = np.abs(rates[np.abs(rates.imag) > np.abs(rates.real)]).max(initial=0.0)
        return float(max(oscillation, sizes.min(initial=self.fastest)))

    @property
    def rates(self) -> Any:
        """The complex rates of the modes that were found."""
        return self._spectrum[0].rates

    @cached_property
    def fastest(self) -> float:
        """A bound on the rates of A, or the largest that a drift function has near the prior."""
        if self._model.A is not None:
            return perron_bound(self._model.A)
        return float(np.abs(self.rates).max(initial=0.0))

    def flaw(self, name: str, longest: float, shortest: float) -> Flaw | None:
        """The worst flaw of a plan whose first and last levels take these steps."""
        if name == "euler" and self._contracts(longest):
            return None
        found = self._flaw(name, longest, shortest, self._horizon)
        return found and self._flaw(name, longest, shortest, self._blind)

    def choose(self, longest: float, shortest: float, euler: bool = True) -> str:
        """Euler if that is allowed and sound. Otherwise the first whose flaw is least."""

        def harm(name: str) -> int:
            found = self.flaw(name, longest, shortest)
            return 0 if found is None else 2 if found.grows else int(name != "euler")

        return "euler" if euler and harm("euler") == 0 else min(list(INTEGRATORS)[1:], key=harm)

    def halvings(self, name: str, longest: float, shortest: float) -> int:
        """How often these steps must be halved to have no flaw."""
        flawless = (k for k in range(64) if not self.flaw(name, longest / 2**k, shortest / 2**k))
        return next(flawless, 64)

    def runaway(self, name: str, dt: float) -> Flaw | None:
        """A mode that the step overshoots by so much that no data can hold it."""
        if name == "euler" and self._contracts(dt):
            return None
        return _overshoot(name, dt, self.rates, 1.0)

    def runaway_at(self, name: str, dt: float, x: Floats, t: float) -> Flaw | None:
        """The same for a drift function, at a state that the run has reached."""
        return _overshoot(name, dt, modes_at(self._model, x, t, steps=12).rates, 1.1)

    def _contracts(self, dt: float) -> bool:
        """A quick proof for Euler: each row of A is ruled by its diagonal, which is resolved."""
        return dt * self._ruling_rate <= 1

    @cached_property
    def _ruling_rate(self) -> float:
        A = self._model.A
        if not isinstance(A, csr_array):
            return math.inf
        rate = 0.0
        for top in range(0, A.shape[0], _ROWS):
            damping = -(rows := A[top : top + _ROWS]).diagonal(top)
            if not (abs(rows).sum(axis=1) <= 2 * damping * (1 + 1e-12)).all():
                return math.inf
            rate = max(rate, 2 * float(damping.max()))
        return rate

    def _flaw(self, name: str, longest: float, shortest: float, blind: float) -> Flaw | None:
        (rates, forgetting, _), linear = self._spectrum
        # Where a nonlinear drift grows errors anyway, the filter must cope with that much.
        allowed = np.maximum(rates.real, 0) if linear else 2 * rates.real.max(initial=0.0)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            memory = np.clip(1 / forgetting, min(blind, self._horizon), self._horizon)
            lifetime = np.minimum(memory, 1 / np.abs(rates.real))
            held = np.where(rates.real > 0, lifetime, memory)
            for dt, limit in (longest, _FIRST_GROWTH), (shortest, _LAST_GROWTH[linear]):
                excess = _log_gain(name, rates * dt) / dt - allowed
                unresolved = (np.abs(rates) * dt > 1) & (excess * dt > 1e-6)
                if (wrong := unresolved | (excess * held > limit)).any():
                    return Flaw(dt, rates[wrong][excess[wrong].argmax()], True)
            gain = _log_gain(name, rates * shortest)
            error = np.abs(gain / shortest - rates.real) * lifetime
        if not linear:
            error = np.minimum(error, np.abs(gain / shortest - rates.real) / max(allowed, 1e-300))
        wrong = (np.abs(rates.imag) > np.abs(rates.real)) & (error > _DISTORTION)
        wrong |= (rates.real * shortest < -1.7) & (gain > math.log(0.4))
        return Flaw(shortest, rates[wrong][error[wrong].argmax()], False) if wrong.any() else None


def log_gain(name: str, flaw: Flaw) -> float:
    """The logarithm of what each step multiplies the flaw's mode by."""
    return float(_log_gain(name, np.array(flaw.rate * flaw.dt)))


def _log_gain(name: str, z: Any) -> Any:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(np.abs(INTEGRATORS[name].amplification(z)))


def _overshoot(name: str, dt: float, rates: Any, factor: float) -> Flaw | None:
    gain = np.where(rates.real * dt < -1, _log_gain(name, rates * dt), 0.0)
    if gain.max(initial=0.0) <= math.log(factor) + 1e-6:
        return None
    return Flaw(dt, rates[gain.argmax()], True)
