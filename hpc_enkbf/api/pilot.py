"""A pilot from Python: quiet while it is quick, and kept in memory if it is interrupted."""

import io
import json
import sys
import time
from pathlib import Path
from typing import Any

from hpc_enkbf.multilevel import Problem
from hpc_enkbf.parallel import Comm
from hpc_enkbf.planning import Goal, Planned, plan_for
from hpc_enkbf.run.context import Context
from hpc_enkbf.run.measurements import Measurements, measured_identity
from hpc_enkbf.run.outline import promise
from hpc_enkbf.run.spec import RunSpec
from hpc_enkbf.run.text import format_table

QUIET_SECONDS = 3.0
_interrupted: list[tuple[str, dict[str, Any]]] = []
"""The last pilot that did not finish: what it was for, and its figures."""


class Log(io.StringIO):
    """Standard error if it is `wanted`, but only once some seconds have passed."""

    def __init__(self, wanted: bool) -> None:
        super().__init__()
        self._wanted, self._from = wanted, time.monotonic() + QUIET_SECONDS

    def write(self, text: str) -> int:
        return sys.stderr.write(text) if self._wanted and time.monotonic() >= self._from else 0

    def flush(self) -> None:
        sys.stderr.flush()

    def isatty(self) -> bool:
        return sys.stderr.isatty()


def planned_for(problem: Problem, goal: Goal, comm: Comm, log: Log) -> Planned:
    """Calling it again after an interrupt goes on from the last measurement. Collective."""

    def purpose() -> str:
        return json.dumps(measured_identity(RunSpec(problem, goal, Path(), (), {})))

    known = _interrupted.pop() if _interrupted else None
    figures = known[1] if known and comm.rank == 0 and known[0] == purpose() else None
    measurements = Measurements(Context(comm, log), comm.broadcast(figures))
    try:
        planned = plan_for(problem, goal, measurements)
    except KeyboardInterrupt:
        _interrupted.append((purpose(), measurements.known))
        raise
    measurements.say(format_table(promise(planned, planned.localization is not None)))
    return planned
