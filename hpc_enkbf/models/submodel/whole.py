"""What the filter asks of a rank's part of the model, and the answers if that is all of it."""

import copy
from collections.abc import Callable
from typing import Any, Self

from hpc_enkbf.core import Floats, Ints
from hpc_enkbf.kernels.draw import Draw
from hpc_enkbf.models.functions import require_defined
from hpc_enkbf.models.integrators import Integrator, integrator_for
from hpc_enkbf.models.model import Model
from hpc_enkbf.noise import normals
from hpc_enkbf.space import Bounds, IndexSet, Subdomain


class Submodel(Subdomain):
    """`model` is the part of `whole` that this rank steps, with the `sensors` that act on it."""

    def __init__(self, model: Model) -> None:
        Subdomain.__init__(self, model.dim, model.space)
        self.whole = self.model = model
        self.sensors = IndexSet()
        self.isolated = True
        """Whether it neither has a halo nor is part of one."""
        self.sources: Ints | None = None
        """The columns that a sparse factor of R1 keeps here, unless those are all."""

    @property
    def row_doubles(self) -> float:
        """What to count a row of states and sensors as, when sizing a cache. Alike on the team.

        Small subdomains get a part of each cache, so that together they take little more than one.
        """
        return (self.whole.dim + self.whole.obs_dim) * min(1.0, 8 / self.comm.size)

    @property
    def bounds(self) -> Bounds | None:  # type: ignore[override]
        return self.model.bounds

    def without_sensors(self) -> Self:
        """The same subdomain, for the times at which nothing is observed. Not collective."""
        blind = copy.copy(self)
        blind.whole = self.whole.without_sensors()
        blind.model = blind.whole if self.model is self.whole else self.model.without_sensors()
        blind.sensors = IndexSet()
        return blind

    def integrator(self, name: str) -> Integrator:
        """One that moves the owned rows. Making it is not collective."""
        return integrator_for(self.whole, name)

    def fill_sensors(self, *arrays: Floats) -> None:
        """Bring the copies in these arrays of sensors up to date."""

    def read(self, function: Callable[[Floats], Floats], x: Floats) -> Floats:
        """The rows here of a function from whole states to all sensors."""
        return function(x)

    def predict(self, x: Floats, t: float) -> Floats:
        """What the sensors here would read without noise. May raise `StepFailure`."""
        if self.whole.observe is None:
            return self.model.C @ x
        return self.read(lambda z: require_defined("observe", self.whole.predict(z), z, t), x)

    def noise(self, F: Any, draw: Draw, count: int, scale: float) -> Floats:
        """The owned rows of F times normals, for a factor of R1. A sparse one is `model`'s."""
        return F @ normals(draw, F.shape[1], count, scale)
