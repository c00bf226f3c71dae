"""Ways to carry a batch of states through one step of the model's dynamics."""

from hpc_enkbf.model.integrators.base import Integrator
from hpc_enkbf.model.integrators.euler import Euler
from hpc_enkbf.model.integrators.implicit import Implicit
from hpc_enkbf.model.integrators.own import OwnStep
from hpc_enkbf.model.integrators.rk4 import RungeKutta
from hpc_enkbf.model.state_space import Model

INTEGRATORS: dict[str, type[Integrator]] = {
    "euler": Euler,
    "rk4": RungeKutta,
    "implicit": Implicit,
}
"""By the name that settings and jobs use, in the order in which "auto" prefers them."""


def integrator_for(model: Model, name: str) -> Integrator:
    """The model's own step if it has one. Otherwise "auto", until it is settled, is Euler."""
    if model.step is not None:
        return OwnStep(model)
    return INTEGRATORS["euler" if name == "auto" else name](model)
