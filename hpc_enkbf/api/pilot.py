"""A pilot from Python: quiet while it is quick, and kept in memory if it is interrupted."""

import json
from pathlib import Path
from typing import Any

from hpc_enkbf.api.messages import Log
from hpc_enkbf.core import format_table
from hpc_enkbf.parallel import Comm
from hpc_enkbf.planning import Goal
from hpc_enkbf.reports.outline import promise
from hpc_enkbf.run.context import Context
from hpc_enkbf.run.measurements import Measurements, measured_identity
from hpc_enkbf.run.setup import Setup
from hpc_enkbf.run.spec import RunSpec

_interrupted: list[tuple[str, dict[str, Any]]] = []
"""The last pilot that did not finish: what it was for, and its figures."""


def piloted(setup: Setup, comm: Comm, log: Log) -> Setup:
    """With a plan. Calling it again after an interrupt goes on from there. Collective."""
    if not isinstance(setup.levels, Goal):
        return setup

    def purpose() -> str:
        return json.dumps(measured_identity(RunSpec(setup.problem, setup.levels, Path(), (), {})))

    known = _interrupted.pop() if _interrupted else None
    figures = known[1] if known and comm.rank == 0 and known[0] == purpose() else None
    measurements = Measurements(Context(comm, log), comm.broadcast(figures))
    try:
        setup = setup.with_plan(measurements)
    except KeyboardInterrupt:
        _interrupted.append((purpose(), measurements.known))
        raise
    assert setup.planned is not None
    measurements.say(format_table(promise(setup.planned, bool(setup.planned.localization))))
    return setup
