"""What the two BLAS gain forms have in common."""

from typing import NamedTuple, Protocol

from ..arrays import Floats
from ..compiled.draw import Draw
from ..compiled.tables import Batch


class Analysis(NamedTuple):
    """One step's correction: K (residual - slope H (x - m) - dV).

    P is the sum of the sample covariances of `parts`, which add up to the state. H times a part
    is `scale` times the same entry of `observed`.
    """

    parts: list[Batch]
    observed: list[Batch]
    scale: Floats
    residual: Floats  # y - H m dt
    slope: float  # dt for the vanilla variant, dt / 2 for the deterministic one
    taming: float  # dt for the tamed scheme, 0 for Euler
    noise: Draw | None  # of V; None for the deterministic variant
    root: float  # the standard deviation of one fine increment
    early: Floats  # see `compiled.draw.draw_increment`


class Gain(Protocol):
    """A way to apply the gain without localization."""

    def correct(self, analysis: Analysis, out: Floats, kick: Floats | None) -> None:
        """Write the correction to `out`. If given, `kick` takes the term -K dV. Collective."""
