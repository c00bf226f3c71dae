"""From the members' files, through the analysis, to the finished folder."""

from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf import __version__
from hpc_enkbf.core import Floats
from hpc_enkbf.diagnostics.offsets import OffsetWatch, sums_by_field
from hpc_enkbf.diagnostics.table import ranks_among, readings_table
from hpc_enkbf.methods.snapshot.analyses import analysis_for, name_of
from hpc_enkbf.methods.snapshot.step import too_far
from hpc_enkbf.methods.snapshot.stored import stored_analysis
from hpc_enkbf.observations.placing import Placed
from hpc_enkbf.offline.folder import drafting
from hpc_enkbf.offline.scratch import Scratch
from hpc_enkbf.offline.task import Prepared, Task
from hpc_enkbf.offline.writing import Refill, write_members, write_statistics
from hpc_enkbf.parallel import release_freed
from hpc_enkbf.run.context import Context
from hpc_enkbf.storage.cycle import STATISTICS, Record
from hpc_enkbf.storage.durable import storing, sync
from hpc_enkbf.storage.readings_file import NAME, write_readings


def execute(task: Task, found: Prepared, context: Context) -> list[str]:
    """Returns the warnings that only the members' values could give. Collective."""
    comm, settings, sound, placed = context.comm, found.work.settings, found.sound, found.placed
    assert found.work.space is not None
    analysis = stored_analysis(settings)(found.work.space, settings, len(sound), comm)
    dtype, size = found.precision, len(found.members)
    with drafting(task.folder, context) as (draft, path):
        store = Scratch(path, analysis.owners, len(sound), size + 4, dtype, comm)
        del analysis.owners
        release_freed()
        predicted = np.zeros((len(placed.readings.values), len(sound)))
        with store.round():
            for row in range(comm.rank, len(sound), comm.size):
                store.put(row, x := found.states.read(sound[row], dtype))
                predicted[:, row] = csr_array(placed.readings.C) @ x
        comm.sum(predicted)
        before = _moments(predicted)
        ranks, late = ranks_among(predicted, placed, task.seed), _offsets(placed, before)
        if settings.gate:
            placed = placed.rejecting(too_far(placed.readings, before, settings.gate))
        if task.statistics:
            store.change(_mean_and_spread, [size, size + 1])
        learnt = analysis.update(store, placed.readings, predicted, found.cycle)
        del predicted
        if task.statistics:
            store.change(_mean_and_spread, [size + 2, size + 3])
        refill = Refill(found, task.seed)
        if found.dropped:
            store.change(refill, range(size))
        results, after = write_members(draft, found, store, refill, task.increments, comm)
        with store.round(), storing(f"in {draft}"):
            if comm.rank == 0:
                if task.statistics:
                    write_statistics(draft / STATISTICS, found, partial(_spare, store, size))
                names = [str(one.relative_to(draft)) for one in draft.rglob("*") if one.is_file()]
                record = Record(
                    cycle=found.cycle.when.number,
                    members=len(sound),
                    size=size,
                    analysis=name_of(analysis_for(settings.analysis, settings.taper is not None)),
                    analysis_time=found.usual.when.rpartition(", ")[2],
                    learnt=learnt,
                    dropped=list(found.dropped.values()),
                    warnings=found.warnings + late,
                    files=sorted([*names, NAME]),
                    identity=found.identity,
                    results=results,
                    version=__version__,
                )
                table = readings_table(placed, before[0], before[1], after, ranks)
                clock = found.axis.attributes()
                write_readings(draft / NAME, table, found.states.space, clock, record.attributes())
                sync(draft / NAME)
    return late


def _spare(store: Scratch, size: int, k: int) -> Floats:
    return store.row(size + k)


def _moments(values: Floats) -> Floats:
    """The mean and the variance of each row, with no copy of the whole."""
    moments = np.empty((2, len(values)))
    for top in range(0, len(values), 2**14):
        part = np.asarray(values[top : top + 2**14], np.float64)
        moments[:, top : top + 2**14] = part.mean(axis=1), part.var(axis=1, ddof=1)
    return moments


def _mean_and_spread(piece: int, states: Any, members: Floats) -> Floats:
    mean, variance = _moments(members)
    return np.column_stack([mean, np.sqrt(variance)])


def _offsets(placed: Placed, expected: Floats) -> list[str]:
    readings, fields = placed.readings, placed.table.fields
    some = np.flatnonzero(readings.present)[:: 1 + readings.count // 2**14]
    labels = np.full(len(some), "") if fields is None else fields[np.asarray(readings.rows)[some]]
    names, numbers = np.unique(labels, return_inverse=True)
    watch, variance = OffsetWatch(names.tolist()), expected[1, some] + readings.scale[some] ** -2.0
    watch.see(
        sums_by_field(numbers, len(names), readings.values[some], expected[0, some], variance), True
    )
    return [watch.notice().replace("and m0", "and the members")] * bool(watch.notice())
