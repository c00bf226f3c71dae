"""The states that one rank holds, if that is all of them."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from hpc_enkbf.core import Flags, Floats, Ints
from hpc_enkbf.linalg.product import product
from hpc_enkbf.parallel import Comm
from hpc_enkbf.space.bounds import Bounds
from hpc_enkbf.space.space import Space

ALL = slice(None)


class IndexSet(NamedTuple):
    """The states, or the sensors, that a rank holds."""

    numbers: Any = ALL  # in the whole model
    owned: Any = ALL  # which of those it answers for; the others are copies, its halo

    def listed(self, count: int) -> Ints:
        """The numbers, if there are `count` here."""
        return np.arange(count) if isinstance(self.numbers, slice) else self.numbers

    def drawn(self, count: int) -> int | Ints:
        """The same, as `normals` takes them."""
        return count if isinstance(self.numbers, slice) else self.numbers


class Subdomain:
    """Some of the `size` states of a `space`. The ranks of `comm` hold the others.

    Arrays have a row for each of `states`, the owned ones first. Between steps, the halo of an
    ensemble is up to date. Every method is collective over `comm`.
    """

    def __init__(self, size: int, space: Space | None) -> None:
        self.size, self.space, self.comm, self.states = size, space, Comm(), IndexSet()
        self.own = self.held = size
        """How many states it owns, and how many it holds with its halo."""

    @property
    def coords(self) -> Floats:
        """The positions of the states that it owns. Not collective."""
        assert self.space is not None
        return self.space.coords[self.states.numbers][: self.own]

    @cached_property
    def bounds(self) -> Bounds | None:
        """Those of the states that it holds. Not collective."""
        whole = self.space.bounds if self.space else None
        return whole and whole.part(self.states.numbers)

    def owns(self, coords: Floats) -> Flags:
        """Which of these readings it answers for. Not collective."""
        return np.ones(len(coords), bool)

    def flagged(self, states: Ints) -> Flags:
        """Which of the states here are owned, and among those that any rank names."""
        found = np.zeros(self.size, bool)
        found[states] = True
        return found

    def readers(self, coords: Floats, C: Any, also: Any = None) -> tuple[IndexSet, Any]:
        """Those of some readings that act here or at `also`, and their rows of the sparse C."""
        return IndexSet(), C

    def reader(self, C: Any) -> Callable[[Floats], Floats]:
        """From the states here to what these rows of a sparse C read. Each rank gives its own."""
        return partial(product, C)

    def copier(self, share: IndexSet, coords: Floats) -> Callable[[Floats], None]:
        """What fills the rows of those of a `share` of readings that other ranks own."""
        return lambda values: None

    def fill(self, *arrays: Floats) -> None:
        """Bring the halo of these arrays of states up to date, if there is one."""

    def whole_particles(self, x: Floats) -> Floats:
        """Some of the columns of `x`, with all of their rows. The team has each once."""
        return x

    def everywhere(self, x: Floats) -> Floats:
        """All rows and columns of `x`, on every rank."""
        return x

    def collect(self, values: Floats, everywhere: bool = True) -> Floats:
        """The whole of a vector of states. Unless `everywhere`, only the first rank gets it."""
        return values
