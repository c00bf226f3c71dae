"""What an analysis will take, and whether the machine has that."""

import shutil
from collections.abc import Iterator
from typing import Any

import numpy as np

from hpc_enkbf.core import InputError, format_bytes, format_seconds, format_table
from hpc_enkbf.methods.snapshot.analyses import analysis_for, name_of
from hpc_enkbf.methods.snapshot.stored import stored_analysis
from hpc_enkbf.methods.snapshot.workload import Workload
from hpc_enkbf.models import Cut
from hpc_enkbf.observations.placing import Status
from hpc_enkbf.offline.task import Prepared, Task
from hpc_enkbf.parallel import Comm, nodes
from hpc_enkbf.run.memory import check_memory
from hpc_enkbf.storage.result import work_folder

_PYTHON, _START = 250 * 2**20, 2.0
"""The bytes and the seconds that the program takes by itself."""
_TRANSFERS, _PAIR = 300, 48
"""The bytes that transfers take for each state, and a shared gain for two readings in reach."""


def _held(found: Prepared) -> int:
    """The bytes of the spaces and the readings, of which a machine has one copy."""
    return 34 * sum(one.states.size for one in found.ensembles) + 230 * len(found.placed.time)


def _working(found: Prepared, ranks: int) -> list[int]:
    """The bytes that each rank adds to those."""
    work, size = found.work, found.total
    if found.together:
        each = 20 * work.dim + _TRANSFERS * sum(one.states.size for one in found.ensembles)
        return [each + _shared(found), *[each] * (ranks - 1)]
    update = 8 * stored_analysis(work).doubles(work, size, ranks)
    return [20 * work.dim + (8 * size + 80) * work.readings + max(update, 30 * work.dim)] * ranks


def _levels(found: Prepared) -> Iterator[tuple[Workload, int, Any]]:
    """For each ensemble that has a spread: its work, the members in its gain, and its analysis."""
    work, count = found.work, len(found.ensembles)
    for k, (one, own) in enumerate(
        zip(found.ensembles, work.settings.by_level(count), strict=True)
    ):
        if len(one.sound) > 1:
            finer = (len(other.sound) for other in found.ensembles[k + 1 :])
            size = len(one.sound) + (0 if one.source.fixed else sum(finer))
            level = Workload(one.states.size, work.readings, own, one.states.space, work.coords)
            yield level, size, analysis_for(own.analysis, own.taper is not None)


def _shared(found: Prepared) -> int:
    """The bytes for several ensembles: the members, their anomalies and the new ones, the
    covariances among the readings, and each one's own analysis.
    """
    work = found.work
    total = 40 * sum(one.states.size * len(one.sound) for one in found.ensembles)
    total += (32 * found.total + 160) * work.readings
    for level, size, kind in _levels(found):
        total += 8 * (2 * size * level.dim + kind.doubles(level, size, size))
        total += _PAIR * _pairs(level)
    return total


def _pairs(work: Workload) -> int:
    """Of readings within the taper's reach of each other."""
    taper, coords = work.settings.taper, np.asarray(work.coords)
    return taper.entries_between(coords, coords, work.space) if taper and work.space else 0


def _seconds(found: Prepared, ranks: int) -> float:
    work, size = found.work, found.total
    if found.together:  # the transfers, the shared gain, and each ensemble's own analysis
        update = 7e-6 * sum(one.states.size for one in found.ensembles)
        for level, count, kind in _levels(found):
            update += 1e-6 * _pairs(level) + kind.seconds(level, count, 1.0, Cut())
    else:
        kind = analysis_for(work.settings.analysis, work.settings.taper is not None)
        update = kind.seconds(work, size, found.cycle.steps, Cut())
        update /= ranks if work.settings.taper else 1
    values = sum(one.states.size * len(one.sound) for one in found.ensembles)
    passes = 1.7e-8 * values * (1.5 if work.settings.inflation else 1)
    return _START + 3e-7 * work.dim + 2.5e-6 * work.readings + update + passes / min(ranks, size)


def _disk(task: Task, found: Prepared) -> int:
    total = 80 * len(found.placed.time)
    for own in found.ensembles:
        rows = len(own.members) + 9 * (task.statistics and own is found.main)
        if not own.source.fixed:
            sizes = {one.path: one.path.stat().st_size for one in own.sound}
            total += sum(sizes.values()) * len({one.name for one in own.members}) // len(sizes)
            rows += len(own.members) * task.increments
        total += rows * own.states.size * found.precision.itemsize
    return total


def admit(task: Task, found: Prepared, comm: Comm) -> None:
    """Refuse an analysis that does not fit in memory or on the disk. Collective."""
    machines = nodes(comm)
    with comm.agree():
        fix = 'Give a radius and filter.analysis = "letkf", which works in pieces'
        if found.together:
            fix = "With [[further]] one rank holds all. Give fewer members or a smaller radius"
        check_memory(_working(found, comm.size), machines, fix)
        if comm.rank == 0 and (needed := _disk(task, found)) > (free := _free(task)):
            raise InputError(
                f"The analysis takes about {format_bytes(needed)} in {task.folder.parent} while it "
                f"runs, where {format_bytes(free)} is free. Make room, or change output.folder."
            )


def _free(task: Task) -> int:
    """With what a run that was killed has left behind."""
    left = (path for path in work_folder(task.folder).rglob("*") if path.is_file())
    return shutil.disk_usage(task.folder.parent).free + sum(
        512 * one.stat().st_blocks for one in left
    )


def outline(task: Task, found: Prepared, ranks: int) -> str:
    """For `enkbf check`."""
    space, settings, members = found.main.states.space, found.work.settings, found.main.members
    counts = np.bincount(found.placed.status, minlength=len(Status))
    fields = (f"{one.name} ({one.states.stop - one.first:,})" for one in space.layouts)
    kind = name_of(analysis_for(settings.analysis, settings.taper is not None))
    unit = "km" if space.metric == "sphere" else space.axis_units[0]
    first, *others = (format_bytes(_PYTHON + one) for one in _working(found, ranks))
    memory = f"{first} for each of {ranks} ranks"
    if found.together and others:
        memory = f"{first} for the first of {ranks} ranks, {others[0]} for each other"
    further = {
        one.source.key: f"{len(one.members)} {'fixed' if one.source.fixed else 'moving'} members "
        f"of {one.states.size:,} states, from {one.members[0]} to {one.members[-1]}"
        + (f", radius {own.taper.radius:g} {unit}" if own.taper else "")
        for one, own in zip(found.ensembles, settings.by_level(len(found.ensembles)), strict=True)
        if one is not found.main
    }
    taper = settings.by_level(len(found.ensembles))[-1].taper
    rows = {
        "Members": f"{len(members)}, from {members[0]} to {members[-1]}",
        "Time": found.main.usual.when or "not stated",
        "States": f"{space.size:,}: {', '.join(fields)}",
        **further,
        "Readings": ", ".join(f"{counts[one]:,} {one.words}" for one in Status if counts[one]),
        "Analysis": kind + (f", radius {taper.radius:g} {unit}" if taper else ""),
        "Memory": f"{memory}, and {format_bytes(_held(found))} on each machine",
        "Disk": f"{format_bytes(_disk(task, found))} at the most",
        "Duration": f"about {format_seconds(_seconds(found, ranks))} (projected, with a fast disk)",
    }
    return format_table(list(rows.items()))
