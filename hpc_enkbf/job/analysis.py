"""From the job file of an analysis to its task, and on to the end. All are collective."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from hpc_enkbf.core import InputError
from hpc_enkbf.estimators.hierarchy.admission import check_settings
from hpc_enkbf.io.observation_file import read_observations
from hpc_enkbf.io.several import files_of
from hpc_enkbf.job.analysis_schema import AnalysisJob, EnsembleTable
from hpc_enkbf.job.execute import print_warnings
from hpc_enkbf.job.reader import read_any_job
from hpc_enkbf.methods import FilterSettings
from hpc_enkbf.offline.ensembles import Source
from hpc_enkbf.offline.execute import execute
from hpc_enkbf.offline.folder import check_folder, finished
from hpc_enkbf.offline.outline import admit, outline
from hpc_enkbf.offline.task import Task, prepared
from hpc_enkbf.parallel import Comm
from hpc_enkbf.reports.cycles import describe_cycles
from hpc_enkbf.run.context import Context
from hpc_enkbf.space import Localization

_WHO = "An analysis with [[further]]"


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

    def source(key: str, folder: str, table: EnsembleTable) -> Source:
        names = table.variables or job.ensemble.variables
        grid = table.model_dump(include={"coords", "mask", "bounds"})
        if table.bounds is None and (lent := job.ensemble.bounds) is not None:
            own = [names] if isinstance(names, str) else names
            by_name = isinstance(lent, dict)
            grid["bounds"] = {k: lent[k] for k in own if k in lent} if by_name else lent
        grid |= {k: getattr(table, k) or getattr(job.ensemble, k) for k in ("metric", "period")}
        return Source(
            key,
            folder,
            listed(table.files),
            [names] if isinstance(names, str) else names,
            grid | {"grid": table.grid and beside(table.grid)},
            **table.model_dump(include={"size", "may_drop", "blown_up", "fixed"}),
        )

    further = enumerate(job.further or ())
    ensembles = [source(f"further[{k}]", f"further-{k}", table) for k, table in further]
    ensembles.append(source("ensemble", "", job.ensemble))
    sources, cycle = files_of(listed(job.observations.path)), job.cycle
    keys = job.observations.model_dump(exclude_none=True) | {"path": sources, "form": "points"}
    if held := job.observations.withheld_files:
        keys["withhold"] = files_of(listed(held), "withhold")
        sources = [*sources, *keys["withhold"]]
    return Task(
        sources=ensembles,
        weights="auto" if job.filter.weights is None else job.filter.weights,
        read_points=lambda: read_observations(**keys, usual_time_unit="days"),
        settings=_settings(job),
        seed=job.seed,
        previous=beside(cycle.previous).resolve() if cycle.previous else None,
        folder=beside(job.output.folder).resolve(),
        others=[path, *sources, *filter(None, (one.grid["grid"] for one in ensembles))],
        job=job.model_dump(exclude_none=True),
        **cycle.model_dump(exclude={"previous"}),
        **job.output.model_dump(exclude={"folder"}),
    )


def _settings(job: AnalysisJob) -> FilterSettings:
    """A further ensemble has the taper of [filter], unless it has its own."""
    settings, further = job.filter.settings(), job.further or []
    if not further and isinstance(settings.localization, tuple):
        raise InputError("filter.localization is a list, but there is no [[further]]. Give one.")
    if further:
        check_settings(settings, len(further) + 1, _WHO)
    if any(one.localization for one in further):
        tapers = [own.taper for own in settings.by_level(len(further) + 1)]
        for k, table in enumerate(further):
            if table.localization:
                tapers[k] = Localization(**table.localization.model_dump())
        check_settings(settings := replace(settings, localization=tapers), len(tapers), _WHO)
    return settings
