"""What the filter asks of a rank's piece of the model, and the answers if that is all of it."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from hpc_enkbf.arrays import Floats, Ints
from hpc_enkbf.compiled.draw import Draw
from hpc_enkbf.model.functions import require_defined
from hpc_enkbf.model.integrators import Integrator, integrator_for
from hpc_enkbf.model.state_space import Model
from hpc_enkbf.noise import normals
from hpc_enkbf.parallel import Comm
from hpc_enkbf.parallel.comm import Arrival

ALL = slice(None)


class Share(NamedTuple):
    """The states, or the sensors, that a rank holds."""

    numbers: Any = ALL  # in the whole model
    owned: Any = ALL  # which of those it answers for; the others are copies, its halo

    def listed(self, count: int) -> Ints:
        """The numbers, if there are `count` here."""
        return np.arange(count) if isinstance(self.numbers, slice) else self.numbers

    def drawn(self, count: int) -> int | Ints:
        """The same, as `normals` takes them."""
        return count if isinstance(self.numbers, slice) else self.numbers


class Piece:
    """`model` is the part of `whole` that this rank steps. Its `team` holds the other parts.

    Arrays have a row for each of `states`, the owned ones first, or for each of `sensors`. Between
    steps, the halo of an ensemble is up to date. Every method is collective over the team.
    """

    def __init__(self, model: Model) -> None:
        self.whole = self.model = model
        self.team, self.states, self.sensors = Comm(), Share(), Share()
        self.own = model.dim
        """How many states it owns."""
        self.isolated = True
        """Whether it neither has a halo nor is part of one."""
        self.sources: Ints | None = None
        """The columns that a sparse factor of R1 keeps here, unless those are all."""

    @property
    def row_doubles(self) -> float:
        """What to count a row of states and sensors as, when sizing a cache. Alike on the team.

        Small pieces get a part of each cache, so that all together take little more than one.
        """
        return (self.whole.dim + self.whole.obs_dim) * min(1.0, 8 / self.team.size)

    def without_sensors(self) -> Self:
        """The same piece, for the times at which nothing is observed. Not collective."""
        blind = copy.copy(self)
        blind.whole = self.whole.without_sensors()
        blind.model = blind.whole if self.model is self.whole else self.model.without_sensors()
        blind.sensors = Share()
        return blind

    def integrator(self, name: str) -> Integrator:
        """One that moves the owned rows. Making it is not collective."""
        return integrator_for(self.whole, name)

    def send(self, *arrays: Floats) -> Arrival | None:
        """Start bringing the halo of these arrays of states up to date, if there is one."""
        return None

    def send_sensors(self, *arrays: Floats) -> Arrival | None:
        """Likewise for sensors."""
        return None

    def fill(self, *arrays: Floats) -> None:
        """`send`, and wait."""
        if arrive := self.send(*arrays):
            arrive()

    def fill_sensors(self, *arrays: Floats) -> None:
        """`send_sensors`, and wait."""
        if arrive := self.send_sensors(*arrays):
            arrive()

    def read(self, function: Callable[[Floats], Floats], x: Floats) -> Floats:
        """The rows here of a function from whole states to all sensors."""
        return function(x)

    def predict(self, x: Floats, t: float) -> Floats:
        """What the sensors here would read without noise. May raise `StepFailure`."""
        if self.whole.observe is None:
            return self.model.C @ x
        return self.read(lambda z: require_defined("observe", self.whole.predict(z), z, t), x)

    def whole_particles(self, x: Floats) -> Floats:
        """Some of the columns of `x`, with all of their rows. The team has each once."""
        return x

    def collect(self, values: Floats, everywhere: bool = True) -> Floats:
        """The whole of a vector of states. Unless `everywhere`, only the first rank gets it."""
        return values

    def noise(self, F: Any, draw: Draw, count: int, scale: float) -> Floats:
        """The owned rows of F times normals, for a factor of R1. A sparse one is `model`'s."""
        return F @ normals(draw, F.shape[1], count, scale)
