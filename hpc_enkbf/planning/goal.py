"""What a user asks of a plan, and what the planner answers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hpc_enkbf.core import InputError
from hpc_enkbf.estimators import Plan, Problem
from hpc_enkbf.planning.pilot import LevelSample
from hpc_enkbf.space import Localization

TARGETS = {
    "final": "the RMS error per component of the final mean",
    "outputs": "the RMS error per component of the mean, over all outputs",
    "phi": "the RMS error per component of the final phi",
}


@dataclass(frozen=True)
class Goal:
    """A tolerance `on` one of the `TARGETS`, for a run that lasts `horizon`.

    `lowest` is the coarsest level that may be used. `memory` is the number of bytes that all
    ensembles together may take.
    """

    tolerance: float
    horizon: float
    lowest: int = 0
    memory: float = math.inf
    on: str = "final"
    judges_taper: bool = True  # whether to measure the error of a taper that was set by hand

    def check(self, problem: Problem) -> "Goal":
        """Itself, unless the problem has no such target."""
        if self.on not in TARGETS:
            raise InputError(f"tolerance_on is {self.on!r}; expected one of {list(TARGETS)}.")
        if self.on == "phi" and problem.report.phi is None:
            raise InputError('tolerance_on is "phi", but there is no phi. Give one, or remove it.')
        return self


@dataclass(frozen=True)
class Planned:
    """A plan, the choices that go with it, and the evidence for them."""

    plan: Plan
    tolerance: float
    bias: float  # predicted; with an automatic taper it includes that one's error
    spread: float
    pilot_particle_steps: float
    pilot_core_seconds: float  # projected, like the next
    core_seconds: float
    samples: list[LevelSample]
    integrator: str = "euler"
    on: str = "final"
    chosen: bool = False  # whether the planner chose the `localization`
    localization: Localization | None = None
    localization_error: float | None = None  # against no taper, if that could be measured
    localization_noise: float = 0.0  # an error below this cannot be told from none
    exact_seconds: float | None = None  # projected for the exact filter, if that is cheaper
    analysis: str = "auto"

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> "Planned":
        """The inverse of `dataclasses.asdict`."""
        sizes, replicas = (tuple(fields["plan"][name]) for name in ("particles", "replicas"))
        rebuilt: dict[str, Any] = {
            "plan": Plan(fields["plan"]["first"], sizes, replicas),
            "samples": [LevelSample.from_dict(sample) for sample in fields["samples"]],
            "localization": (taper := fields.get("localization")) and Localization(**taper),
        }
        return cls(**{**fields, **rebuilt})

    def settle(self, problem: Problem) -> Problem:
        """The problem with the planner's choices."""
        problem = problem.using(self.integrator).changed(analysis=self.analysis)
        return problem.changed(localization=self.localization) if self.chosen else problem

    def warnings(self) -> list[str]:
        """One if a radius that was set by hand costs more than the tolerance."""
        error = self.localization_error
        if self.chosen or error is None or error <= max(self.tolerance, self.localization_noise):
            return []
        return [
            f"localization itself adds an error of about {error:.2g}, which is above the tolerance "
            f'of {self.tolerance:g} and not counted in it. Set localization = "auto", or widen the '
            'radius; a "flat-top" taper often does better.'
        ]
