"""Compare each snapshot with one ensemble's forecast, field by field."""

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.core import Floats, Ints
from hpc_enkbf.diagnostics.offsets import OffsetWatch, sums_by_field
from hpc_enkbf.models import Model
from hpc_enkbf.observations import Readings
from hpc_enkbf.observations.instants import Snapshot
from hpc_enkbf.parallel import Comm

_SAMPLE = 4096
"""About this many of a snapshot's readings are enough."""


class FieldWatch(OffsetWatch):
    """Knows which of a model's fields each reading is of."""

    def __init__(self, model: Model) -> None:
        fields = np.empty(0, str) if model.state_fields is None else model.state_fields
        changes = fields[1:][fields[1:] != fields[:-1]]
        super().__init__(["", *np.union1d(fields[:1], changes).tolist()])
        self._of_states = fields
        self._of_sensors: Ints | None = None

    def compare(
        self,
        snapshot: Snapshot,
        given: Readings,
        local: Readings,
        expected: Floats,
        gated: bool,
        comm: Comm,
    ) -> None:
        """`expected` is for the `local` part of the readings. Collective over the subdomains."""
        owned = np.arange(len(local.values))[local.share.owned]
        numbers = local.share.listed(len(local.values))[owned]
        chosen = given.present[numbers]
        if given.count > _SAMPLE:  # Multiples of the golden ratio fall in with no pattern.
            chosen &= numbers * 0.6180339887498949 % 1 < _SAMPLE / given.count
        numbers, (mean, variance) = numbers[chosen], expected[:, owned[chosen]]
        fields = self.fields_of(snapshot, given, numbers)
        with np.errstate(all="ignore"):
            variance = variance + given.scale[numbers] ** -2.0
            sums = sums_by_field(fields, len(self.names), given.values[numbers], mean, variance)
            comm.sum(sums)
            self.see(sums, gated)

    def fields_of(self, snapshot: Snapshot, given: Readings, numbers: Ints) -> Ints:
        """Which of the `names` each of these readings has."""
        if len(self.names) <= 2:
            return np.full(len(numbers), len(self.names) - 1)
        if snapshot.fields is not None and given.rows is not None:
            return self._numbered(snapshot.fields[given.rows[numbers]])
        if not isinstance(given.C, csr_array | np.ndarray):
            return np.zeros(len(numbers), np.int64)
        if not given.fixed:
            return self._read_by(csr_array(given.C[numbers]))
        if self._of_sensors is None:
            self._of_sensors = self._read_by(csr_array(given.C))
        return self._of_sensors[numbers]

    def _read_by(self, C: csr_array) -> Ints:
        """The field of each row, or 0 if it reads several."""
        rows, states = C.nonzero()
        own, found = self._numbered(self._of_states[states]), np.zeros(C.shape[0], int)
        found[rows] = own
        found[rows[found[rows] != own]] = 0
        return found

    def _numbered(self, fields: np.ndarray) -> Ints:
        known = np.array(self.names)
        at = np.searchsorted(known, fields).clip(max=len(known) - 1)
        return np.where(known[at] == fields, at, 0)
