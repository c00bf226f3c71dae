"""Run a job file into its result. Every function here is collective."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import click

from hpc_enkbf.core import InputError
from hpc_enkbf.estimators import Projection
from hpc_enkbf.estimators.multilevel.layout import shard_choices
from hpc_enkbf.job.build import open_job
from hpc_enkbf.parallel import Comm, Node, nodes
from hpc_enkbf.planning import Goal
from hpc_enkbf.reports.outline import outline
from hpc_enkbf.reports.summary import summarize
from hpc_enkbf.run.batch import run_to_file
from hpc_enkbf.run.context import Context
from hpc_enkbf.run.measurements import as_measured, saved_measurements
from hpc_enkbf.run.preflight import check_disk, check_output
from hpc_enkbf.run.recovery import recover
from hpc_enkbf.run.spec import RunSpec


def run_job_file(
    job: Path, context: Context, overwrite: bool = False, resume: bool = False
) -> None:
    """Validate a job, plan it if it has a tolerance, run it and summarize its result."""
    comm, machines = context.comm, nodes(context.comm)
    with (
        open_job(job, comm, machines, resume) as spec,
        claim(spec, context, overwrite, resume),
        ExitStack() as kept,
    ):
        with comm.agree():
            shard_choices(spec.problem, comm.size)
        print_warnings(spec.survey.warnings)
        earlier = recover(spec, context) if resume else None
        if earlier is None and isinstance(spec.levels, Goal):
            spec = as_measured(spec, comm) if resume else spec
            # The pilot's figures stay on disk until the run has ended, in case it is killed early.
            spec = spec.with_plan(kept.enter_context(saved_measurements(spec, context, resume)))
        spec = earlier.spec if earlier else spec
        if earlier and earlier.finished:
            context.say("The result is complete already. Raise time.horizon to extend it.")
        else:
            run_to_file(spec, _admit(spec, comm, machines), context, earlier)
    if comm.rank == 0:
        click.echo(summarize(spec.output, warnings=False))


@contextmanager
def claim(spec: RunSpec, context: Context, overwrite: bool, resume: bool) -> Iterator[None]:
    """Own the output inside the block, refusing one that may not be written."""

    def check() -> None:
        with context.comm.agree():
            if overwrite and resume:
                raise InputError("Both --resume and --overwrite were given. Choose one.")
            if context.comm.rank == 0:
                check_output(spec, overwrite or resume)

    check()
    with context.owning(spec.output):
        check()  # Another run may have finished in between.
        yield


def _admit(spec: RunSpec, comm: Comm, machines: list[Node]) -> Projection:
    """Refuse a plan that does not fit, and show what the user should know of one that does."""
    expected = spec.admit(comm, machines)
    with comm.agree():
        if comm.rank == 0:
            check_disk(spec, expected.wall_seconds * spec.horizon)
            if spec.planned is not None:
                click.echo(outline(spec, expected) + "\n")
            print_warnings(spec.warnings(expected))
    return expected


def print_warnings(warnings: Iterable[str]) -> None:
    """On standard error."""
    for warning in warnings:
        click.echo(f"Warning: {warning}", err=True)
