"""What an analysis is given, and what it must do."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.kernels.draw import Draw
from hpc_enkbf.methods.ensemble import Ensemble
from hpc_enkbf.methods.snapshot.operator import ObservationOperator
from hpc_enkbf.methods.snapshot.statistics import InnovationStatistics
from hpc_enkbf.methods.snapshot.workload import Workload
from hpc_enkbf.models import Cut
from hpc_enkbf.noise import round_up
from hpc_enkbf.observations import Readings
from hpc_enkbf.space import Subdomain

if TYPE_CHECKING:
    from hpc_enkbf.methods.settings import FilterSettings


class AnalysisInput(NamedTuple):
    """One snapshot, as one ensemble sees it."""

    predict: ObservationOperator
    noise: Draw | None  # of the readings' errors; None unless the variant is perturbed
    fineness: float  # the steps since the last snapshot, for an analysis that takes steps too


class Analysis(ABC):
    """Updates every ensemble on a rank. An ensemble's particles may lie on several ranks."""

    tapered = False
    """Whether it localizes. One that does not is refused with a taper."""
    smooths = False
    """Whether `update` also moves the ensemble's `past`. If not, it is refused with a lag."""
    keeps = False
    """Whether it predicts from the operator's `source`, and also moves the ensemble's `kept`
    predictions, as states at the readings' positions. If not, it is refused with a cycle."""

    def __init__(self, subdomain: Subdomain, settings: "FilterSettings") -> None:
        self.subdomain, self.settings = subdomain, settings

    @staticmethod
    def margin(settings: "FilterSettings") -> float:
        """How far beyond the taper a reading can act on a state, in radii."""
        return 0.0

    @staticmethod
    def obstacle(settings: "FilterSettings", correlated: bool) -> str:
        """What it cannot take, of these settings and of errors `correlated` from place to place."""
        return ""

    def release(self) -> None:  # noqa: B027
        """Let go of what the next `prepare` would replace."""

    def prepare(self, readings: Readings) -> None:  # noqa: B027
        """Do once, for the next `readings`, what all ensembles share."""

    @abstractmethod
    def update(self, ensemble: Ensemble, given: AnalysisInput) -> InnovationStatistics:
        """Move the particles and their mean, in place. Collective."""

    def nearby(self, values: Any) -> Floats:
        """For each state, the sum over readings of their `values` times the taper."""
        return np.full(self.subdomain.held, values.sum())

    @staticmethod
    def form(work: Workload, size: int) -> str:
        """How the update of `size` particles is computed, as `enkbf check` shows it."""
        return "dense"

    @staticmethod
    def seconds(work: Workload, size: int, fineness: float, cut: Cut) -> float:
        """The projected core-seconds of one update, on one subdomain."""
        rows, small = work.dim + work.readings, min(size, work.readings)
        return 1e-9 * (2e5 + round_up(size) * rows * (4 + 0.1 * small) + 0.5 * small**3)

    @classmethod
    def doubles(cls, work: Workload, size: int, count: int) -> int:
        """The memory that a rank needs to update its `count` of `size` particles."""
        rows = (1 + 2 * work.perturbed) * work.dim + 6 * work.readings
        return rows * round_up(count) + cls._shared_doubles(work, size)

    @staticmethod
    def _shared_doubles(work: Workload, size: int) -> int:
        small = min(size, work.readings)
        return 3 * small * (small + work.dim * (small < size))
