"""What each command does. Those that take a communicator or a context are collective."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import click

from hpc_enkbf.errors import InputError
from hpc_enkbf.job import open_job, study_of
from hpc_enkbf.multilevel import Projection, project
from hpc_enkbf.multilevel.layout import shard_choices
from hpc_enkbf.parallel import Comm, Node, nodes
from hpc_enkbf.planning import Goal
from hpc_enkbf.run.batch import run_to_file
from hpc_enkbf.run.context import Context
from hpc_enkbf.run.measurements import (
    Measurements,
    as_measured,
    measurements_file,
    saved_measurements,
)
from hpc_enkbf.run.outline import outline, outline_pilot
from hpc_enkbf.run.planning import with_plan
from hpc_enkbf.run.preflight import check_disk, check_memory, check_output
from hpc_enkbf.run.provenance import origin
from hpc_enkbf.run.recovery import recover
from hpc_enkbf.run.spec import RunSpec
from hpc_enkbf.run.summary import summarize
from hpc_enkbf.study import describe_study, is_study, require_same_study, run_study, write_study
from hpc_enkbf.study.store import require_study_or_nothing


def run(job: Path, context: Context, overwrite: bool = False, resume: bool = False) -> None:
    """Validate a job, plan it if it has a tolerance, run it and summarize its result."""
    comm, machines = context.comm, nodes(context.comm)
    with (
        open_job(job, comm, machines) as spec,
        _claim(spec, context, overwrite, resume),
        ExitStack() as kept,
    ):
        with comm.agree():
            shard_choices(spec.problem, comm.size)
        _warn(spec.survey.warnings)
        earlier = recover(spec, context) if resume else None
        if earlier is None and isinstance(spec.levels, Goal):
            spec = as_measured(spec, comm) if resume else spec
            # The pilot's figures stay on disk until the run has ended, in case it is killed early.
            spec = with_plan(spec, kept.enter_context(saved_measurements(spec, context, resume)))
        spec = earlier.spec if earlier else spec
        if earlier and earlier.finished:
            context.say("The result is complete already. Raise time.horizon to extend it.")
        else:
            run_to_file(spec, _admit(spec, comm, machines), context, earlier)
    if comm.rank == 0:
        click.echo(summarize(spec.output, warnings=False))


@contextmanager
def _claim(spec: RunSpec, context: Context, overwrite: bool, resume: bool) -> Iterator[None]:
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
    with comm.agree():
        expected = project(spec.problem, spec.plan, comm.size)
        check_memory(expected.memory, machines)
        if comm.rank == 0:
            check_disk(spec, expected.wall_seconds * spec.horizon)
            if spec.planned is not None:
                click.echo(outline(spec, expected) + "\n")
            _warn(spec.warnings(expected))
    return expected


def check(job: Path, comm: Comm, ranks: int | None, pilot: bool) -> None:
    """Validate a job and print what it would do on `ranks` ranks."""
    machines = nodes(comm)
    with open_job(job, comm, machines) as spec:
        if comm.size == 1:
            ranks = ranks or spec.problem.state_shards
        if pilot:
            spec = with_plan(spec, Measurements(Context(comm, sys.stderr)))
        with comm.agree():
            if comm.rank != 0:
                return
            check_output(spec, overwrite=True)
            _warn(spec.survey.warnings)
            if spec.output.exists():
                _warn(["The result exists, so `enkbf run` needs --resume or --overwrite."])
            if isinstance(spec.levels, Goal) and not pilot:
                click.echo(outline_pilot(spec, spec.levels))
                return
            expected = project(spec.problem, spec.plan, ranks or comm.size)
            click.echo(outline(spec, expected))
            _warn(spec.warnings(expected))
            if ranks:
                machines = [Node(machines[0].name, tuple(range(ranks)), machines[0].available)]
            try:
                check_memory(expected.memory, machines)
                check_disk(spec, expected.wall_seconds * spec.horizon)
            except InputError as error:
                if not ranks:
                    raise
                _warn([f"If all ranks ran on this machine: {error}"])


def study(job: Path, context: Context, overwrite: bool = False, resume: bool = False) -> None:
    """Run a study, and write its file and figures."""
    comm = context.comm
    with open_job(job, comm, nodes(comm)) as spec, _claim(spec, context, overwrite, resume):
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
                plot(spec.output, None, ())


def show(result: Path) -> None:
    """Summarize a result or a study."""
    click.echo(describe_study(result) if is_study(result) else summarize(result))


def plot(result: Path, folder: Path | None, components: tuple[int, ...]) -> None:
    """Draw the figures of a result or a study, by default beside it."""
    from hpc_enkbf.figures.result import plot_result
    from hpc_enkbf.figures.study import plot_study

    folder = folder or result.parent
    draw = plot_study if is_study(result) else partial(plot_result, components=components)
    for figure in draw(result, folder):
        click.echo(f"Wrote {figure}")


def _warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        click.echo(f"Warning: {warning}", err=True)
