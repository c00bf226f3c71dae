"""What an analysis will take, and whether the machine has that."""

import shutil

import numpy as np

from hpc_enkbf.core import InputError, format_bytes, format_seconds, format_table
from hpc_enkbf.methods.snapshot.analyses import analysis_for, name_of
from hpc_enkbf.methods.snapshot.stored import stored_analysis
from hpc_enkbf.models import Cut
from hpc_enkbf.observations.placing import Status
from hpc_enkbf.offline.task import Prepared, Task
from hpc_enkbf.parallel import Comm, nodes
from hpc_enkbf.run.memory import check_memory
from hpc_enkbf.storage.result import work_folder

_PYTHON, _START = 250 * 2**20, 2.0
"""The bytes and the seconds that the program takes by itself."""


def _held(found: Prepared) -> int:
    """The bytes of the space and the readings, of which a machine has one copy."""
    return 34 * found.states.size + 230 * len(found.placed.time)


def _working(found: Prepared, ranks: int) -> int:
    """The bytes that a rank adds to those."""
    work, size = found.work, len(found.sound)
    update = 8 * stored_analysis(work.settings).doubles(work, size, ranks)
    return 20 * work.dim + (8 * size + 80) * work.readings + max(update, 30 * work.dim)


def _seconds(found: Prepared, ranks: int) -> float:
    work, size = found.work, len(found.sound)
    kind = analysis_for(work.settings.analysis, work.settings.taper is not None)
    update = kind.seconds(work, size, found.cycle.steps, Cut()) / (
        ranks if work.settings.taper else 1
    )
    passes = 4e-8 * work.dim * size * (1.5 if work.settings.inflation else 1)
    return _START + 3e-7 * work.dim + 4e-6 * work.readings + update + passes / min(ranks, size)


def _disk(task: Task, found: Prepared) -> int:
    sizes = {one.path: one.path.stat().st_size for one in found.sound}
    copies = sum(sizes.values()) * len({one.name for one in found.members}) // len(sizes)
    rows = len(found.members) * (1 + task.increments) + 9 * task.statistics
    return (
        copies + rows * found.states.size * found.precision.itemsize + 80 * len(found.placed.time)
    )


def admit(task: Task, found: Prepared, comm: Comm) -> None:
    """Refuse an analysis that does not fit in memory or on the disk. Collective."""
    machines = nodes(comm)
    with comm.agree():
        fix = 'Give a radius and filter.analysis = "letkf", which works in pieces'
        check_memory([_working(found, comm.size)] * comm.size, machines, fix)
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
    space, settings, members = found.states.space, found.work.settings, found.members
    counts = np.bincount(found.placed.status, minlength=len(Status))
    fields = (f"{one.name} ({one.states.stop - one.first:,})" for one in space.layouts)
    kind = name_of(analysis_for(settings.analysis, settings.taper is not None))
    unit = "km" if space.metric == "sphere" else space.axis_units[0]
    rows = {
        "Members": f"{len(members)}, from {members[0]} to {members[-1]}",
        "Time": found.usual.when or "not stated",
        "States": f"{space.size:,}: {', '.join(fields)}",
        "Readings": ", ".join(f"{counts[one]:,} {one.words}" for one in Status if counts[one]),
        "Analysis": kind + (f", radius {settings.taper.radius:g} {unit}" if settings.taper else ""),
        "Memory": f"{format_bytes(_PYTHON + _working(found, ranks))} for each of {ranks} ranks, "
        f"and {format_bytes(_held(found))} on each machine",
        "Disk": f"{format_bytes(_disk(task, found))} at the most",
        "Duration": f"about {format_seconds(_seconds(found, ranks))} (projected, with a fast disk)",
    }
    return format_table(list(rows.items()))
