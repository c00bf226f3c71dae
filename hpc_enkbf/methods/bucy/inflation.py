"""Inflation rates that pause where the data do.

Inflation offsets the shrinking that observations cause. Without them it would grow the spread
exponentially, so each state's rate is scaled by the presence of the sensors that hold it in check,
and is zero where none does.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.core import Flags, Floats
from hpc_enkbf.linalg import linked_states
from hpc_enkbf.methods.settings import FilterSettings
from hpc_enkbf.models import Submodel


def _over_rows(reduce: np.ufunc, pattern: csr_array, presence: Floats, out: Floats) -> None:
    """Where row i of `pattern` names any sensor, set out[:, i] to the reduced presence of those."""
    rows = np.flatnonzero(np.diff(pattern.indptr))
    if len(rows):
        for step, seen in enumerate(presence):
            out[step, rows] = reduce.reduceat(seen[pattern.indices], pattern.indptr[rows])


class Inflation:
    """The inflation rate of each state.

    A state that sensors read directly follows the most present of them. Any other follows the
    least present sensor within the taper's reach, or of all sensors if there is no taper.
    """

    def __init__(self, subdomain: Submodel, settings: FilterSettings) -> None:
        self._subdomain, self._model, self._settings = subdomain, subdomain.model, settings

    @cached_property
    def _full(self) -> Floats:
        if not self._settings.inflation:
            return np.empty((1, 0))
        return float(self._settings.inflation) * self.reached[None].astype(np.float64)

    @cached_property
    def reached(self) -> Flags:
        """States within the taper of a sensor, that anything in the model links to one."""
        model, reached = self._subdomain.whole, np.ones(self._model.dim, bool)
        if self._settings.taper is not None:
            reached &= np.diff(self._near.indptr) > 0
        parts = model.A, model.C, model.R1_sqrt, model.P0_sqrt
        if all(isinstance(part, csr_array | np.ndarray) for part in parts):
            labels = linked_states(model.A, model.C, model.R2_blocks, *parts[2:])
            reached &= np.isin(labels[self._subdomain.states.numbers], labels[model.C.nonzero()[1]])
        return reached

    @cached_property
    def _direct(self) -> csr_array:
        C, shape = self._model.C, (self._model.dim, self._model.obs_dim)
        return csr_array((C != 0).T) if isinstance(C, csr_array | np.ndarray) else csr_array(shape)

    @cached_property
    def _near(self) -> csr_array:
        taper = self._settings.taper
        if taper is None or not self._model.obs_dim:
            return csr_array(self._direct.shape)
        model = self._model
        return taper.between(model.state_coords, model.obs_coords, self._subdomain.whole)

    def rates(self, presence: Floats | None) -> Floats:
        """A row of rates per step, or one row for all. No columns if there is no inflation."""
        if presence is None or not self._full.size:
            return self._full
        weight = np.repeat(presence.min(axis=1, keepdims=True), self._model.dim, axis=1)
        _over_rows(np.minimum, self._near, presence, weight)
        _over_rows(np.maximum, self._direct, presence, weight)
        return self._full * weight
