"""Carry states between the levels of a hierarchy."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from hpc_enkbf.core import Flags, Floats, InputError
from hpc_enkbf.linalg.operators import as_operator, checked_matrix, diagonal
from hpc_enkbf.linalg.product import product
from hpc_enkbf.space.space import Space

_SWEEPS = 2


class Carrier:
    """One direction: a matrix, a function of a batch, or None for states that stay as they are."""

    def __init__(self, name: str, given: Any, rows: int, columns: int) -> None:
        self.name, self.shape, self.matrix, self._function = name, (rows, columns), None, None
        if callable(given) and not isinstance(given, LinearOperator):
            self._function = given
        elif given is not None:
            matrix = checked_matrix(name, given)
            if (matrix.shape * 2)[:2] != self.shape and (matrix.shape or rows != columns):
                turn = " It looks transposed." * (matrix.shape == (columns, rows))
                raise InputError(
                    f"{name} has shape {matrix.shape}; expected {self.shape}, as it takes "
                    f"{columns} states to {rows}.{turn}"
                )
            self.matrix = as_operator(matrix, rows)
        self.given, self.idle = given, given is None

    def __call__(self, x: Floats) -> Floats:
        """Of a batch, or of one state."""
        if self._function is None:
            return x if self.matrix is None else product(self.matrix, x)
        batch = np.array(x.reshape(len(x), -1))
        found = np.asarray(self._function(batch))
        if found.shape != (self.shape[0], batch.shape[1]) or found.dtype.kind not in "iuf":
            raise InputError(
                f"{self.name} returned {found.dtype} values of shape {found.shape} for a batch of "
                f"shape {batch.shape}; expected real numbers of shape "
                f"({self.shape[0]}, {batch.shape[1]})."
            )
        return np.array(found, np.float64).reshape(-1, *x.shape[1:])

    def change(self, x: Floats, about: Floats) -> Floats:
        """Of departures from the state `about`. A function need not be linear."""
        if self._function is None:
            return self(x)
        return (self((x.T + about).T).T - self(about)).T

    @cached_property
    def reached(self) -> Flags:
        """Which of the states that it gives depend on any that it takes."""
        if isinstance(self.matrix, csr_array | np.ndarray):
            return abs(self.matrix).sum(axis=1) > 0
        return np.ones(self.shape[0], bool)


class Transfer:
    """Between level `number` and the next. What is not given comes from their spaces."""

    def __init__(
        self,
        number: int,
        sizes: Sequence[int],
        spaces: Sequence[Space | None],
        given: Sequence[Any],
    ) -> None:
        from hpc_enkbf.space.overlap import alike, carried  # Its libraries are slow to load.

        (coarse, fine), (up, down) = spaces, given
        missing = " and ".join(n for n, one in (("prolong", up), ("restrict", down)) if one is None)
        if missing and coarse and fine and not alike(coarse, fine):
            try:
                up = carried(coarse, fine) if up is None else up
                down = carried(fine, coarse) if down is None else down
            except InputError as error:
                raise InputError(
                    f"Levels {number} and {number + 1} have no transfers, because {error}, or give "
                    f"{missing}."
                ) from error
        elif missing and sizes[0] != sizes[1]:
            raise InputError(
                f"Levels {number} and {number + 1} have {sizes[0]} and {sizes[1]} states, and not "
                f"both have positions. Give each a space, or give {missing}."
            )
        self.prolong = Carrier(f"prolong[{number}]", up, sizes[1], sizes[0])
        self.restrict = Carrier(f"restrict[{number}]", down, sizes[0], sizes[1])

    def detail(self, x: Floats, fine: Floats, coarse: Floats) -> Floats:
        """What the coarser level cannot hold of these departures, given the two levels' means."""
        if not isinstance(self.prolong.matrix, csr_array):
            return x - self.prolong.change(self.restrict.change(x, fine), coarse)
        for _ in range(_SWEEPS):  # These lead to the residual of a least-squares fit.
            x = x - self.prolong(self._average @ x)
        return x

    @cached_property
    def _average(self) -> csr_array:
        P: Any = self.prolong.matrix
        weights = abs(P).T @ abs(P).sum(axis=1)
        inverse = np.divide(1, weights, out=np.zeros_like(weights), where=weights > 0)
        return csr_array(diagonal(inverse) @ P.T)


class Transfers(list[Transfer]):
    """Those of all levels, the coarsest first. `means` has a state for each level."""

    def lifted(self, level: int, x: Floats, means: Sequence[Floats]) -> Floats:
        """Departures from the mean of `level`, on the finest."""
        for k in range(level, len(self)):
            x = self[k].prolong.change(x, means[k])
        return x

    def lowered(self, level: int, to: int, x: Floats, means: Sequence[Floats]) -> Floats:
        """Departures from the mean of `level`, on a coarser one."""
        for k in range(level, to, -1):
            x = self[k - 1].restrict.change(x, means[k])
        return x

    def centres(self, finest: Floats, own: Sequence[Floats]) -> list[Floats]:
        """A state of the finest level on all. Beyond its reach, a level keeps its `own`."""
        found = [finest]
        for k in reversed(range(len(self))):
            restrict = self[k].restrict
            found.insert(0, np.where(restrict.reached, restrict(found[0]), own[k]))
        return found

    def readers(self, C: Any) -> list[Any]:
        """For each level, the matrix that reads its states as C does the finest's, if any."""
        found = [C if isinstance(C, csr_array | np.ndarray) else None]
        for transfer in reversed(self):
            P: Any = transfer.prolong
            last = found[0]
            plain = last is not None and isinstance(P.matrix, csr_array | np.ndarray)
            found.insert(0, last if P.idle else last @ P.matrix if plain else None)
        return found
