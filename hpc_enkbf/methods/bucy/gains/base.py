"""What every form of the gain is given, and what it must do."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from scipy.sparse import csr_array

from hpc_enkbf.core import Floats
from hpc_enkbf.kernels.draw import Draw
from hpc_enkbf.kernels.tables import Batch


class GainInput(NamedTuple):
    """One step's correction: K (residual - slope H (x - m) - dV).

    P is the sum of the sample covariances of `parts`, which add up to the state. H times a part
    is `scale` times the same entry of `observed`.
    """

    parts: list[Batch]
    observed: list[Batch]
    scale: Floats
    residual: Floats  # y - H m dt
    slope: float  # dt times the variant's
    taming: float  # dt for the tamed scheme, 0 for Euler
    noise: Draw | None  # of V; None unless the variant is perturbed
    root: float  # the standard deviation of one fine increment
    first_share: Floats  # see `kernels.draw.draw_group`
    seen: Floats  # see `kernels.tables.Inputs`
    mixing: csr_array | None  # see `StepData`
    raw: Sequence[Batch] = ()  # the readings of each part before whitening, if they are needed


class Gain(Protocol):
    """A way to apply the gain outside the sweep kernels."""

    def correct(self, step: GainInput, out: Floats, kick: Floats | None) -> None:
        """Write the correction to `out`. If given, `kick` takes the term -K dV. Collective."""
