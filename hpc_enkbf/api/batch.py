"""A whole record, from Python or from a job file."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from hpc_enkbf.api.messages import Log, warn
from hpc_enkbf.api.pilot import piloted
from hpc_enkbf.api.result import Result, collected
from hpc_enkbf.core.arrays import Floats
from hpc_enkbf.core.errors import DivergenceError
from hpc_enkbf.core.progress import progress_on
from hpc_enkbf.diagnostics.health import health_warnings
from hpc_enkbf.estimators.multilevel.layout import shard_choices
from hpc_enkbf.estimators.request import Request
from hpc_enkbf.job.execute import run_job_file
from hpc_enkbf.methods.report import Phi, Report
from hpc_enkbf.methods.settings import DEFAULTS, FilterSettings
from hpc_enkbf.models.model import Model
from hpc_enkbf.observations import Source
from hpc_enkbf.parallel import Comm, is_shared, nodes
from hpc_enkbf.run.driver import drive
from hpc_enkbf.run.setup import set_up
from hpc_enkbf.twin.simulation import Simulation


def run_filter(
    model: Model,
    observations: Source | None = None,
    *,
    horizon: float | None = None,
    output_every: float | None = None,
    outputs: Sequence[float] | Floats | str | None = None,
    first: int | None = None,
    particles: int | Sequence[int] | None = None,
    replicas: int | Sequence[int] | None = None,
    tolerance: float | None = None,
    tolerance_on: str = "final",
    settings: FilterSettings = DEFAULTS,
    unit: float = 1.0,
    seed: int = 0,
    phi: Phi | None = None,
    components: Sequence[int] | None = None,
    final_ensemble: bool = False,
    forecast: bool = False,
    comm: Any = None,
    state_shards: int | None = None,
    progress: bool = True,
) -> Result:
    """Filter `observations`, or simulated ones if there are none, and return the estimates.

    Give `first` and `particles`, or else a `tolerance`. `horizon` is by default the whole record.
    Arguments mean what the job keys of the same names do. A `DivergenceError` carries the outputs
    so far as its `result`. With `progress`, a run of more than a few seconds shows the time left.
    """
    request = Request(
        model=model,
        data=Simulation(seed) if observations is None else observations,
        settings=settings,
        seed=seed,
        unit=unit,
        report=Report(phi, None if components is None else tuple(components), forecast),
        horizon=horizon,
        output_every=output_every,
        outputs=outputs,
        first=first,
        particles=particles,
        replicas=replicas,
        tolerance=tolerance,
        tolerance_on=tolerance_on,
        state_shards=state_shards,
        final_ensemble=final_ensemble,
    )
    group, log = Comm(comm), Log(progress)
    machines = nodes(group)
    with group.agree():
        setup = set_up(request, group, machines)
        shard_choices(setup.problem, group.size)
    warn(setup.survey.warnings, group)
    setup = piloted(setup, group, log)
    warn(setup.warnings(setup.admit(group, machines)), group)
    estimator, estimates = setup.start(group), []
    shown = progress_on(log if group.rank == 0 else Log(False))
    try:
        for pause in drive(estimator, setup.outputs, group):
            estimates += [pause.estimate] if pause.estimate else []
            shown.update(pause.done)
    except DivergenceError as error:
        error.result = collected(estimates, estimator, False) if estimates else None
        if is_shared(error):
            estimator.close()
        raise
    finally:
        shown.close()
    result = replace(collected(estimates, estimator, final_ensemble), planned=setup.planned)
    estimator.close()
    innovations = result.fields["innovation_ratio"], result.fields["innovation_count"]
    warn(health_warnings(*innovations, result.notice), group)
    warn(result.verdict.warnings() if result.verdict else (), group)
    return result


def run_job(
    job: str | PathLike[str], *, overwrite: bool = False, resume: bool = False, comm: Any = None
) -> None:
    """Run a job file into its result, as `enkbf run` does."""
    from hpc_enkbf.run.context import Context

    run_job_file(Path(job), Context(Comm(comm), sys.stderr), overwrite, resume)
