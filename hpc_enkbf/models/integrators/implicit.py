"""The implicit Euler step: y = x + dt f(y, t + dt)."""

from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.core import Cache, Floats, Ints, StepFailure
from hpc_enkbf.models.integrators.base import Integrator
from hpc_enkbf.models.integrators.resolvent import Resolvent
from hpc_enkbf.models.jacobian import Jacobians
from hpc_enkbf.models.model import Model

FACTOR_BYTES = 2**31
"""Factors are kept for as many step lengths as fit in this."""
_SOLVED, _ROUNDING = 1e-13, 1e-8
"""An iteration ends at the first relative change, or where it stalls below the second."""
_NEWTON_UNKNOWNS = 2**18


class Implicit(Integrator):
    """First order, and stable for every damped mode.

    A matrix is factored once for each step length. For a function, all particles first iterate
    with one Jacobian, kept from step to step. Those that it does not suit get Newton's method.
    """

    takes_noise = True

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._direct = isinstance(model.A, csr_array | np.ndarray)
        self.evaluations = 6.0 if self._direct else 30.0
        self._jacobians = Jacobians(model)
        self._factors = Cache[Resolvent](FACTOR_BYTES, lambda factor: factor.nbytes)

    @staticmethod
    def amplification(z: Any) -> Any:
        return 1 / (1 - z)

    def advance(self, x: Floats, t: float, dt: float) -> Floats:
        model, t = self.model, t + dt
        if self._direct:
            solve = self._factors.get(dt, partial(Resolvent, model.A, dt, model.scales))
            return solve(x if model.b is None else x + dt * model.b(t)[:, None])
        if not np.isfinite(self.slope(x, t)).all():
            return np.full(x.shape, np.nan)
        y, left = np.array(x), np.arange(x.shape[1])
        for fresh in False, True:
            if fresh:
                self._factors.drop(dt)
            solve = self._factors.get(dt, partial(self._linearize, x[:, left], t, dt))
            if not len(left := self._iterate(solve, x, y, left, t, dt)):
                return y
        parts = min(len(left), 1 + len(left) * len(x) // _NEWTON_UNKNOWNS)
        for part in np.array_split(left, parts):
            y[:, part] = self._newton(x[:, part], t, dt)
        return y

    def _linearize(self, x: Floats, t: float, dt: float) -> Resolvent:
        jacobian = self._jacobians(x.mean(axis=1, keepdims=True), t)
        return Resolvent(jacobian, dt, self.model.scales)

    def _residual(self, x: Floats, y: Floats, t: float, dt: float) -> Floats:
        return x + dt * self.model.tendency(y, t) - y

    def _size(self, change: Floats, y: Floats) -> Floats:
        """Each column's largest relative entry."""
        return np.max(np.abs(change) / (np.abs(y) + self.model.scales[:, None]), axis=0)

    def _iterate(
        self, solve: Resolvent, x: Floats, y: Floats, columns: Ints, t: float, dt: float
    ) -> Ints:
        """Solve for these columns of `y`. Returns those that converge too slowly."""
        start = guess = x[:, columns]
        last, slow = np.full(len(columns), np.inf), []
        while len(columns):
            change = solve(self._residual(start, guess, t, dt))
            guess, size = guess + change, self._size(change, start)
            going = (size > _SOLVED) & (size < 0.3 * last)
            if not going.all():
                y[:, columns] = guess
                slow.append(columns[~going & ~(size < _ROUNDING)])
                columns, start, guess = columns[going], start[:, going], guess[:, going]
            last = size[going]
        return np.concatenate(slow)

    def _newton(self, x: Floats, t: float, dt: float) -> Floats:
        """Each particle with its own Jacobian, halving a change until the next would be smaller."""
        y, last = np.array(x), np.inf
        for _ in range(100):
            blocks = Resolvent(self._jacobians(y, t), dt, np.tile(self.model.scales, x.shape[1]))

            def change_at(guess: Floats, solve: Resolvent = blocks) -> Floats:
                stacked = self._residual(x, guess, t, dt).T.reshape(-1, 1)
                return solve(stacked).reshape(-1, len(x)).T

            change = change_at(y)
            size = self._size(change, y)
            if size.max() < _SOLVED or _ROUNDING > size.max() > 0.3 * last:
                return y + change
            for _ in range(30):
                worse = ~(self._size(change_at(y + change), y) <= np.maximum(size, _ROUNDING))
                if not worse.any():
                    break
                change[:, worse] /= 2
            y, last = y + change, size.max()
        raise StepFailure(
            f"the implicit step of length {dt:g} that ends at time {t:.12g} has no solution that "
            "Newton's method can find. Take shorter steps, and check that the drift is continuous."
        )
