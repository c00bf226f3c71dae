"""From the members' files, through the analysis, to the finished folder."""

from functools import partial

from scipy.sparse import csr_array

from hpc_enkbf import __version__
from hpc_enkbf.core import Floats
from hpc_enkbf.diagnostics.table import readings_table
from hpc_enkbf.methods.snapshot.analyses import analysis_for, name_of
from hpc_enkbf.offline.folder import drafting
from hpc_enkbf.offline.scratch import Scratch
from hpc_enkbf.offline.task import Prepared, Task
from hpc_enkbf.offline.updates import Updated, update_alone, update_together
from hpc_enkbf.offline.writing import Refill, write_members, write_statistics
from hpc_enkbf.run.context import Context
from hpc_enkbf.storage.cycle import STATISTICS, Record
from hpc_enkbf.storage.durable import storing, sync
from hpc_enkbf.storage.readings_file import NAME, write_readings


def execute(task: Task, found: Prepared, context: Context) -> list[str]:
    """Returns, on the first rank, the warnings that only the members' values give. Collective."""
    comm, main, results = context.comm, found.main, []
    with drafting(task.folder, context) as (draft, path):
        update = update_together if found.together else update_alone
        stores, done = update(task, found, path, comm)
        for one, store in zip(found.ensembles, stores, strict=True):
            if not one.source.fixed:
                refill = Refill(one, [task.seed, found.cycle.when.number])
                if one.dropped:
                    store.change(refill, range(len(one.members)))
                digests, share = write_members(draft, one, store, refill, task.increments, comm)
                results += digests
        comm.sum(after := csr_array(found.placed.readings.C) @ share)  # The main one came last.
        with store.round(), storing(f"in {draft}"):
            if comm.rank == 0:
                if task.statistics:
                    spare = partial(_spare, store, len(main.members))
                    write_statistics(draft / STATISTICS, main, spare)
                names = [str(one.relative_to(draft)) for one in draft.rglob("*") if one.is_file()]
                record = _record(found, done, sorted([*names, NAME]), sorted(results))
                mean, variance = done.expected
                table = readings_table(done.placed, mean, variance, after, done.ranks)
                clock = found.axis.attributes()
                write_readings(draft / NAME, table, main.states.space, clock, record.attributes())
                sync(draft / NAME)
    return done.warnings


def _record(found: Prepared, done: Updated, files: list[str], results: list[int]) -> Record:
    settings = found.work.settings
    return Record(
        cycle=found.cycle.when.number,
        members=found.total,
        size=len(found.main.members),
        analysis=name_of(analysis_for(settings.analysis, settings.taper is not None)),
        analysis_time=found.main.usual.when.rpartition(", ")[2],
        learnt=done.learnt,
        dropped=[why for one in found.ensembles for why in one.dropped.values()],
        warnings=found.warnings + done.warnings,
        files=files,
        identity=found.identity,
        results=results,
        version=__version__,
        further=done.further,
        bounds_acted=done.acted,
    )


def _spare(store: Scratch, size: int, k: int) -> Floats:
    return store.row(size + k)
