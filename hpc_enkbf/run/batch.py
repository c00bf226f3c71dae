"""A whole run into a result file, with checkpoints. Rank 0 writes the result."""

import json
import time
from collections.abc import Sequence
from contextlib import closing
from functools import partial

from hpc_enkbf.core import DivergenceError, EnkbfError, Stopped, StorageError
from hpc_enkbf.core.progress import progress_on
from hpc_enkbf.diagnostics.offsets import lasting
from hpc_enkbf.diagnostics.table import Table
from hpc_enkbf.estimators import Estimator, Projection
from hpc_enkbf.estimators.estimate import unsmoothed
from hpc_enkbf.parallel import release_freed
from hpc_enkbf.run.context import Context
from hpc_enkbf.run.driver import Pause, drive
from hpc_enkbf.run.identity import DataDigest, identity
from hpc_enkbf.run.preflight import states_by_level
from hpc_enkbf.run.probes import InputProbe
from hpc_enkbf.run.provenance import provenance
from hpc_enkbf.run.recovery import Earlier
from hpc_enkbf.run.spec import RunSpec
from hpc_enkbf.space import Grid
from hpc_enkbf.storage import checkpoint
from hpc_enkbf.storage.axes import Axes
from hpc_enkbf.storage.checkpoint import Checkpoint
from hpc_enkbf.storage.durable import storing
from hpc_enkbf.storage.final_ensemble import store_ensembles
from hpc_enkbf.storage.grid_file import grid_path, write_grid_file
from hpc_enkbf.storage.on_grid import cells_of, layout_of, store_on_grid
from hpc_enkbf.storage.readings_file import readings_path
from hpc_enkbf.storage.readings_journal import ReadingsJournal, journal_path
from hpc_enkbf.storage.result import Extras, ResultWriter, Status, work_folder

_LARGE = 2**18
"""The room that an output of this many states took is worth giving back."""


def run_to_file(
    spec: RunSpec, expected: Projection, context: Context, earlier: Earlier | None = None
) -> None:
    """Run `spec`, going on from `earlier` or else replacing any result. Collective."""
    comm, writer = context.comm, None
    with comm.agree():
        if comm.rank == 0:
            writer = _Writer(spec, expected, context, earlier)
    try:
        estimator = spec.start(comm, earlier.clock if earlier else None)
        saver = _Saver(spec, estimator, writer, earlier.checkpoint if earlier else None)
        tables: list[Table] = []
        if spec.readings:
            estimator.tabulate(tables.append)
        ticks = max(1, estimator.tick_at(spec.horizon))
        tick_seconds = expected.wall_seconds * spec.horizon / ticks
        for pause in drive(estimator, spec.outputs, comm, tick_seconds, everywhere=False):
            with comm.agree():
                if writer:
                    writer.record(pause, estimator.offset, tables)
                tables.clear()
                done = pause.done
                del pause  # Its estimate may be large.
                if writer:
                    writer.show(done)
            if done < 1:
                saver.at_pause(context.stopping())
        extras: list[Extras] = []
        if spec.final_ensemble:
            extras.append(partial(store_ensembles, saver.save(), spec.plan, states_by_level(spec)))
        if spec.grid and (cells := cells_of(spec.problem.model)) is not None:
            sphere = spec.problem.model.metric == "sphere"
            extras += [partial(store_on_grid, cells)] if isinstance(cells, Grid) else []
            extras.append(partial(write_grid_file, grid_path(spec.output), cells, sphere))
    except BaseException as error:
        # No collective here, not even `close`: the other ranks may not have failed.
        if writer:
            writer.fail(error)
        raise
    with comm.agree():
        if writer:
            writer.finish("complete", extras=extras)
    try:
        saver.at_end()
    except StorageError as error:
        context.say(f"Warning: the result is complete, but extending it will repeat work. {error}")
    estimator.close()


class _Saver:
    """Decides when to write checkpoints, and keeps the last two. All methods are collective."""

    def __init__(
        self, spec: RunSpec, estimator: Estimator, writer: "_Writer | None", last: Checkpoint | None
    ) -> None:
        self._spec, self._estimator, self._writer, self._last = spec, estimator, writer, last
        self._work, self._comm = work_folder(spec.output), estimator.comm
        if last is not None:
            last.restore(estimator)
        self._saved_at = time.monotonic()

    def at_pause(self, stopping: bool) -> None:
        due = time.monotonic() - self._saved_at >= self._spec.checkpoint_every
        if self._comm.broadcast(due) or stopping:
            self.save()
        if stopping:
            offset = self._estimator.offset
            with self._comm.agree():
                raise Stopped(
                    f"Stopped on request at time {self._spec.problem.source.start + offset:.12g}, "
                    "with a checkpoint. Continue with --resume."
                )

    def at_end(self) -> None:
        if self._spec.keep_checkpoint:
            self.save()
        else:
            self._prune()
            with self._comm.agree():
                if self._writer and self._writer.readings:
                    self._writer.readings.remove()

    def save(self) -> Checkpoint:
        """A checkpoint of the present state, written now unless the last one is of it."""
        estimator, notes = self._estimator, {}
        if self._last is not None and self._last.manifest["tick"] == estimator.tick:
            return self._last
        with self._comm.agree():
            if self._writer:
                step = estimator.clock.position(estimator.tick, estimator.plan.levels[-1])
                notes = self._writer.secure(estimator.offset, step.end)
        previous, self._last = self._last, Checkpoint.write(self._work, estimator, notes)
        self._prune(self._last, previous)
        self._saved_at = time.monotonic()
        return self._last

    def _prune(self, *keep: Checkpoint | None) -> None:
        with self._comm.agree(), storing(f"in {self._work}"):
            if self._comm.rank == 0:
                checkpoint.remove(self._work, tuple(one.folder for one in keep if one))


