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
from hpc_enkbf.io.netcdf.space import opened
from hpc_enkbf.methods import FilterSettings
from hpc_enkbf.methods.snapshot.analyses import settled
from hpc_enkbf.methods.snapshot.step import Instant
from hpc_enkbf.methods.snapshot.stored import Cycle
from hpc_enkbf.methods.snapshot.workload import Workload
from hpc_enkbf.noise import Purpose, address
from hpc_enkbf.observations import Points, in_order
from hpc_enkbf.observations.placing import Placed, Status, on_axis_of, placed_in
from hpc_enkbf.observations.survey import Extremes, code_warnings
from hpc_enkbf.offline.inspection import Findings, faults_among, inspect
from hpc_enkbf.offline.members import Member, States, digest_of, members_of
from hpc_enkbf.parallel import Comm, made_once
from hpc_enkbf.space import Space
from hpc_enkbf.storage.cycle import Record


@dataclass(frozen=True)
class Task:
    """The keys of a job, with whole paths."""

    files: list[Path]
    variables: list[str]
    grid: dict[str, Any]  # the keywords of `Space.of`
    size: int | None
    may_drop: int
    blown_up: float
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

    members: list[Member]
    dropped: dict[int, str]  # why, by the member's number
    usual: Findings  # of a sound member
    states: States
    placed: Placed
    axis: Reckoning  # of the readings' times
    work: Workload  # with the analysis chosen
    cycle: Cycle
    identity: dict[str, Any]
    warnings: list[str]

    @property
    def precision(self) -> np.dtype:
        """That of the working copy. Rounding after a fixed inflation would change the analysis."""
        single = self.usual.single and self.work.settings.inflation in (0, "auto")
        return np.dtype(np.float32 if single else np.float64)

    @property
    def sound(self) -> list[Member]:
        """Those that are analysed."""
        return [one for k, one in enumerate(self.members) if k not in self.dropped]


def prepared(task: Task, comm: Comm) -> Prepared:
    """Read the readings and look at every member. Collective."""
    with comm.agree():
        last = _previous(task)
        members = (
            members_of(task.files, task.size or (last.size if last else None))
            if comm.rank == 0
            else []
        )
    members = comm.broadcast(members)
    parts = comm.allgather(
        [inspect(one, task.variables) for one in members[comm.rank :: comm.size]]
    )
    found = [parts[k % comm.size][k // comm.size] for k in range(len(members))]
    with comm.agree():
        dropped = faults_among(members, found, task.blown_up)
        _require_enough(task, len(members), dropped)
    sound = {k: one for k, one in enumerate(found) if k not in dropped and not isinstance(one, str)}
    first, usual = next(iter(sound.items()))
    space, placed, axis, notes = made_once(lambda: _placed(task, members[first], usual), comm)
    states = States(space, usual.time, len(usual.times) if usual.time else 1)
    with comm.agree():
        whole, given = space.repeated(states.records), placed.readings
        work = Workload(whole.size, len(placed.offered), task.settings, whole, placed.offered)
        work.settings = settled(work, len(sound))
        when = Instant(
            0.0, as_duration(task.interval, axis, "cycle.interval"), last.cycle + 1 if last else 0
        )
        cycle = Cycle(
            when, task.steps, last.learnt if last else 0.0, address(task.seed, Purpose.FILTER)
        )
        digests = [sound[k].digest if k in sound else 0 for k in range(len(members))]
        identity = {
            "job": task.job,
            "readings": _digest(placed),
            "members": digests,
            "learnt": cycle.learnt,
        }
        if (held := placed.status == Status.WITHHELD).any():
            identity["withheld"] = digest_of(np.sort(placed.table.values[held]))
        _require_fresh(task, members, identity)
    warnings = [*(f"{why} It is dropped and refilled." for why in dropped.values()), *notes]
    if task.settings.taper is None and space.size > 100 * len(sound) < given.count * 100:
        warnings.append(
            f"{len(sound)} members cannot fit {given.count:,} readings, so the spread will "
            "collapse. Give [filter.localization] a radius."
        )
    return Prepared(members, dropped, usual, states, placed, axis, work, cycle, identity, warnings)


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


def _require_enough(task: Task, size: int, faults: dict[int, str]) -> None:
    if len(faults) <= task.may_drop and size - len(faults) >= 2:
        return
    lines = [f"  {why}" for why in faults.values()]
    fix = "Run them again, or raise ensemble.may_drop to have them dropped and refilled."
    raise InputError(
        "\n".join(
            [
                f"{len(faults)} of the {size} members cannot be used:",
                *lines[:20],
                *["  ..."] * (len(lines) > 20),
                fix if 2 * len(faults) < size else "Check ensemble.files and ensemble.variables.",
            ]
        )
    )


def _placed(
    task: Task, member: Member, usual: Findings
) -> tuple[Space, Placed, Reckoning, list[str]]:
    with opened(member.path) as dataset:
        try:
            space = Space.of(dataset.isel(member.entry), task.variables, **task.grid)
        except InputError as error:
            raise InputError(
                f"{member}: {error} (In a job, those are keys of [ensemble].)"
            ) from error
    if task.settings.taper:
        task.settings.taper.check(space)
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
    return space, placed, axis, notes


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


def _require_fresh(task: Task, members: list[Member], identity: dict[str, Any]) -> None:
    """Refuse members that an analysis of these very readings has written."""
    for folder in {task.folder, task.previous, members[0].path.resolve().parent} - {None}:
        record = Record.of(folder)  # type: ignore[arg-type]
        if record and record.identity["readings"] == identity["readings"]:
            changed = set(record.results) - set(record.identity["members"])
            for member, digest in zip(members, identity["members"], strict=True):
                if digest in changed:
                    raise InputError(
                        f"{member} is what the analysis in {folder} made of these same readings, "
                        "and they must not be assimilated twice. Run the model first, or give the "
                        "next readings."
                    )
