"""The classical Runge–Kutta step."""

from typing import Any

from hpc_enkbf.core import Floats
from hpc_enkbf.models.integrators.base import Integrator


class RungeKutta(Integrator):
    """Fourth order. It does not grow an oscillation while the step covers under 2.8 radians."""

    evaluations = 4.0

    def advance(self, x: Floats, t: float, dt: float) -> Floats:
        k = self.slope(x, t)
        new = x + dt / 6 * k
        for reach, weight in (dt / 2, dt / 3), (dt / 2, dt / 3), (dt, dt / 6):
            k = self.slope(x + reach * k, t + reach)
            new += weight * k
        return new

    @staticmethod
    def amplification(z: Any) -> Any:
        return 1 + z * (1 + z / 2 * (1 + z / 3 * (1 + z / 4)))