class _Writer:
    """Rank 0's extra duties: the result and the progress display."""

    def __init__(
        self, spec: RunSpec, expected: Projection, context: Context, earlier: Earlier | None
    ) -> None:
        self._context, self._identity = context, identity(spec)
        self._digest = DataDigest(spec.problem.source, InputProbe(spec))
        attributes = provenance(spec, expected, context.comm)
        attributes["identity"] = json.dumps(self._identity)
        attributes["layout"] = json.dumps(layout_of(spec.problem.model))
        if earlier is None:
            with storing(f"in {work_folder(spec.output)}"):
                checkpoint.remove(work_folder(spec.output))
                if spec.grid:  # Those of a result that is being replaced.
                    grid_path(spec.output).unlink(missing_ok=True)
                if spec.readings:
                    readings_path(spec.output).unlink(missing_ok=True)
                journal_path(spec.output).unlink(missing_ok=True)
        saved = earlier.checkpoint.manifest if earlier and earlier.checkpoint else {"rows": 0}
        axes = partial(Axes.of, spec.problem)  # Their labels are as long as the state.
        self._file = ResultWriter(spec.output, attributes, earlier is not None, saved["rows"], axes)
        if self._file.rows == saved["rows"] > 0:
            self._file.attributes["data"] = json.dumps(saved["last_output"])
        # An earlier run's outputs stay as they are, even those that are computed again.
        self._known = json.loads(self._file.attributes.get("data", '{"offset": -1}'))["offset"]
        self._known += float(spec.outputs.slack(self._known)) if self._known > 0 else 0.0
        self._smooths = spec.problem.report.lag is not None
        self._large = spec.problem.model.dim >= _LARGE
        self.readings = None
        if spec.readings:
            kept, members = saved.get("analyses", 0), spec.plan.particles[0]
            self.readings = ReadingsJournal(spec.output, spec.problem, members, kept)
        self._progress = progress_on(context.log)

    def record(self, pause: Pause, offset: float, tables: Sequence[Table]) -> None:
        self._context.verify_ownership()
        if self.readings:
            for table in tables:
                self.readings.append(table)
        if pause.estimate is not None and offset > self._known:
            used = json.dumps(self._digest.until(offset))
            fields = pause.estimate.fields
            self._file.append(
                pause.estimate.time, fields | (unsmoothed(fields) if self._smooths else {})
            )
            self._file.attributes["data"] = used
            if notice := lasting(self._file.attributes.get("notice", ""), pause.estimate.notice):
                self._file.attributes["notice"] = notice
            if (limit := pause.estimate.innovation_limit) > 1:
                self._file.attributes["innovation_limit"] = limit
        for one in pause.estimate.smoothed if pause.estimate else ():
            self._file.revise(one.time, {f"smoothed_{k}": v for k, v in one.fields.items()})

    def show(self, done: float) -> None:
        self._file.publish_if_due()
        if self._large:
            release_freed()
        self._progress.update(done)

    def secure(self, offset: float, end_of_step: float) -> dict[str, object]:
        """Make the outputs so far durable, and return what a checkpoint must say of them."""
        self._context.verify_ownership()
        self._file.sync()
        if self.readings:
            self.readings.sync()
        return {
            **({"analyses": self.readings.count} if self.readings else {}),
            "identity": self._identity,
            "data": self._digest.until(offset, end_of_step),
            "last_output": json.loads(self._file.attributes["data"]),
            "rows": self._file.rows,
        }

    def finish(self, status: Status, message: str = "", extras: Sequence[Extras] = ()) -> None:
        with closing(self._progress):
            self._context.verify_ownership()
            try:
                if self.readings:
                    self.readings.publish()
            except StorageError as error:  # The outputs are worth keeping, but are not complete.
                self._file.finish("failed", message or str(error))
                raise
            self._file.finish(status, message, extras)

    def fail(self, error: BaseException) -> None:
        """Keep the outputs so far, and note on `error` where they are."""
        status: Status = "diverged" if isinstance(error, DivergenceError) else "failed"
        message = str(error) if isinstance(error, EnkbfError) else repr(error)
        try:
            self.finish("stopped" if isinstance(error, Stopped) else status, message)
        except StorageError as second:
            if not isinstance(error, StorageError):
                error.add_note(str(second))
        else:
            if self._file.rows:
                error.add_note(f"The outputs so far are in {self._file.path}.")
