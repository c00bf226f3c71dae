"""Figures that were costly to get, kept on disk so that a pilot or a study can resume."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from hpc_enkbf.errors import InputError, Stopped
from hpc_enkbf.multilevel import LevelSample, Problem, measure_level
from hpc_enkbf.parallel import Comm
from hpc_enkbf.run.context import Context
from hpc_enkbf.run.driver import Slicer, Ticking
from hpc_enkbf.run.identity import (
    OUTPUTS,
    DataDigest,
    changes,
    identity,
    inherit,
    refusal,
)
from hpc_enkbf.run.spec import RunSpec
from hpc_enkbf.run.storage.durable import replacing, storing
from hpc_enkbf.run.storage.result import work_folder

FORMAT_VERSION = 1


class Measurements:
    """JSON values by name, alike on every rank. Rank 0 passes each new set to `keep`."""

    def __init__(
        self,
        context: Context,
        known: dict[str, Any] | None = None,
        keep: Callable[[dict[str, Any]], None] = lambda known: None,
    ) -> None:
        self.context, self.comm, self.say = context, context.comm, context.say
        self._known, self._keep = known or {}, keep

    def get(self, name: str, compute: Callable[[], Any]) -> Any:
        """The figures called `name`, computed only if they are new. Collective."""
        if name not in self._known:
            self.stop_if_asked()
            self._known[name] = compute()
            with self.comm.agree():
                if self.comm.rank == 0:
                    self._keep(self._known)
        return self._known[name]

    def stop_if_asked(self) -> None:
        """Raise `Stopped` on every rank if any has had a signal. Collective."""
        if self.context.stopping():
            with self.comm.agree():
                raise self.stopped()

    def stopped(self) -> Stopped:
        """The exception that ends the command after a signal."""
        count = len(self._known)
        return Stopped(
            f"Stopped on request, with {count} measurements saved. Continue with --resume."
        )

    def advance(self, clock: Ticking, tick: int, seconds: float) -> None:
        """Advance to `tick`, projected to take `seconds`, heeding requests to stop. Collective."""
        for _ in Slicer(clock, self.comm, seconds / max(1, tick)).until(tick):
            self.stop_if_asked()
        clock.advance(tick)  # A snapshot at the start takes no tick.

    def level(
        self, problem: Problem, horizon: float, level: int, particles: int, replicas: int
    ) -> LevelSample | None:
        """A pilot's measurement of one level. Collective."""
        settings = problem.settings
        integrator = "" if problem.integrator == "euler" else f", {problem.integrator}"
        name = (
            f"{settings.variant}, {settings.scheme}, {settings.coupling}{integrator}: "
            f"level {level}, {replicas} x {particles} particles"
        )

        def compute() -> dict[str, Any] | None:
            shape = level, particles, replicas
            sample = measure_level(problem, horizon, *shape, self.comm, self.advance)
            if sample is None:
                self.say(f"Pilot ({name}) diverged, so the plan will start on a finer level")
                return None
            size, variance = sample.difference.size, sample.difference.variance
            self.say(f"Pilot ({name}): correction {size:.3g}, N x variance {variance:.3g}")
            return asdict(sample)

        found = self.get(name, compute)
        return None if found is None else LevelSample.from_dict(found)


def measurements_file(spec: RunSpec) -> Path:
    """Where the measurements of an unfinished pilot or study are."""
    return work_folder(spec.output) / "measurements.json"


def measured_identity(spec: RunSpec) -> dict[str, Any]:
    """The job's identity, with what else its measurements depend on."""
    found = identity(spec)
    del found["settings"]["filter.integrator"]  # Each measurement names its own.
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
    return inherit(spec, {**saved, "filter.integrator": spec.problem.settings.integrator})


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
                known = _load(path, header, context)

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


def _load(path: Path, header: dict[str, Any], context: Context) -> dict[str, Any]:
    try:
        saved = json.loads(path.read_text())
        found, figures = changes(saved["identity"], header["identity"]), dict(saved["figures"])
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
