"""What a model adds to an analysis: its own sensors, and what it knows of its states."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.core import Flags, Floats, Ints
from hpc_enkbf.kernels.tables import Batch
from hpc_enkbf.linalg import linked_states
from hpc_enkbf.methods.bucy.inflation import Inflation
from hpc_enkbf.methods.bucy.sensors import Sensors
from hpc_enkbf.methods.ensemble import Ensemble
from hpc_enkbf.methods.settings import FilterSettings
from hpc_enkbf.methods.snapshot.operator import ObservationOperator
from hpc_enkbf.methods.snapshot.step import AnalysisStep
from hpc_enkbf.models import Submodel
from hpc_enkbf.observations import Readings
from hpc_enkbf.parallel import Comm


class ModelAnalysisStep(AnalysisStep):
    """A sensor function that fails on a rank leaves its cause for `take_failure`."""

    subdomain: Submodel

    def __init__(self, subdomain: Submodel, settings: FilterSettings) -> None:
        super().__init__(subdomain, settings)
        self._sensors: dict[tuple[int, Comm], Sensors] = {}

    def take_failure(self) -> str:
        """Why an analysis failed on this rank, if one did since the last call."""
        failures = [sensors.failure for sensors in self._sensors.values() if sensors.failure]
        self._sensors.clear()
        return next(iter(failures), "")

    def local(self, readings: Readings) -> Readings:
        if not readings.fixed:
            return super().local(readings)
        return readings.part(self.subdomain.sensors, self.subdomain.model.C)

    def operator(self, ensemble: Ensemble, local: Readings, t: float) -> ObservationOperator:
        if not local.fixed:  # The C of other readings fetches its own halo.
            return super().operator(ensemble, local, t)
        if (key := (ensemble.size, ensemble.comm)) not in self._sensors:
            self._sensors[key] = Sensors(self.subdomain, ensemble.members)

        def read(state: Batch) -> Batch:
            self.subdomain.fill(*state)
            return self._sensors[key].raw([state], t)[0]

        return ObservationOperator(local, ensemble.members, read)

    def _sizes(self, states: Ints) -> Floats | float:
        """On a file's grid, points read one field in one unit, as they do with no model."""
        model = self.subdomain.whole
        if model.space and model.space.gridded and not (model.grid or self._readings.fixed):
            return 1.0
        return model.scales[states]

    def _reached(self, local: Readings) -> Flags:
        """Those within reach that the model links to a state which is being read."""
        near, readings, groups = super()._reached(local), self._readings, self._groups
        if not self._settings.pause:
            return near & (self._linked_to_sensors if local.fixed else True)
        if groups is None or not isinstance(readings.C, csr_array | np.ndarray):
            return near
        rows, states = readings.C.nonzero()
        read = self.subdomain.comm.allgather(np.unique(groups[states[readings.present[rows]]]))
        return near & np.isin(groups[self.subdomain.states.numbers], np.concatenate(read))

    @cached_property
    def _groups(self) -> Ints | None:
        """A label for each state of the whole, unless all may be linked."""
        model = self.subdomain.whole
        parts: tuple[Any, ...] = model.A, model.R1_sqrt, model.P0_sqrt
        if not all(isinstance(part, csr_array | np.ndarray) for part in parts):
            return None
        labels = linked_states(parts[0], csr_array((0, model.dim)), np.empty(0, int), *parts[1:])
        return labels if np.ptp(labels) else None

    @cached_property
    def _linked_to_sensors(self) -> Flags:
        return Inflation(self.subdomain, self._settings).reached
