"""The explicit Euler step."""

from typing import Any

from hpc_enkbf.core import Floats
from hpc_enkbf.models.integrators.base import Integrator


class Euler(Integrator):
    """First order. The filter takes this step together with the correction, in its kernels."""

    def advance(self, x: Floats, t: float, dt: float) -> Floats:
        return x + dt * self.slope(x, t)

    @staticmethod
    def amplification(z: Any) -> Any:
        return 1 + z
