"""From the job file of an analysis to its task, and on to the end. All are collective."""

import os
from pathlib import Path
from typing import Any

import click

from hpc_enkbf.core import InputError
from hpc_enkbf.io.observation_file import read_observations
from hpc_enkbf.io.several import files_of
from hpc_enkbf.job.analysis_schema import AnalysisJob
from hpc_enkbf.job.execute import print_warnings
from hpc_enkbf.job.reader import read_any_job
from hpc_enkbf.offline.execute import execute
from hpc_enkbf.offline.folder import check_folder, finished
from hpc_enkbf.offline.outline import admit, outline
from hpc_enkbf.offline.task import Task, prepared
from hpc_enkbf.parallel import Comm
from hpc_enkbf.reports.cycles import describe_cycles
from hpc_enkbf.run.context import Context


def analyse_job_file(path: Path, context: Context, overwrite: bool = False) -> None:
    """Do the analysis, unless its folder holds it already, and summarize it."""
    comm = context.comm
    with comm.agree():
        task = _task(path)
        check_folder(task)
    with context.owning(task.folder):
        found = prepared(task, comm)
        with comm.agree():
            done = comm.rank == 0 and finished(task, found.identity, overwrite)
        if comm.broadcast(done):
            context.say(f"{task.folder} holds this analysis already. Nothing was changed.")
        else:
            print_warnings(found.warnings if comm.rank == 0 else ())
            admit(task, found, comm)
            late = execute(task, found, context)
            print_warnings(late if comm.rank == 0 else ())
    if comm.rank == 0:
        click.echo(describe_cycles([task.folder], warnings=False))


def check_analysis_file(path: Path, comm: Comm, ranks: int | None) -> None:
    """Validate the job and its files, and print what it would take on `ranks` ranks."""
    with comm.agree():
        task = _task(path)
        check_folder(task)
    found = prepared(task, comm)
    with comm.agree():
        if comm.rank == 0:
            click.echo(outline(task, found, ranks or comm.size))
            print_warnings(found.warnings)
            if task.folder.is_dir() and any(task.folder.iterdir()):
                print_warnings(["The folder holds an analysis. Another one needs --overwrite."])
    if not ranks:
        admit(task, found, comm)


def _task(path: Path) -> Task:
    job = read_any_job(path, AnalysisJob)
    if not isinstance(job, AnalysisJob):
        raise InputError(f"{path} has a [model]. Give it to `enkbf run`.")

    def beside(name: str) -> Path:
        return Path(os.path.abspath(path.parent / os.path.expanduser(name)))

    def listed(names: Any) -> list[Path]:
        return [beside(one) for one in (names if isinstance(names, list) else [names])]

    ensemble, cycle = job.ensemble, job.cycle
    sources, grid = files_of(listed(job.observations.path)), ensemble.grid and beside(ensemble.grid)
    keys = job.observations.model_dump(exclude_none=True) | {"path": sources, "form": "points"}
    if held := job.observations.withheld_files:
        keys["withhold"] = files_of(listed(held), "withhold")
        sources = [*sources, *keys["withhold"]]
    return Task(
        files=listed(ensemble.files),
        variables=[ensemble.variables]
        if isinstance(ensemble.variables, str)
        else ensemble.variables,
        grid=ensemble.model_dump(include={"coords", "mask", "metric", "period"}) | {"grid": grid},
        read_points=lambda: read_observations(**keys, usual_time_unit="days"),
        settings=job.filter.settings(),
        seed=job.seed,
        previous=beside(cycle.previous).resolve() if cycle.previous else None,
        folder=beside(job.output.folder).resolve(),
        others=[path, *sources, *([grid] if grid else [])],
        job=job.model_dump(exclude_none=True),
        **ensemble.model_dump(include={"size", "may_drop", "blown_up"}),
        **cycle.model_dump(exclude={"previous"}),
        **job.output.model_dump(exclude={"folder"}),
    )
