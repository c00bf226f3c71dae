"""What an analysis is asked to do, and all that can be checked before it does any work."""

import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpc_enkbf.core import InputError, Reckoning
from hpc_enkbf.core.time_axis import as_duration, axis_of
from hpc_enkbf.methods import FilterSettings
from hpc_enkbf.methods.parameters.choice import parameter_warnings
from hpc_enkbf.methods.shared.alone import Shape, Together
from hpc_enkbf.methods.snapshot.analyses import settled
from hpc_enkbf.methods.snapshot.step import Instant
from hpc_enkbf.methods.snapshot.stored import Cycle
from hpc_enkbf.methods.snapshot.workload import Workload
from hpc_enkbf.noise import Purpose, address
from hpc_enkbf.observations import Points, in_order
from hpc_enkbf.observations.placing import Placed, Status, on_axis_of, placed_in
from hpc_enkbf.observations.survey import Extremes, code_warnings
from hpc_enkbf.offline.ensembles import Examined, Source, examined, require_one_system
from hpc_enkbf.offline.inspection import Findings
from hpc_enkbf.offline.members import digest_of
from hpc_enkbf.parallel import Comm, made_once
from hpc_enkbf.space import Space
from hpc_enkbf.storage.cycle import Record


@dataclass(frozen=True)
class Task:
    """The keys of a job, with whole paths."""

    sources: list[Source]  # any further ensembles, and then the main one
    weights: Any
    read_points: Callable[[], Any]
    settings: FilterSettings
    seed: int
    previous: Path | None
    before: Any
    after: Any
    interval: Any
    steps: float
    folder: Path
    increments: bool
    statistics: bool
    others: list[Path]  # the inputs that are no members
    job: dict[str, Any]


class Prepared(NamedTuple):
    """The same on every rank."""

    ensembles: list[Examined]  # as the sources
    together: Together | None  # if there are several
    placed: Placed
    axis: Reckoning  # of the readings' times
    work: Workload  # with the analysis chosen
    cycle: Cycle
    identity: dict[str, Any]
    warnings: list[str]

    @property
    def main(self) -> Examined:
        """That of the table [ensemble]."""
        return self.ensembles[-1]

    @property
    def total(self) -> int:
        """How many members are analysed, of all ensembles."""
        return sum(len(one.sound) for one in self.ensembles)

    @property
    def precision(self) -> np.dtype:
        """That of the working copy. Rounding after a fixed inflation would change the analysis."""
        single = self.main.usual.single and self.work.settings.inflation in (0, "auto")
        return np.dtype(np.float32 if single and not self.together else np.float64)


def prepared(task: Task, comm: Comm) -> Prepared:
    """Read the readings and look at every member. Collective."""
    with comm.agree():
        last = _previous(task)
    ensembles = _examined(task, last, comm)
    main, several = ensembles[-1], len(ensembles) > 1
    space, sizes = main.states.space, [len(one.sound) for one in ensembles]
    placed, axis, notes = made_once(lambda: _placed(task, space, main.usual), comm)
    with comm.agree():
        whole, given = space.repeated(main.states.records), placed.readings
        work = Workload(whole.size, len(placed.offered), task.settings, whole, placed.offered)
        work.settings = settled(work, *sizes)
        when = Instant(
            0.0, as_duration(task.interval, axis, "cycle.interval"), last.cycle + 1 if last else 0
        )
        cycle = Cycle(
            when, task.steps, last.learnt if last else 0.0, address(task.seed, Purpose.FILTER)
        )
        learnt = last.further["learnt"] if last and last.further and several else cycle.learnt
        identity = {
            "job": task.job,
            "readings": _digest(placed),
            "members": main.digests,
            "learnt": learnt,
        }
        if several:
            identity["further members"] = [one.digests for one in ensembles[:-1]]
        if (held := placed.status == Status.WITHHELD).any():
            identity["withheld"] = digest_of(np.sort(placed.table.values[held]))
        for one in (one for one in ensembles if not one.source.fixed):
            _require_fresh(task, one, identity)
        shapes = [
            Shape(one.states.size, size, one.states.space, one.source.fixed)
            for one, size in zip(ensembles, sizes, strict=True)
        ]
        together = Together(shapes, work.settings, task.weights, learnt) if several else None
    warnings = [*(text for one in ensembles for text in one.warnings), *notes]
    warnings += parameter_warnings(whole, task.settings, sizes[-1], "further ensembles" * several)
    if task.settings.taper is None and space.size > 100 * sum(sizes) < given.count * 100:
        warnings.append(
            f"{sum(sizes)} members cannot fit {given.count:,} readings, so the spread will "
            "collapse. Give [filter.localization] a radius."
        )
    return Prepared(ensembles, together, placed, axis, work, cycle, identity, warnings)


