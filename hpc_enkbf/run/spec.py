"""A run, described by plain objects."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hpc_enkbf.events import Outputs
from hpc_enkbf.multilevel import Plan, Problem, Projection
from hpc_enkbf.multilevel.advice import integrator_note
from hpc_enkbf.observations.survey import Survey
from hpc_enkbf.planning import Goal, Planned


@dataclass(frozen=True)
class RunSpec:
    """What to compute and where to put it.

    If `levels` is a goal, there is no `plan` until a pilot has filled in `planned`. `inputs` are
    the files that the result must not replace. `job` is stored in the result as JSON.
    """

    problem: Problem
    levels: Plan | Goal
    output: Path
    inputs: tuple[Path, ...]
    job: Mapping[str, Any]
    planned: Planned | None = None
    checkpoint_every: float = 600.0  # seconds of wall clock
    keep_checkpoint: bool = True  # after the end, so that the run can be extended
    final_ensemble: bool = False
    grid: bool = False  # whether a complete result also has its estimates on the model's grid
    survey: Survey = field(default_factory=Survey)  # of recorded data, on rank 0
    left_open: frozenset[str] = frozenset()  # keys whose values were chosen, not given

    @property
    def plan(self) -> Plan:
        """The levels and ensembles, given or planned."""
        if isinstance(self.levels, Plan):
            return self.levels
        if self.planned is None:
            raise ValueError("a tolerance has no plan before its pilot has run")
        return self.planned.plan

    @property
    def outputs(self) -> Outputs:
        """When estimates are due."""
        assert self.problem.outputs is not None
        return self.problem.outputs

    @property
    def horizon(self) -> float:
        """How long the run lasts."""
        return self.outputs.horizon

    def warnings(self, expected: Projection) -> list[str]:
        """Those about the plan, after any about the choice of integrator for given levels."""
        chosen = "filter.integrator" in self.left_open and self.planned is None
        found = integrator_note(self.problem, self.plan) if chosen else []
        return found + expected.warnings + (self.planned.warnings() if self.planned else [])
