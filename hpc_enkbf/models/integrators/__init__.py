"""Ways to carry a batch of states through one step of the model's dynamics."""

from pkgutil import resolve_name

from hpc_enkbf.models.integrators.base import Integrator
from hpc_enkbf.models.integrators.euler import Euler as Euler
from hpc_enkbf.models.integrators.own import OwnStep
from hpc_enkbf.models.model import Model

_HOMES = {
    "euler": "euler.Euler",
    "rk4": "rk4.RungeKutta",
    "implicit": "implicit.Implicit",
}
INTEGRATORS: dict[str, type[Integrator]] = {
    name: resolve_name(f"{__name__}.{home}") for name, home in _HOMES.items()
}
"""By the name that settings and jobs use, in the order in which "auto" prefers them."""


def integrator_for(model: Model, name: str) -> Integrator:
    """The model's own step if it has one. Otherwise "auto", until it is settled, is Euler."""
    if model.step is not None:
        return OwnStep(model)
    return INTEGRATORS["euler" if name == "auto" else name](model)
