"""What each command does. Those that take a communicator are collective."""

import sys
from collections.abc import Iterable
from pathlib import Path

import click

from hpc_enkbf.errors import InputError
from hpc_enkbf.job import open_job, study_of
from hpc_enkbf.multilevel import Goal, forecast
from hpc_enkbf.parallel import Comm, Node, nodes
from hpc_enkbf.run.batch import run_to_file
from hpc_enkbf.run.outline import outline, outline_pilot
from hpc_enkbf.run.planning import Measurements, with_plan
from hpc_enkbf.run.preflight import check_disk, check_memory, check_output
from hpc_enkbf.run.provenance import origin
from hpc_enkbf.run.summary import summarize
from hpc_enkbf.study import describe_study, is_study, run_study, write_study


def run(job: Path, comm: Comm, overwrite: bool) -> None:
    """Validate a job, plan it if it has a tolerance, run it and summarize its result."""
    machines = nodes(comm)
    with open_job(job, comm, machines) as spec:
        with comm.agree():
            if comm.rank == 0:
                check_output(spec, overwrite)
        spec = with_plan(spec, _measurements(comm))
        with comm.agree():
            expected = forecast(spec.problem, spec.plan, comm.size)
            check_memory(expected.memory, machines)
            if comm.rank == 0:
                check_disk(spec)
                if spec.planned is not None:
                    click.echo(outline(spec, expected) + "\n")
                _warn(expected.warnings)
        run_to_file(spec, expected, comm, sys.stderr)
    if comm.rank == 0:
        click.echo(summarize(spec.output, warnings=False))


def check(job: Path, comm: Comm, ranks: int | None, pilot: bool) -> None:
    """Validate a job and print what it would do on `ranks` ranks."""
    machines = nodes(comm)
    with open_job(job, comm, machines) as spec:
        if pilot:
            spec = with_plan(spec, _measurements(comm))
        with comm.agree():
            if comm.rank != 0:
                return
            check_output(spec, overwrite=True)
            if spec.output.exists():
                _warn(["The result exists, so `enkbf run` needs --overwrite."])
            if isinstance(spec.levels, Goal) and not pilot:
                click.echo(outline_pilot(spec, spec.levels))
                return
            expected = forecast(spec.problem, spec.plan, ranks or comm.size)
            click.echo(outline(spec, expected))
            _warn(expected.warnings)
            if ranks:
                machines = [Node(machines[0].name, tuple(range(ranks)), machines[0].available)]
            try:
                check_memory(expected.memory, machines)
                check_disk(spec)
            except InputError as error:
                if not ranks:
                    raise
                _warn([f"If all ranks ran on this machine: {error}"])


def study(job: Path, comm: Comm, overwrite: bool) -> None:
    """Run a study, and write its file and figures."""
    from hpc_enkbf.figures.study import plot_study

    with open_job(job, comm, nodes(comm)) as spec:
        with comm.agree():
            if comm.rank == 0:
                check_output(spec, overwrite)
        tables = run_study(spec, study_of(spec), _measurements(comm))
    with comm.agree():
        if comm.rank == 0:
            sizes = {"dim": spec.problem.model.dim, "horizon": spec.horizon}
            write_study(spec.output, tables, origin(spec, comm) | sizes)
            click.echo(describe_study(spec.output) + "\n")
            for figure in plot_study(spec.output, spec.output.parent):
                click.echo(f"Wrote {figure}")


def show(result: Path) -> None:
    """Summarize a result or a study."""
    click.echo(describe_study(result) if is_study(result) else summarize(result))


def _measurements(comm: Comm) -> Measurements:
    return Measurements(comm, lambda line: click.echo(line, err=True) if comm.rank == 0 else None)


def _warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        click.echo(f"Warning: {warning}", err=True)
