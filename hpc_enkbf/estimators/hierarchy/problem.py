"""A problem whose levels are models of their own."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

from hpc_enkbf.core import InputError
from hpc_enkbf.core.time_axis import axis_of
from hpc_enkbf.estimators.plan import Plan, Term
from hpc_enkbf.estimators.problem import Problem
from hpc_enkbf.models import Model, StabilityCheck
from hpc_enkbf.models.forcing import on_time_axis
from hpc_enkbf.models.hierarchy import FixedEnsemble, Hierarchy
from hpc_enkbf.observations import recorded
from hpc_enkbf.schedule import Anchor, Clock
from hpc_enkbf.schedule.clock import Opening


@dataclass(frozen=True)
class Budget(Plan):
    """The members of each model. Every replica has them all."""

    fewest: ClassVar[int] = 1

    @property
    def terms(self) -> list[Term]:
        return [term._replace(coupled=False) for term in super().terms]


@dataclass(eq=False)
class HierarchyProblem(Problem):
    """`model` is the finest. All levels meet at the end of each of the longest steps."""

    hierarchy: Hierarchy = None  # type: ignore[assignment]

    @cached_property
    def models(self) -> list[Model | FixedEnsemble]:
        """On the data's time axis."""
        axis, coarser = axis_of(recorded(self.source)), self.hierarchy.models[:-1]
        return [
            *(on_time_axis(m, axis) if isinstance(m, Model) else m for m in coarser),
            self.model,
        ]

    @cached_property
    def _judges(self) -> dict[int, StabilityCheck]:
        span = self.source.start, self.horizon, self.method.longest_blind
        levels = enumerate(self.models)
        return {k: StabilityCheck(m, *span) for k, m in levels if isinstance(m, Model)}

    def longest_steps(self, plan: Plan) -> list[float | None]:
        """Of each level, or None for a fixed one."""
        return self.hierarchy.longest_steps(self.dt(plan.first))

    def integrator_at(self, level: int, dt: float) -> str:
        """The one for a step of this length."""
        model, name = self.models[level], self.settings.integrator
        assert isinstance(model, Model)
        if model.step is not None:
            return "auto"
        return self._judges[level].choose(dt, dt, model.drift is None) if name == "auto" else name

    def flaw_at(self, level: int, dt: float) -> str:
        """What is wrong with that step, if anything."""
        name = self.integrator_at(level, dt)
        flaw = name != "auto" and self._judges[level].flaw(name, dt, dt)
        return flaw.describe(name) if flaw else ""

    @property
    def integrator(self) -> str:
        """With "auto", each level takes one that suits each of its steps."""
        return "step" if self.model.step is not None else self.settings.integrator

    def using(self, integrator: str) -> Problem:
        return self

    def diffuse(self, plan: Plan) -> bool:
        return False  # Its update is the Kalman one, however long the step.

    def clock(self, plan: Plan, anchor: Anchor | None = None) -> Clock:
        if (key := (plan.first, Opening(), anchor or Anchor())) not in self._clocks:
            longest = max(filter(None, self.longest_steps(plan)))
            self._clocks[key] = Clock(plan.first, longest, self.method.events, *key[1:])
        return self._clocks[key]

    def _check_levels(self, plan: Plan | None) -> None:
        assert plan is not None
        start, span = self.source.start, self.outputs.horizon if self.outputs else 0.0
        steps, settings = self.longest_steps(plan), self.settings.by_level(len(self.models))
        for k, (model, space) in enumerate(zip(self.models, self.hierarchy.spaces, strict=True)):
            try:
                if (taper := settings[k].taper) is not None:
                    if space is None:
                        raise InputError("it has no positions, so its localization must be None.")
                    taper.check(space)
                    _require_same_axes(space.coords.shape[1], self.model)
                if isinstance(model, Model) and model is not self.model:
                    model.without_sensors().check_drift(
                        start, min(steps[k] or 0.0, span or math.inf)
                    )
                    if model.b is not None:
                        model.b.require_span(start, start + span)
            except InputError as error:
                raise InputError(f"Level {k}: {error}") from error


def _require_same_axes(axes: int, finest: Model) -> None:
    if axes != (wanted := finest.positions()[0].coords.shape[1]):
        raise InputError(f"it has {axes} coordinates; expected {wanted}, as the readings have.")


def substeps(length: float, longest: float) -> int:
    """Into how many equal steps a level cuts one of the clock's."""
    return max(1, math.ceil(length / longest * (1 - 1e-6)))
