"""From particles to what the sensors would read, whitened."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.arrays import Floats
from hpc_enkbf.compiled.tables import Batch
from hpc_enkbf.filter.prepared import PreparedFilter


def plain(array: Any) -> Floats:
    """The one kind of array that the kernels take."""
    return np.require(array, np.float64, ["C", "W", "A", "E"])


def apply(operator: Any, batch: Batch) -> Batch:
    """A linear map of particles and of their mean."""
    return Batch(plain(operator @ batch.values), plain(operator @ batch.mean))


class Sensors:
    """Linear sensors. A sparse H is left to the kernels wherever they can apply it."""

    def __init__(self, prepared: PreparedFilter) -> None:
        self._H, self._diagonal = prepared.model.H, prepared.H_diagonal

    def for_sweep(self, batches: list[Batch], mixing: csr_array | None) -> list[Batch]:
        """The step's H times each batch, or nothing if a sweep can compute that."""
        if mixing is None and isinstance(self._H, csr_array):
            return []
        observed = [apply(self._H, batch) for batch in batches]
        return observed if mixing is None else [apply(mixing, batch) for batch in observed]

    def for_analysis(self, parts: list[Batch], scale: Floats) -> tuple[list[Batch], Floats]:
        """H times each part, up to a factor on each row. A diagonal H goes into that factor."""
        if self._diagonal is not None:
            return parts, scale * self._diagonal
        return [apply(self._H, part) for part in parts], scale
