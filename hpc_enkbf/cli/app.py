"""The `enkbf` command.

Commands import what they need when they run, so that `--help` is instant and thread limits are
set before Numba loads.
"""

from __future__ import annotations

import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import click

from hpc_enkbf import __version__
from hpc_enkbf.signals import stop_requests

if TYPE_CHECKING:
    from hpc_enkbf.parallel import Comm
    from hpc_enkbf.run.context import Context

# Our readers check paths, so that a bad one is reported once and not by every rank.
_PATH = click.Path(path_type=Path, readable=False)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="enkbf")
def enkbf() -> None:
    """A multilevel ensemble Kalman-Bucy filter, parallel over MPI.

    Exit status: 0 done, 2 bad input, 75 stopped with a checkpoint, 1 anything else.
    """


@enkbf.command()
@click.argument("job", type=_PATH)
@click.option("--overwrite", is_flag=True, help="Replace the result if it exists.")
@click.option("--resume", is_flag=True, help="Continue from what was saved, if anything was.")
def run(job: Path, overwrite: bool, resume: bool) -> None:
    """Run the job file JOB and write its result.

    In parallel: mpiexec -n 4 enkbf run JOB
    """
    with _stoppable() as context:
        from hpc_enkbf.job.execute import run_job_file

        run_job_file(job, context, overwrite, resume)


@enkbf.command()
@click.argument("job", type=_PATH)
@click.option("--overwrite", is_flag=True, help="Replace another analysis in the output folder.")
def analyse(job: Path, overwrite: bool) -> None:
    """Assimilate readings into copies of a model's restart files, as JOB says.

    It is safe to repeat. In parallel: mpiexec -n 4 enkbf analyse JOB
    """
    with _all_ranks() as comm:
        from hpc_enkbf.job.analysis import analyse_job_file
        from hpc_enkbf.run.context import Context

        _warn_of_idle_tasks()
        analyse_job_file(job, Context(comm, sys.stderr), overwrite)


@enkbf.command()
@click.argument("member", type=_PATH)
@click.argument("readings", type=_PATH)
@click.option("--out", type=_PATH, default="job.toml", metavar="JOB", help="By default job.toml.")
@click.option("--grid", type=_PATH, metavar="FILE", help="The grid, if MEMBER lacks it.")
def init(member: Path, readings: Path, out: Path, grid: Path | None) -> None:
    """Write a job for `enkbf analyse`, from one MEMBER's file and a file of READINGS."""
    with _all_ranks() as comm, comm.agree():
        from hpc_enkbf.job.starter.write import write_job

        if comm.rank == 0:
            click.echo(write_job(member, readings, out, grid))


@enkbf.command()
@click.argument("job", type=_PATH)
@click.option(
    "--ranks",
    type=click.IntRange(min=1),
    metavar="K",
    help="Plan for K ranks, which may be on other machines.",
)
@click.option("--pilot", is_flag=True, help="Run the pilot of a tolerance or a hierarchy.")
def check(job: Path, ranks: int | None, pilot: bool) -> None:
    """Validate JOB and print its plan, without running it."""
    with _all_ranks() as comm:
        from hpc_enkbf.cli import commands

        commands.check(job, comm, ranks, pilot)


@enkbf.command()
@click.argument("job", type=_PATH)
@click.option("--overwrite", is_flag=True, help="Replace the study if it exists.")
@click.option("--resume", is_flag=True, help="Continue from what was saved, if anything was.")
def study(job: Path, overwrite: bool, resume: bool) -> None:
    """Measure rates, and error against cost, on the model of JOB."""
    with _stoppable() as context:
        from hpc_enkbf.cli import commands

        commands.study(job, context, overwrite, resume)


@enkbf.command()
@click.argument("results", type=_PATH, nargs=-1, required=True)
def show(results: tuple[Path, ...]) -> None:
    """Summarize a result, finished or not, or score the readings of analyses.

    RESULTS is one result, or any output folders of `enkbf analyse`, or a pattern for them.
    """
    with _all_ranks() as comm, comm.agree():
        from hpc_enkbf.cli import commands

        if comm.rank == 0:
            commands.show(results)


@enkbf.command()
@click.argument("results", type=_PATH, nargs=-1, required=True)
@click.option("--out", type=_PATH, metavar="FOLDER", help="Where to write; by default beside it.")
@click.option("--component", type=int, multiple=True, help="A state to draw. May be repeated.")
def plot(results: tuple[Path, ...], out: Path | None, component: tuple[int, ...]) -> None:
    """Draw a result, or the readings of analyses, as PNG files.

    RESULTS is one result, or any output folders of `enkbf analyse`, or a pattern for them.
    """
    with _all_ranks() as comm, comm.agree():
        from hpc_enkbf.cli import commands

        if comm.rank == 0:
            commands.plot(results, out, component)


def main() -> None:
    """Run the command line, reporting a mistake in it once however many ranks there are."""
    try:
        sys.exit(enkbf.main(prog_name="enkbf", standalone_mode=False))
    except click.ClickException as error:
        with _all_ranks() as comm:
            if comm.rank == 0:
                error.show()
            comm.barrier()
        sys.exit(error.exit_code)
    except click.Abort:
        sys.exit(1)


@contextmanager
def _stoppable() -> Iterator[Context]:
    """Like `_all_ranks`, for a command that saves its progress on SIGTERM or SIGUSR1."""
    with stop_requests() as stop, _all_ranks() as comm:
        stop.listen()
        _warn_of_idle_tasks()
        from hpc_enkbf.run.context import Context

        yield Context(comm, sys.stderr, stop)


def _warn_of_idle_tasks() -> None:
    from hpc_enkbf.parallel.launcher import unused_tasks

    if idle := unused_tasks():
        click.echo(
            f"Warning: Slurm gave this job {idle + 1} tasks, but it runs as one process. Start "
            "it with srun or mpiexec to use them all.",
            err=True,
        )


@contextmanager
def _all_ranks() -> Iterator[Comm]:
    """Join the job's other processes, and end them all if the body fails on any."""
    from hpc_enkbf.core.errors import EnkbfError
    from hpc_enkbf.parallel import Comm, is_shared, limit_threads, world

    comm = Comm()
    try:
        limit_threads()
        comm = world()
        yield comm
    except (Exception, KeyboardInterrupt) as error:
        status = error.exit_status if isinstance(error, EnkbfError) else 1
        if is_shared(error):
            if comm.rank == 0:
                click.echo(_describe(error), err=True)
            comm.barrier()  # A launcher may kill rank 0 as soon as another rank exits.
            sys.exit(status)
        try:
            where = f"Rank {comm.rank} of {comm.size} failed.\n" if comm.size > 1 else ""
            click.echo(where + _describe(error), err=True)
            if comm.size > 1:
                time.sleep(0.5)  # An abort drops any output that the launcher has yet to forward.
        finally:
            comm.abort(status)


def _describe(error: BaseException) -> str:
    """A message for the failures that we expect, and a traceback for the others."""
    from hpc_enkbf.core.errors import EnkbfError, Stopped

    if isinstance(error, EnkbfError):
        headline = str(error) if isinstance(error, Stopped) else f"Error: {error}"
    elif isinstance(error, KeyboardInterrupt):
        headline = "Interrupted."
    else:
        return "".join(traceback.format_exception(error)).rstrip()
    return "\n".join([headline, *getattr(error, "__notes__", [])])
