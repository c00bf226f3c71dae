"""The exact filter in the model's own coordinates: independent blocks, or one dense block."""

from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from hpc_enkbf.core import Floats, InputError
from hpc_enkbf.linalg import BlockLayout, linked_states, perron_bound
from hpc_enkbf.methods.exact.riccati import Given, Riccati, Scheme
from hpc_enkbf.models import Model

DENSE_LIMIT = 2000
BLOCK_ENTRIES_LIMIT = 20_000_000


class BlockFilter:
    """One Riccati equation for each block of a partition of the state."""

    def __init__(self, model: Model, layout: BlockLayout) -> None:
        A, C, R1_sqrt, P0_sqrt = _matrices(model)
        self._H = model.whitener @ C
        self._layout = layout
        self._S = layout.stacks(self._H.T @ self._H)
        self._H_transposed = self._H.T
        rate = perron_bound(A)
        matrices = map(layout.stacks, (A, R1_sqrt @ R1_sqrt.T, P0_sqrt @ P0_sqrt.T))
        self.stacks = [
            Riccati(drift, R1, model.m0[index][..., None], P0, rate)
            for index, drift, R1, P0 in zip(layout.members, *matrices, strict=True)
        ]
        self._dim = model.dim
        self.is_one_block = layout.count == 1

    @classmethod
    def dense(cls, model: Model) -> Self:
        """Treat the whole state as one block."""
        if model.dim > DENSE_LIMIT:
            raise InputError(f"the model has {model.dim} states, expected at most {DENSE_LIMIT}")
        return cls(model, BlockLayout(np.zeros(model.dim, dtype=np.int64)))

    @classmethod
    def detect(cls, model: Model, largest: int = DENSE_LIMIT) -> Self:
        """Split the state into independent blocks, none of more than `largest` states."""
        A, C, *factors = _matrices(model)
        layout = BlockLayout(linked_states(A, C, model.R2_blocks, *factors))
        if layout.largest > largest:
            raise InputError(
                f"A, C, R1, R2 and P0 together couple {layout.largest} states, expected "
                f"independent blocks of at most {largest}"
            )
        if layout.entries > BLOCK_ENTRIES_LIMIT:
            raise InputError(
                f"the blocks' covariances have {layout.entries} entries, expected at most "
                f"{BLOCK_ENTRIES_LIMIT}"
            )
        return cls(model, layout)

    def advance(
        self, scheme: Scheme, y: Floats, weighting: csr_array | None, b: Floats | None, dt: float
    ) -> float:
        """Assimilate one step's data, and return their log-likelihood."""
        S = self._S
        if weighting is not None:
            H = weighting @ self._H
            S = self._layout.stacks(H.T @ H)
            y = weighting.T @ y
        c = self._H_transposed @ y / dt
        return sum(
            scheme(stack, Given(dt, own, c[index, None], b if b is None else b[index, None]))
            for stack, own, index in zip(self.stacks, S, self._layout.members, strict=True)
        )

    def analyse(self, H: Any, y: Floats) -> float:
        """See `Riccati.analyse`. H must not join two blocks."""
        H = _explicit("C", H)
        parts = zip(self.stacks, self._layout.stacks(H.T @ H), self._layout.members, strict=True)
        return sum(stack.analyse(S, (H.T @ y)[index, None]) for stack, S, index in parts)

    def blind(self) -> None:
        """Let the steps that follow observe nothing."""
        self._S = [0 * S for S in self._S]

    def variances_of(self, rows: Floats, slot: int | None = None) -> Floats:
        """Of these combinations of the states."""
        pairs = zip(self.stacks, self._layout.members, strict=True)
        parts = ((rows[:, at].swapaxes(0, 1), stack.at(slot).P) for stack, at in pairs)
        return np.sum([np.sum(part @ P * part, axis=(0, 2)) for part, P in parts], axis=0)

    def moments(self, slot: int | None = None) -> tuple[Floats, Floats]:
        """The mean and variance now, or in a slot of the past."""
        mean, variance = np.empty((2, self._dim))
        for stack, index in zip(self.stacks, self._layout.members, strict=True):
            mean[index] = stack.at(slot).m[..., 0]
            variance[index] = stack.variance(slot)
        return mean, variance


def _matrices(model: Model) -> list[Any]:
    """Return A, C and the factors of R1 and P0, as dense or sparse arrays."""
    named = {"A": model.A, "C": model.C, "R1": model.R1_sqrt, "P0": model.P0_sqrt}
    return [_explicit(name, matrix) for name, matrix in named.items()]


def _explicit(name: str, matrix: Any) -> Any:
    if not isinstance(matrix, LinearOperator):
        return matrix
    if matrix.shape[1] > DENSE_LIMIT:
        raise InputError(
            f"{name} is a LinearOperator with {matrix.shape[1]} columns, expected a sparse "
            f"matrix or at most {DENSE_LIMIT} columns"
        )
    return matrix @ np.eye(matrix.shape[1])
