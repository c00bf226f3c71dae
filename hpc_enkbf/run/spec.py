"""A run, described by plain objects."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hpc_enkbf.multilevel import Goal, Plan, Planned, Problem
from hpc_enkbf.observations.survey import Survey
from hpc_enkbf.run.schedule import Schedule


@dataclass(frozen=True)
class RunSpec:
    """What to compute and where to put it.

    If `levels` is a goal, there is no `plan` until a pilot has filled in `planned`. `inputs` are
    the files that the result must not replace. `job` is stored in the result as JSON.
    """

    problem: Problem
    levels: Plan | Goal
    horizon: float
    output_every: float
    output: Path
    inputs: tuple[Path, ...]
    job: Mapping[str, Any]
    planned: Planned | None = None
    checkpoint_every: float = 600.0  # seconds of wall clock
    keep_checkpoint: bool = True  # after the end, so that the run can be extended
    final_ensemble: bool = False
    survey: Survey = field(default_factory=Survey)  # of recorded data, on rank 0

    @property
    def plan(self) -> Plan:
        """The levels and ensembles, given or planned."""
        if isinstance(self.levels, Plan):
            return self.levels
        if self.planned is None:
            raise ValueError("a tolerance has no plan before its pilot has run")
        return self.planned.plan

    @property
    def schedule(self) -> Schedule:
        """The output times, on the plan's first level."""
        return Schedule.on_grid(self.horizon, self.output_every, self.problem.unit, self.plan.first)
