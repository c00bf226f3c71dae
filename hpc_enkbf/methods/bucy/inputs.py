"""What drives a stretch of steps, in the form that a step takes."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.kernels.tables import Inputs
from hpc_enkbf.methods.bucy.forecaster import Forecaster
from hpc_enkbf.observations import StepData
from hpc_enkbf.schedule import Stretch


class StepInputs(NamedTuple):
    """The steps, the kernels' rows for each, and the mixing matrices of `StepData`."""

    start: float  # the time at offset 0
    stretch: Stretch
    rows: Inputs
    mixing: Mapping[int, csr_array]

    def time(self, k: int) -> float:
        """When step k of the stretch starts."""
        return self.start + (self.stretch.origin + (self.stretch.first + k) * self.stretch.dt)


def step_inputs(
    forecaster: Forecaster,
    start: float,
    stretch: Stretch,
    data: StepData,
    halves: StepData | None = None,
) -> StepInputs:
    """Prepare `data`. For the coarse ensemble of a pair, `halves` is the fine one's data.

    A sensor seen in one fine step only then takes its coarse noise from that step alone.
    """
    ones = np.ones((1, data.y.shape[1]))
    seen = ones if data.presence is None else np.sqrt(data.presence)
    first_share = forcing = np.empty((1, 0))
    if halves is not None and halves.presence is not None:
        first, both = halves.presence[::2], halves.presence[::2] + halves.presence[1::2]
        first_share = np.divide(first, both, out=np.full_like(both, 0.5), where=both > 0)
    if (b := forecaster.model.b) is not None and forecaster.sweeps_drift:
        steps = stretch.first + np.arange(stretch.count)
        forcing = b.at(start + (stretch.origin + steps * stretch.dt))
    scale, inflation = ones if data.mixing else seen, forecaster.inflation.rates(data.presence)
    rows = Inputs(data.y, scale, seen, first_share, inflation, forcing)
    return StepInputs(start, stretch, rows, data.mixing)
