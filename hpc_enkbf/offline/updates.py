"""The update of the members' working copies: of the main ensemble alone, or of several."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.core import Floats
from hpc_enkbf.diagnostics.offsets import OffsetWatch, sums_by_field
from hpc_enkbf.diagnostics.table import normal_ranks, ranks_among
from hpc_enkbf.methods.shared.mixture import Mixture
from hpc_enkbf.methods.snapshot.step import too_far
from hpc_enkbf.methods.snapshot.stored import stored_analysis
from hpc_enkbf.observations.placing import Placed
from hpc_enkbf.offline.scratch import Scratch
from hpc_enkbf.offline.task import Prepared, Task
from hpc_enkbf.parallel import Comm, release_freed

_SPARE = 4
"""The rows after the members', for the mean and the spread before and after."""


class Updated(NamedTuple):
    """Beside the members."""

    placed: Placed  # after any gate
    expected: Floats  # the mean and the variance of the forecast's readings
    ranks: Any
    warnings: list[str]
    learnt: float  # for the main ensemble
    further: dict[str, Any]  # see `Record`
    acted: int = 0  # how many values the bounds moved


def update_alone(task: Task, found: Prepared, path: Path, comm: Comm) -> tuple[list[Any], Updated]:
    """Also returns the working copy, in a list. Collective."""
    settings, main, placed = found.work.settings, found.main, found.placed
    sound, dtype, size = main.sound, found.precision, len(main.members)
    assert found.work.space is not None
    analysis = stored_analysis(found.work)(found.work.space, settings, len(sound), comm)
    store = Scratch(path / "0", analysis.owners, len(sound), size + _SPARE, dtype, comm)
    del analysis.owners
    release_freed()
    predicted = np.zeros((len(placed.readings.values), len(sound)))
    with store.round():
        for row in range(comm.rank, len(sound), comm.size):
            store.put(row, x := main.states.read(sound[row], dtype))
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
    comm.sum(analysis.acted)
    if task.statistics:
        store.change(_mean_and_spread, [size + 2, size + 3])
    return [store], Updated(placed, before, ranks, late, learnt, {}, int(analysis.acted[0]))


def update_together(
    task: Task, found: Prepared, path: Path, comm: Comm
) -> tuple[list[Any], Updated]:
    """All ranks read, and the first analyses. Each ensemble has a working copy. Collective."""
    stores = []
    for k, one in enumerate(found.ensembles):
        whole, sound = np.zeros(one.states.size, np.int64), one.sound
        count = len(one.members) + _SPARE
        stores.append(store := Scratch(path / str(k), whole, len(sound), count, np.float64, comm))
        with store.round():
            for row in range(comm.rank, len(sound), comm.size):
                store.put(row, one.states.read(sound[row], np.float64))
    members = []
    for store in stores:
        with store.round():
            members += [store.members()] if comm.rank == 0 else []
    with comm.agree():
        rows, done = _analysed(task, found, members) if comm.rank == 0 else ([], None)
    for k, store in enumerate(stores):
        with store.round():
            for row, x in rows[k].items() if rows else ():
                store.put(row, x)
    # Only the first rank writes the table of readings.
    return stores, done or Updated(found.placed, np.empty(0), None, [], 0.0, {})


def _analysed(
    task: Task, found: Prepared, members: Sequence[Floats]
) -> tuple[list[dict[int, Floats]], Updated]:
    """With the new rows of each working copy."""
    together, size = found.together, len(found.main.members)
    assert together is not None
    done = together.update(members, found.placed, found.cycle.when, task.seed, task.statistics)
    rows = [
        {} if shape.fixed else dict(enumerate(x.T))
        for shape, x in zip(together.shapes, done.members, strict=True)
    ]
    for k, own in enumerate((members, done.members)) if task.statistics else ():
        mixture = together.mixture(own, done.weights)
        rows[-1] |= {size + 2 * k: mixture.mean, size + 2 * k + 1: _spread(mixture)}
    sizes = [len(one.members) for one in found.ensembles]
    further = {"learnt": done.learnt, "weights": done.weights.tolist(), "sizes": sizes}
    ranks = normal_ranks(done.expected, found.total, found.placed, task.seed)
    late = _offsets(found.placed, done.expected) + [done.notice] * bool(done.notice)
    learnt = done.learnt["inflation"][-1]
    return rows, Updated(done.placed, done.expected, ranks, late, learnt, further, done.acted)


def _spread(mixture: Mixture) -> Floats:
    """The standard deviation of each of the main ensemble's states."""
    variance = np.zeros(len(mixture.mean))
    for level, x, factor, _ in mixture.parts:
        for column in x.T:
            variance += factor * mixture.lifted(level, column) ** 2
    return np.sqrt(variance)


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
