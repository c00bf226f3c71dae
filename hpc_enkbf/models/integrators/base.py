"""What an integrator provides."""

from abc import ABC, abstractmethod
from typing import Any

from hpc_enkbf.core import Floats
from hpc_enkbf.models.functions import require_defined
from hpc_enkbf.models.model import Model


class Integrator(ABC):
    """Solves dx/dt = f(x, t) over one step, for a (d, n) batch on this rank alone."""

    evaluations = 1.0
    """Its projected cost, in evaluations of the drift."""
    takes_noise = False
    """Whether the step's noise goes through `advance` with the state, or is added afterwards."""

    def __init__(self, model: Model) -> None:
        self.model = model

    @abstractmethod
    def advance(self, x: Floats, t: float, dt: float) -> Floats:
        """The states at t + dt. It leaves `x` as it is, and may raise `StepFailure`."""

    @staticmethod
    @abstractmethod
    def amplification(z: Any) -> Any:
        """What a step multiplies a solution of dx/dt = λ x by, with z = λ dt."""

    def slope(self, x: Floats, t: float) -> Floats:
        """f(x, t), which must be defined there."""
        values = self.model.tendency(x, t)
        return values if self.model.A is not None else require_defined("drift", values, x, t)
