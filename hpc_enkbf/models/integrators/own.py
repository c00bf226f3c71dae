"""The user's own step."""

from typing import Any

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.models.functions import require_defined
from hpc_enkbf.models.integrators.base import Integrator


class OwnStep(Integrator):
    """`step(x, t, dt)`, which is taken to be exact."""

    def advance(self, x: Floats, t: float, dt: float) -> Floats:
        return require_defined("step", self.model.stepped(x, t, dt), x, t)

    @staticmethod
    def amplification(z: Any) -> Any:
        return np.exp(z)
