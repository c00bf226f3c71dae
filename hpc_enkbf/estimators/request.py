"""What a user asks for. A job, `run_filter` and `OnlineFilter` all say it this way."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from hpc_enkbf.core import InputError
from hpc_enkbf.estimators.plan import Plan
from hpc_enkbf.methods import FilterSettings, Report
from hpc_enkbf.models import Model
from hpc_enkbf.models.hierarchy import Hierarchy
from hpc_enkbf.observations import Source
from hpc_enkbf.schedule import require_positive
from hpc_enkbf.twin.simulation import Simulation


@dataclass(frozen=True, kw_only=True)
class Request:
    """Each field means what the job key of its name does."""

    model: Any
    data: Source | Simulation
    settings: FilterSettings
    seed: int
    unit: float
    report: Report
    horizon: Any = None
    output_every: Any = None
    outputs: Any = None
    endless: bool = False  # whether the data are yet to come
    first: Any = None
    particles: Any = None
    replicas: Any = None
    tolerance: float | None = None
    tolerance_on: str = "final"
    memory: float | None = None  # bytes, for a tolerance
    state_shards: int | None = None
    final_ensemble: bool = False
    readings: bool = False
    hierarchy: Hierarchy | None = None  # One that is given as `model` leaves its finest there.

    def __post_init__(self) -> None:
        if isinstance(given := self.model, Hierarchy):
            vars(self).update(model=given.finest, hierarchy=given)

    def check(self) -> None:
        """Refuse what is wrong whatever the method."""
        if not isinstance(self.model, Model):
            raise InputError(
                f"model is a {type(self.model).__name__}; expected a Model or a Hierarchy."
            )
        require_positive(unit=self.unit, tolerance=self.tolerance)
        if not (isinstance(self.data, Simulation) or hasattr(self.data, "pieces")):
            raise InputError(
                f"observations is a {type(self.data).__name__}. Wrap arrays in "
                "Observations(time, rate=...), or pass a path, or an xarray or pandas object, to "
                "read_observations."
            )
        levels = self.first, self.particles, self.replicas
        if self.tolerance is not None and any(one is not None for one in levels):
            raise InputError(
                "tolerance takes the place of first, particles and replicas. Give it or them."
            )
        if self.tolerance is None and self.tolerance_on != "final":
            raise InputError(
                "tolerance_on shapes the plan for a tolerance. Give one, or remove it."
            )

    def plan(self, kind: type[Plan] = Plan) -> Plan | None:
        """The one that it spells out, unless it has a tolerance."""
        first, particles, replicas = self.first, self.particles, self.replicas
        if self.tolerance is not None:
            return None
        if first is None or particles is None:
            raise InputError(
                "first or particles is missing. Give both, such as first=4, particles=[256, 64], "
                "or else a tolerance."
            )
        sizes, copies = np.atleast_1d(particles), np.atleast_1d(1 if replicas is None else replicas)
        if not (isinstance(first, Integral) and {sizes.dtype.kind, copies.dtype.kind} <= {*"iu"}):
            raise InputError(
                f"first, particles and replicas are {first!r}, {particles!r} and {replicas!r}; "
                "expected whole numbers."
            )
        copies = np.repeat(copies, len(sizes)) if len(copies) == 1 else copies
        return kind(int(first), tuple(sizes.tolist()), tuple(copies.tolist()))

    def left_open(self) -> frozenset[str]:
        """The keys whose values the set-up chooses. A resumed run takes over those choices."""
        twin = self.data if isinstance(self.data, Simulation) else Simulation(0)
        values = {
            "filter.integrator": self.settings.integrator,
            "filter.localization": self.settings.localization or "none",
            "filter.analysis": self.settings.analysis,
            "filter.parameters": self.settings.parameters,
            "filter.rotate": self.settings.rotate,
            "filter.pause": None if self.settings.pause else False,
            "twin.level": twin.level,
            "twin.integrator": twin.integrator,
            "time.horizon": self.horizon,
            "levels.centred": self.settings.centred,
            "levels.first": self.first,
        }
        return frozenset(
            key for key, value in values.items() if value is None or str(value) == "auto"
        )
