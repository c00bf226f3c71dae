"""Later values for outputs that a result already has, such as a smoother's."""

from collections.abc import Mapping
from pathlib import Path

import h5py
import numpy as np

from hpc_enkbf.storage.durable import sync
from hpc_enkbf.storage.journal import Row, append_row, cut_journal, read_rows


class Revisions:
    """A journal in which the last record for a time wins, so a resumed run may repeat any."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def open(self, resume: bool) -> None:
        """Keep the sound records of an earlier run, or none."""
        if resume and self._path.exists():
            cut_journal(self._path, 1)
        else:
            self.clear()

    def add(self, when: float, fields: Row) -> None:
        """For the output nearest to this time."""
        append_row(self._path, 0, {"time": np.array(when), **fields})

    def sync(self) -> None:
        """Make them survive a crash of the machine."""
        if self._path.exists():
            sync(self._path)

    def clear(self) -> None:
        """Once they are published."""
        self._path.unlink(missing_ok=True)

    def apply(self, datasets: Mapping[str, h5py.Dataset], complete: bool) -> None:
        """Write them into a draft. One that is `complete` may have no output still waiting."""
        times = datasets["time"][:]
        slack = 1e-7 * np.ptp(times) + 8 * np.spacing(np.abs(times).max())
        for _, row in read_rows(self._path) if self._path.exists() else ():
            gaps = np.abs(times - row["time"])
            for name in row.keys() - {"time"} if gaps.min() <= slack else ():
                datasets[name][gaps.argmin()] = row[name]
        if complete and "smoothed_mean" in datasets:
            for time in times[np.isnan(datasets["smoothed_mean"][:, 0])][:1]:
                raise OSError(f"the smoothed output at time {time:.12g} was lost from {self._path}")
