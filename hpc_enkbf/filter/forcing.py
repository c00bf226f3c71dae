"""The data of a run of steps, in the form that a stepper takes."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..compiled.tables import Inputs
from .data import StepData
from .inflation import Inflation


class Forcing(NamedTuple):
    """Steps of length `dt`: the kernels' inputs, and the mixing matrices of `StepData`."""

    dt: float
    inputs: Inputs
    mixing: Mapping[int, csr_array]


def forcing(dt: float, data: StepData, inflation: Inflation, halves: StepData | None) -> Forcing:
    """Prepare `data`. For the coarse ensemble of a pair, `halves` is the fine one's data.

    A sensor seen in one fine step only then takes its coarse noise from that step alone.
    """
    ones = np.ones((1, data.y.shape[1]))
    seen = ones if data.presence is None else np.sqrt(data.presence)
    early = np.empty((1, 0))
    if halves is not None and halves.presence is not None:
        first, both = halves.presence[::2], halves.presence[::2] + halves.presence[1::2]
        early = np.divide(first, both, out=np.full_like(both, 0.5), where=both > 0)
    scale = ones if data.mixing else seen
    inputs = Inputs(data.y, scale, seen, early, inflation.rates(data.presence))
    return Forcing(float(dt), inputs, data.mixing)
