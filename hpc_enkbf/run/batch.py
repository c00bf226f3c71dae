"""A whole run into a result file, which rank 0 writes."""

from contextlib import closing
from typing import TextIO

from hpc_enkbf.errors import DivergenceError, EnkbfError, StorageError
from hpc_enkbf.multilevel import Estimator, Forecast
from hpc_enkbf.parallel import Comm
from hpc_enkbf.run.driver import Pause, drive
from hpc_enkbf.run.progress import progress_on
from hpc_enkbf.run.provenance import provenance
from hpc_enkbf.run.result import ResultWriter
from hpc_enkbf.run.spec import RunSpec


def run_to_file(spec: RunSpec, expected: Forecast, comm: Comm, log: TextIO) -> None:
    """Run `spec` and write its result, replacing any file there. Collective."""
    recorder = None
    with comm.agree():
        if comm.rank == 0:
            recorder = _Recorder(ResultWriter(spec.output, provenance(spec, expected, comm)), log)
    try:
        estimator = Estimator(spec.problem, spec.plan, comm)
        for pause in drive(estimator, spec.schedule, comm):
            with comm.agree():
                if recorder:
                    recorder.record(pause)
    except BaseException as error:
        # No collective here, not even `close`: the other ranks may not have failed.
        if recorder:
            recorder.fail(error)
        raise
    estimator.close()
    with comm.agree():
        if recorder:
            recorder.complete()


class _Recorder:
    """Rank 0's extra duties: the result and the progress display."""

    def __init__(self, writer: ResultWriter, log: TextIO) -> None:
        self._writer = writer
        self._progress = progress_on(log)

    def record(self, pause: Pause) -> None:
        if pause.estimate is not None:
            self._writer.append(pause.estimate.time, pause.estimate.fields)
        self._writer.publish_if_due()
        self._progress.update(pause.done)

    def complete(self) -> None:
        with closing(self._progress):
            self._writer.finish("complete")

    def fail(self, error: BaseException) -> None:
        """Keep the outputs so far, and note on `error` where they are."""
        self._progress.close()
        diverged = isinstance(error, DivergenceError)
        message = str(error) if isinstance(error, EnkbfError) else repr(error)
        try:
            self._writer.finish("diverged" if diverged else "failed", message)
        except StorageError as second:
            if not isinstance(error, StorageError):
                error.add_note(str(second))
        else:
            if self._writer.rows:
                error.add_note(f"The outputs so far are in {self._writer.path}.")
