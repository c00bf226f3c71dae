"""What each command does. Those that take a communicator or a context are collective."""

import sys
from collections.abc import Sequence
from pathlib import Path

import click

from hpc_enkbf.core import InputError
from hpc_enkbf.estimators.hierarchy.problem import HierarchyProblem
from hpc_enkbf.job import open_job, study_of
from hpc_enkbf.job.analysis import check_analysis_file
from hpc_enkbf.job.analysis_schema import AnalysisJob
from hpc_enkbf.job.execute import claim, print_warnings
from hpc_enkbf.job.reader import read_any_job
from hpc_enkbf.parallel import Comm, Node, nodes
from hpc_enkbf.planning import Goal
from hpc_enkbf.planning.members import advise
from hpc_enkbf.reports.cycles import describe_cycles
from hpc_enkbf.reports.members import describe_advice
from hpc_enkbf.reports.outline import outline, outline_pilot
from hpc_enkbf.reports.summary import summarize
from hpc_enkbf.run.context import Context
from hpc_enkbf.run.measurements import (
    Measurements,
    as_measured,
    measurements_file,
    saved_measurements,
)
from hpc_enkbf.run.memory import check_projection
from hpc_enkbf.run.preflight import check_disk, check_output
from hpc_enkbf.run.provenance import origin
from hpc_enkbf.storage.cycles import names_readings, tables_of
from hpc_enkbf.study import describe_study, is_study, require_same_study, run_study, write_study
from hpc_enkbf.study.store import require_study_or_nothing


def check(job: Path, comm: Comm, ranks: int | None, pilot: bool) -> None:
    """Validate a job and print what it would do on `ranks` ranks."""
    with comm.agree():
        offline = isinstance(read_any_job(job), AnalysisJob)
        if offline and pilot:
            raise InputError(f"{job} is one analysis, which has no pilot. Leave out --pilot.")
    if offline:
        return check_analysis_file(job, comm, ranks)
    machines = nodes(comm)
    with open_job(job, comm, machines) as spec:
        if comm.size == 1:
            ranks = ranks or spec.problem.state_shards
        if pilot:
            spec = spec.with_plan(Measurements(Context(comm, sys.stderr)))
        with comm.agree():
            if comm.rank != 0:
                return
            check_output(spec, overwrite=True)
            print_warnings(spec.survey.warnings)
            if spec.output.exists():
                print_warnings(["The result exists, so `enkbf run` needs --resume or --overwrite."])
            if isinstance(spec.levels, Goal) and not pilot:
                click.echo(outline_pilot(spec, spec.levels))
                return
            expected = spec.estimator.project(spec.problem, spec.plan, ranks or comm.size)
            click.echo(outline(spec, expected))
            print_warnings(spec.warnings(expected))
            if pilot and isinstance(spec.problem, HierarchyProblem):
                advice = advise(spec.problem, spec.plan, spec.job["levels"].get("budget"))
                click.echo("\n" + describe_advice(advice))
            if ranks:
                machines = [Node(machines[0].name, tuple(range(ranks)), machines[0].available)]
            try:
                check_projection(expected, machines)
                check_disk(spec, expected.wall_seconds * spec.horizon)
            except InputError as error:
                if not ranks:
                    raise
                print_warnings([f"If all ranks ran on this machine: {error}"])


def study(job: Path, context: Context, overwrite: bool = False, resume: bool = False) -> None:
    """Run a study, and write its file and figures."""
    comm = context.comm
    with open_job(job, comm, nodes(comm)) as spec, claim(spec, context, overwrite, resume):
        with comm.agree():
            if resume and comm.rank == 0:
                require_study_or_nothing(spec.output)
        spec = as_measured(spec, comm) if resume else spec
        unfinished = measurements_file(spec).exists() or not spec.output.exists()
        if comm.broadcast(unfinished or not resume):
            with saved_measurements(spec, context, resume) as measurements:
                tables = run_study(spec, study_of(spec), measurements)
                with comm.agree():
                    if comm.rank == 0:
                        context.verify_ownership()
                        write_study(spec, tables, origin(spec, comm))
        with comm.agree():
            if comm.rank == 0:
                require_same_study(spec)
                click.echo(describe_study(spec.output) + "\n")
                plot([spec.output], None, ())


def show(paths: Sequence[Path]) -> None:
    """Summarize a result, a study or analyses."""
    if not _is_result(paths):
        click.echo(describe_cycles(paths))
    elif is_study(paths[0]):
        click.echo(describe_study(paths[0]))
    else:
        click.echo(summarize(paths[0]))
        if tables := tables_of(paths[0]):
            click.echo("\n" + describe_cycles(tables))


def plot(paths: Sequence[Path], folder: Path | None, components: tuple[int, ...]) -> None:
    """Draw the figures of a result, a study or analyses, by default beside them."""
    from hpc_enkbf.figures.cycles import plot_cycles
    from hpc_enkbf.figures.result import plot_result
    from hpc_enkbf.figures.study import plot_study

    if not _is_result(paths):
        if components:
            raise InputError("--component is for the result of a run. Leave it out.")
        figures = plot_cycles(paths, folder)
    elif is_study(paths[0]):
        figures = plot_study(paths[0], folder or paths[0].parent)
    else:
        figures = plot_result(paths[0], folder or paths[0].parent, components)
        if tables := tables_of(paths[0]):
            figures += plot_cycles(tables, folder)
    for figure in figures:
        click.echo(f"Wrote {figure}")


def _is_result(paths: Sequence[Path]) -> bool:
    return len(paths) == 1 and not names_readings(paths[0])
