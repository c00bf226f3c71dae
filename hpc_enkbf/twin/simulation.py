"""A twin experiment that is yet to be set up."""

from dataclasses import dataclass, replace
from typing import Any

from hpc_enkbf.core import InputError
from hpc_enkbf.models import Model
from hpc_enkbf.twin.continuous import Twin, default_level, explicit_level
from hpc_enkbf.twin.snapshots import SnapshotTwin


@dataclass(frozen=True)
class Simulation:
    """The keys of a job's `[twin]`. Until its steps are chosen, it stands in for its data."""

    seed: int
    level: int | None = None
    integrator: str = "auto"
    every: float | None = None
    readings: int | None = None
    variance: float | None = None
    dim: int = 0
    step: float | None = None  # that of the truth if there is no level; by default it is chosen

    start = Twin.start
    duration = Twin.duration

    def source(self, model: Model, unit: float, horizon: float | None) -> Any:
        """Snapshots, which do not depend on the filter's steps, or else the stand-in."""
        if self.every is not None:
            steps = *self._steps(unit), self.integrator, horizon
            return SnapshotTwin(model, self.seed, self.every, *steps, self.readings, self.variance)
        if self.readings or self.variance:
            raise InputError("twin.readings and twin.variance are for snapshots. Add twin.every.")
        return replace(self, dim=model.obs_dim)

    def continuous(self, model: Model, unit: float, horizon: float, integrator: str | None) -> Twin:
        """The truth takes Euler steps if the filter's `integrator` does, or else stable ones."""
        (unit, level), euler = self._steps(unit), integrator == "euler"
        if level is None and integrator is not None:
            choose = explicit_level if euler and model.A is not None else default_level
            level = choose(model, unit)
        return Twin(model, self.seed, unit, level, self.integrator, None if euler else horizon)

    def _steps(self, unit: float) -> tuple[float, int | None]:
        return (self.step, 0) if self.step and self.level is None else (unit, self.level)
