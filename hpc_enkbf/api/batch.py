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
from hpc_enkbf.core import DivergenceError
from hpc_enkbf.core.progress import progress_on
from hpc_enkbf.diagnostics.health import health_warnings
from hpc_enkbf.diagnostics.table import Table, joined
from hpc_enkbf.estimators import Request
from hpc_enkbf.estimators.multilevel.layout import shard_choices
from hpc_enkbf.job.execute import run_job_file
from hpc_enkbf.methods import DEFAULTS, FilterSettings, Phi, Report
from hpc_enkbf.models import Model
from hpc_enkbf.models.hierarchy import Hierarchy
from hpc_enkbf.observations import Source
from hpc_enkbf.parallel import Comm, is_shared, nodes
from hpc_enkbf.run.driver import drive
from hpc_enkbf.run.setup import set_up
from hpc_enkbf.twin.simulation import Simulation


def run_filter(
    model: Model | Hierarchy,
    observations: Source | None = None,
    *,
    horizon: Any = None,
    output_every: Any = None,
    outputs: Any = None,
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
    lag: Any = None,
    readings: bool = False,
    comm: Any = None,
    state_shards: int | None = None,
    progress: bool = True,
) -> Result:
    """Filter a whole record. A `DivergenceError` carries the outputs so far as its `result`.

    Args:
        model: A `Model` of d states, or a `Hierarchy` whose finest has them.
        observations: `Observations`, `Points` or a twin. By default they are simulated.
        horizon: How long to filter, from the data's start; past their end it forecasts. By default
            to the last of `outputs`, or else to the data's end (if continuous, the last whole
            step).
        output_every, outputs: The time between outputs; or their times, shaped (K,), or "data" for
            every data time. The start and the horizon are always outputs, by default the only ones.
            With dated data, times may be dates, and these and the horizon may be durations.
        first, particles: The coarsest level, and the ensemble size at it and at each finer one.
            For a hierarchy they give its longest step, by default `unit`, and each model's members.
        replicas: Copies of each term, a number (by default 1) or one per level. Two give `stderr`.
        tolerance: In place of those three, the RMS error wanted. A pilot run then chooses them.
        tolerance_on: What it applies to: "final" (the default), "outputs" or "phi".
        settings: A `FilterSettings`. By default the deterministic variant, with no taper.
        unit: Level l steps by at most unit · 2^-l. By default 1.
        seed: That of all noise, by default 0.
        phi: Maps a (d, n) batch to (n,) or (k, n) values, whose mean is estimated. By default none.
        components: The states to report, counted from 0. By default all.
        final_ensemble: Whether to keep the last particles, as `ensembles`. By default not.
        forecast: Whether to keep the estimate from before each snapshot too. By default not.
        lag: Also smooth each output with the data of this much later time, or `math.inf`. It may be
            a duration. By default there is no smoother.
        readings: Whether to keep a row for each reading of snapshots or points. By default not.
        comm: An mpi4py communicator, whose ranks all make this call. By default one process.
        state_shards: How many subdomains the ranks cut localized states into. By default chosen.
        progress: Whether a run of more than a few seconds shows the time left, as by default.

    Example:
        >>> model = Model(A=-1.0, C=1.0, R1=1.0, R2=0.5, m0=[0.0, 0.0], P0=1.0)
        >>> result = run_filter(model, horizon=1.0, output_every=0.5, first=4, particles=[64, 16])
        >>> result.time, result.mean.shape
        (array([0. , 0.5, 1. ]), (3, 2))
    """
    request = Request(
        model=model,
        data=Simulation(seed) if observations is None else observations,
        settings=settings,
        seed=seed,
        unit=unit,
        report=Report(phi, None if components is None else tuple(components), forecast, lag=lag),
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
        readings=readings,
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
    tables: list[Table] = []
    if readings:
        estimator.tabulate(tables.append)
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
    result = replace(result, readings=joined(tables)) if readings else result
    estimator.close()
    innovations = result.fields["innovation_ratio"], result.fields["innovation_count"]
    warn(health_warnings(*innovations, result.notice, result.innovation_limit), group)
    warn(result.verdict.warnings() if result.verdict else (), group)
    return result


def run_job(
    job: str | PathLike[str], *, overwrite: bool = False, resume: bool = False, comm: Any = None
) -> None:
    """Run a job file into its result, as `enkbf run` does.

    Args:
        job: The path of the TOML file.
        overwrite, resume: Whether to replace, or to continue, an existing result. By default
            neither.
        comm: An mpi4py communicator, whose ranks all make this call. By default one process.
    """
    from hpc_enkbf.run.context import Context

    run_job_file(Path(job), Context(Comm(comm), sys.stderr), overwrite, resume)
