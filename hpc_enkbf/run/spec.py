"""A run, described by plain objects."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpc_enkbf.multilevel import Plan, Problem
from hpc_enkbf.run.schedule import Schedule


@dataclass(frozen=True)
class RunSpec:
    """What to compute and where to put it.

    `inputs` are the files that the result must not replace. `job` is stored in the result as JSON.
    """

    problem: Problem
    plan: Plan
    schedule: Schedule
    output: Path
    inputs: tuple[Path, ...]
    job: Mapping[str, Any]
