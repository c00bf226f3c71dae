"""A run into a file."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpc_enkbf.run.setup import Setup


@dataclass(frozen=True)
class RunSpec(Setup):
    """`inputs` are the files that the result must not replace. `job` is stored in it as JSON."""

    output: Path
    inputs: tuple[Path, ...]
    job: Mapping[str, Any]
    checkpoint_every: float = 600.0  # seconds of wall clock
    keep_checkpoint: bool = True  # after the end, so that the run can be extended
    grid: bool = False  # whether a complete result also has its estimates on the model's grid
