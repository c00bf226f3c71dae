"""Figures that were costly to get, kept on disk so that a pilot or a study can resume."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hpc_enkbf.core import InputError, Stopped
from hpc_enkbf.core.progress import Progress, progress_on
from hpc_enkbf.parallel import Comm
from hpc_enkbf.planning import Notes
from hpc_enkbf.run.context import Context
from hpc_enkbf.run.driver import Slicer, Ticking
from hpc_enkbf.run.identity import OUTPUTS, DataDigest, changes, identity, inherit, refusal
from hpc_enkbf.run.spec import RunSpec
from hpc_enkbf.storage.durable import replacing, storing
from hpc_enkbf.storage.result import work_folder

FORMAT_VERSION = 1


class Measurements(Notes):
    """Notes that show their progress and heed signals. Rank 0 passes each new set to `keep`."""

    def __init__(
        self,
        context: Context,
        known: dict[str, Any] | None = None,
        keep: Callable[[dict[str, Any]], None] = lambda known: None,
    ) -> None:
        super().__init__(context.comm)
        self.context, self.known, self._keep = context, known or {}, keep
        self._progress: Progress | None = None

    def say(self, line: str) -> None:
        self._end_progress()
        self.context.say(line)

    def get(self, name: str, compute: Callable[[], Any]) -> Any:
        if name not in self.known:
            self.stop_if_asked()
            try:
                self.known[name] = compute()
            finally:
                self._end_progress()
            with self.comm.agree():
                if self.comm.rank == 0:
                    self._keep(self.known)
        return self.known[name]

    def _end_progress(self) -> None:
        if self._progress is not None:
            self._progress.close()
        self._progress = None

    def stop_if_asked(self) -> None:
        """Raise `Stopped` on every rank if any has had a signal. Collective."""
        if self.context.stopping():
            with self.comm.agree():
                raise self.stopped()

    def stopped(self) -> Stopped:
        """The exception that ends the command after a signal."""
        saved = f"{len(self.known)} measurements saved"
        return Stopped(f"Stopped on request, with {saved}. Continue with --resume.")

    def advance(
        self, pool: Ticking, tick: int, seconds: float, done: tuple[float, float] = (0, 1)
    ) -> None:
        if self._progress is None and self.comm.rank == 0:
            self._progress = progress_on(self.context.log)
        ticks = max(1, tick - pool.tick)
        for reached in Slicer(pool, self.comm, seconds / ticks).until(tick):
            self.stop_if_asked()
            if self._progress is not None:
                self._progress.update(done[1] - (done[1] - done[0]) * (tick - reached) / ticks)
        pool.advance(tick)  # A snapshot at the start takes no tick.


def measurements_file(spec: RunSpec) -> Path:
    """Where the measurements of an unfinished pilot or study are."""
    return work_folder(spec.output) / "measurements.json"


def measured_identity(spec: RunSpec, like: dict[str, Any] | None = None) -> dict[str, Any]:
    """The job's identity, with what else its measurements depend on."""
    found = identity(spec, like)
    for name in "filter.integrator", "filter.analysis":  # Each measurement names its own.
        del found["settings"][name]
    data = DataDigest(spec.problem.source).until(spec.horizon)["sha256"][::6]
    found["settings"] |= {"time.horizon": spec.horizon, "study": spec.job.get("study")}
    found["settings"][OUTPUTS] = spec.outputs.count
    found["settings"]["the checksum of the observations"] = data
    return found


def as_measured(spec: RunSpec, comm: Comm) -> RunSpec:
    """`spec`, with what the saved measurements chose where the job leaves it open. Collective."""
    saved = None
    if comm.rank == 0:
        with suppress(OSError, ValueError, KeyError, TypeError):  # `_load` reports damage.
            saved = dict(json.loads(measurements_file(spec).read_text())["identity"]["settings"])
    if (saved := comm.broadcast(saved)) is None:
        return spec
    own = spec.problem.settings
    return inherit(
        spec, saved | {"filter.integrator": own.integrator, "filter.analysis": own.analysis}
    )


@contextmanager
def saved_measurements(spec: RunSpec, context: Context, resume: bool) -> Iterator[Measurements]:
    """Measurements in the work folder, which stay there only if the block is cut short.

    Collective on entry.
    """
    comm, path = context.comm, measurements_file(spec)
    header: dict[str, Any] = {}
    known: dict[str, Any] = {}
    with comm.agree():
        if comm.rank == 0:
            header = {"format_version": FORMAT_VERSION, "identity": measured_identity(spec)}
            if resume and path.exists():
                known = _load(path, spec, context)

    def keep(figures: dict[str, Any]) -> None:
        context.verify_ownership()
        with storing(str(path)), replacing(path) as draft:
            draft.write_text(json.dumps(header | {"figures": figures}))

    def discard() -> None:
        if comm.rank == 0:
            with suppress(OSError):
                path.unlink()

    try:
        yield Measurements(context, comm.broadcast(known), keep)
    except InputError:
        if not known:  # A job that is refused leaves nothing behind.
            discard()
        raise
    discard()


def _load(path: Path, spec: RunSpec, context: Context) -> dict[str, Any]:
    try:
        saved = json.loads(path.read_text())
        found = changes(saved["identity"], measured_identity(spec, saved["identity"]))
        figures = dict(saved["figures"])
        version = saved["format_version"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        context.say(f"Warning: {path} is damaged ({error}), so its figures are measured again.")
        return {}
    if version != FORMAT_VERSION:
        found.append(f"its format_version is {version}; expected {FORMAT_VERSION}")
    if found:
        raise refusal(f"from {path}", found)
    context.say(f"Resuming with {len(figures)} saved measurements.")
    return figures
