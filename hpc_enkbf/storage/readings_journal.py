"""A run's table of readings while it grows. The journal lasts as long as the checkpoints do."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np

from hpc_enkbf.core.time_axis import axis_of
from hpc_enkbf.diagnostics.table import Table, joined
from hpc_enkbf.estimators import Problem
from hpc_enkbf.storage.durable import replacing, storing, sync
from hpc_enkbf.storage.journal import append_row, cut_journal, read_rows
from hpc_enkbf.storage.readings_file import readings_path, write_readings
from hpc_enkbf.storage.result import work_folder

_WHOLE = {"used": bool, "status": np.int8, "rank": np.int32, "cycle": np.int32, "sensor": np.int32}
_BATCH = 2**16


def journal_path(result: Path) -> Path:
    """Where it is."""
    return work_folder(result) / "readings"


def journalled(result: Path) -> int:
    """How many analyses it holds."""
    return sum(1 for _ in read_rows(path)) if (path := journal_path(result)).exists() else 0


class ReadingsJournal:
    """Keeps the first `count` analyses of an earlier run, and adds to them."""

    def __init__(self, result: Path, problem: Problem, members: int, count: int) -> None:
        self._result, self._problem, self._members, self.count = result, problem, members, count
        self._path = journal_path(result)
        with self._storing():
            cut_journal(self._path, count)

    def append(self, table: Table) -> None:
        """That of the next analysis. A journal holds only numbers, so names go as their letters."""
        names, numbers = np.unique(table["field"], return_inverse=True)
        row: Table = table | {"field": numbers, "letters": names[:, None].view(np.uint32)}
        row = {name: np.asarray(values, np.float64) for name, values in row.items()}
        with self._storing():
            append_row(self._path, self.count, row)
        self.count += 1

    def sync(self) -> None:
        """Make all so far survive a crash of the machine."""
        with self._storing():
            sync(self._path)

    def publish(self) -> None:
        """Replace the table beside the result, if there has been an analysis."""
        if not self.count:
            return
        space, clock = self._problem.model.space, axis_of(self._problem.source)
        with self._storing(), replacing(readings_path(self._result)) as draft:
            batches, stated = self._batches(), {"members": self._members}
            write_readings(draft, next(batches), space, clock.attributes(), stated, batches)

    def remove(self) -> None:
        """Once no checkpoint needs it."""
        with self._storing():
            self._path.unlink()

    def _batches(self) -> Iterator[Table]:
        tables, rows, read = [], 0, 0
        for read, (_, row) in enumerate(read_rows(self._path), 1):
            table = {name: row[name].astype(_WHOLE.get(name, np.float64)) for name in row}
            letters = table.pop("letters").astype(np.uint32)
            names = letters.view(f"U{letters.shape[1]}")[:, 0]
            tables.append(table | {"field": names[table["field"].astype(int)]})
            if (rows := rows + 1 + len(table["time"])) >= _BATCH or read == self.count:
                yield joined(tables)
                tables, rows = [], 0
        if read < self.count:
            raise OSError(f"analysis {read} is missing or damaged in {self._path}")

    def _storing(self) -> AbstractContextManager[None]:
        return storing(f"the readings {readings_path(self._result)}")
