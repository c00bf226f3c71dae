"""From particles to what the sensors would read."""

from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.core import Floats, StepFailure
from hpc_enkbf.kernels.tables import Batch
from hpc_enkbf.linalg import diagonal_of
from hpc_enkbf.linalg.product import product
from hpc_enkbf.models import Submodel
from hpc_enkbf.noise import aligned
from hpc_enkbf.parallel import Members


def plain(array: Any) -> Floats:
    """The one kind of array that the kernels take."""
    return np.require(array, np.float64, ["C", "W", "A", "E"])


def apply(operator: Any, batch: Batch) -> Batch:
    """A linear map of particles and of their mean."""
    return Batch(plain(product(operator, batch.values)), plain(operator @ batch.mean))


class Sensors:
    """The model's sensors, on one rank's particles. Every method is collective.

    A rank on which that function fails keeps the cause in `failure`, and goes on with NaN.
    """

    def __init__(self, subdomain: Submodel, members: Members) -> None:
        self._subdomain, self._model, self._members = subdomain, subdomain.model, members
        self._diagonal = diagonal_of(subdomain.model.H)
        self.failure = ""

    def nonlinear(self, x: Floats, t: float) -> Batch:
        """`observe` of each particle, and its mean."""
        seen, count = aligned(self._model.obs_dim, x.shape[1]), self._members.count
        try:
            seen[:, :count] = self._subdomain.predict(x[:, :count], t)
        except StepFailure as failure:
            self.failure, seen[:, :count] = self.failure or str(failure), np.nan
        batch = Batch(seen, np.empty(len(seen)))
        self._members.average(batch)
        return batch

    def raw(self, batches: list[Batch], t: float) -> list[Batch]:
        """The readings of [x] or, for [x, n], also their part that is odd in the noise n."""
        if self._model.observe is None:
            return [apply(self._model.C, batch) for batch in batches]
        x, *noise = (batch.values for batch in batches)
        seen = self.nonlinear(x, t)
        mirrored = (self.nonlinear(x - 2 * n, t) for n in noise)
        return [seen, *(Batch((seen[0] - m[0]) / 2, (seen[1] - m[1]) / 2) for m in mirrored)]

    def for_sweep(self, batches: list[Batch], t: float, mixing: csr_array | None) -> list[Batch]:
        """The step's whitened readings of each batch, or nothing if a sweep can compute them."""
        model = self._model
        if mixing is None and isinstance(model.H, csr_array):
            return []
        if model.observe is None:
            observed = [apply(model.H, batch) for batch in batches]
        else:
            observed = list(map(partial(apply, model.whitener), self.raw(batches, t)))
        return observed if mixing is None else [apply(mixing, batch) for batch in observed]

    def for_gain(self, parts: list[Batch], scale: Floats) -> tuple[list[Batch], Floats]:
        """H times each part, up to a factor on each row. A diagonal H goes into that factor."""
        if self._diagonal is not None:
            return parts, scale * self._diagonal
        return [apply(self._model.H, part) for part in parts], scale