def _examined(task: Task, last: Record | None, comm: Comm) -> list[Examined]:
    """Those that move should have as many members as in the `last` cycle."""
    *further, main = task.sources
    found = [examined(main, last.size if last else None, 1 if further else 2, comm)]
    sizes = last.further.get("sizes", [])[:-1] if last else []
    for k, source in enumerate(further):
        size = sizes[k] if len(sizes) == len(further) and not source.fixed else None
        found.insert(k, examined(source, size, 2, comm))
    with comm.agree():
        if further:
            require_one_system(found)
        taken = {Path(one.name).parts[0] for one in found[-1].members}
        for name in sorted(taken & {source.folder for source in further}):
            raise InputError(f"ensemble.files takes in {name}, a name that the output needs.")
    return found


def _previous(task: Task) -> Record | None:
    if task.previous is None:
        return None
    if task.previous == task.folder:
        raise InputError("cycle.previous is output.folder; expected a folder for each cycle.")
    if (record := Record.of(task.previous)) is None:
        raise InputError(
            f"cycle.previous is {task.previous}, which holds no finished analysis. Run that cycle "
            "first, or leave the key out of the first."
        )
    return record


def _placed(task: Task, space: Space, usual: Findings) -> tuple[Placed, Reckoning, list[str]]:
    if taper := task.settings.by_level(len(task.sources))[-1].taper:
        taper.check(space)
    with task.read_points() as points:
        axis, notes = axis_of(points), list(points.notes)
        timed = usual.time or task.before is not None or task.after is not None
        if timed and not usual.times:
            raise InputError(
                "cycle.before and cycle.after count from the members' time, but they state none."
            )
        times = on_axis_of(points, usual.times, usual.axis) if timed else None
        placed = placed_in(
            in_order(points, space), space, space.size, times, _window(task, times, axis)
        )
        notes += _remarks(points, placed, None if timed else usual)
    return placed, axis, notes


def _window(task: Task, times: Any, axis: Reckoning) -> tuple[float, float]:
    """With one of its ends given, the other is the members' last time."""
    if task.before is None and task.after is None:
        return -math.inf, math.inf
    before, after = (
        as_duration(getattr(task, key) or 0.0, axis, f"cycle.{key}") for key in ("before", "after")
    )
    if not before + after:
        raise InputError("cycle.before and cycle.after leave no time between them. Raise one.")
    return times[-1] - before, times[-1] + after


def _remarks(points: Points, placed: Placed, untimed: Findings | None) -> list[str]:
    """`untimed` is a member, if the readings were taken whatever their times."""
    counts, extremes = np.bincount(placed.status, minlength=len(Status)), Extremes()
    extremes.add(placed.table.values[placed.status == Status.USED])
    found = list(code_warnings(points.origin, extremes))
    if not counts[Status.USED]:
        causes = ", ".join(f"{counts[one]:,} {one.words}" for one in Status if counts[one])
        found.append(f"No reading can be used ({causes}), so the members stay as they are.")
    elif untimed and untimed.times and untimed.axis.epoch and axis_of(points).epoch:
        own = placed.time[placed.status == Status.USED]
        try:
            (now,) = on_axis_of(points, untimed.times, untimed.axis)
        except InputError:  # A model's calendar may not be that of the readings.
            return found
        day = as_duration(
            "1 month" if axis_of(points).unit == "months" else "1 day", axis_of(points), ""
        )
        if max(own.min() - now, now - own.max()) > max(day, np.ptp(own)):
            ends = axis_of(points).dates(np.array([own.min(), own.max()]))
            span = " to ".join(str(one)[:19] for one in ends)
            found.append(
                f"The members are at {untimed.when}, but the readings run from {span}. All are "
                "used; cycle.before and cycle.after choose among them."
            )
    return found


def _digest(placed: Placed) -> int:
    """Of those that are used, in the order that the analysis gives them."""
    readings = placed.readings
    parts = readings.values, readings.scale, readings.coords
    return zlib.crc32(
        np.array([digest_of(np.asarray(one)[readings.present]) for one in parts]).data
    )


def _require_fresh(task: Task, found: Examined, identity: dict[str, Any]) -> None:
    """Refuse members that an analysis of these very readings has written."""
    members, home = found.members, found.members[0].path.resolve().parent
    home = home.parent if found.source.folder else home
    for folder in {task.folder, task.previous, home} - {None}:
        record = Record.of(folder)  # type: ignore[arg-type]
        if record and record.identity["readings"] == identity["readings"]:
            given = record.identity["members"], *record.identity.get("further members", [])
            changed = set(record.results).difference(*given)
            for member, digest in zip(members, found.digests, strict=True):
                if digest in changed:
                    raise InputError(
                        f"{member} is what the analysis in {folder} made of these same readings, "
                        "and they must not be assimilated twice. Run the model first, or give the "
                        "next readings."
                    )
