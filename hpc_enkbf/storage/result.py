"""Writing a result so that no kill can corrupt it.

A published HDF5 file is never modified. New rows go to a journal. From time to time the old rows
and the journal's are copied to a new file, which takes the old one's place in one atomic rename.
"""

import json
import math
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path, PurePosixPath
from typing import Any, Literal, TypeAlias

import h5py
import numpy as np

from hpc_enkbf.core import InputError
from hpc_enkbf.io.hdf5.opening import open_hdf5
from hpc_enkbf.storage.axes import Axes
from hpc_enkbf.storage.durable import replacing, storing, sync
from hpc_enkbf.storage.hdf5 import new_hdf5
from hpc_enkbf.storage.journal import Row, append_row, cut_journal, read_rows
from hpc_enkbf.storage.revisions import Revisions

FORMAT_VERSION = 1

# Wait this many seconds between publications, and this many times as long as the last one took.
SHORTEST_WAIT = 2.0
WAIT_FACTOR = 50

COPY_BYTES = 2**24

Status: TypeAlias = Literal["running", "complete", "stopped", "diverged", "failed"]
Extras: TypeAlias = Callable[[h5py.File], None]


def work_folder(result: Path) -> Path:
    """Where the run that writes `result` keeps its unfinished files."""
    return result.with_name(result.name + ".work")


def open_result(path: Path) -> h5py.File:
    """Open a result for reading, refusing any other file."""
    fix = "Give the file that output.path names in the job."
    try:
        result = open_hdf5(path)
    except FileNotFoundError:
        raise InputError(f"The result {path} does not exist. {fix}") from None
    except OSError as error:
        raise InputError(f"Cannot read {path} as an HDF5 file: {error}. {fix}") from error
    version = result.attrs.get("format_version")
    if version is None or not {"status", "plan"} <= set(result.attrs):
        result.close()
        raise InputError(f"{path} is an HDF5 file, but not a result of `enkbf run`. {fix}")
    if version != FORMAT_VERSION:
        result.close()
        raise InputError(
            f"{path} has format_version {version}; expected {FORMAT_VERSION}. "
            "Read it with the version of hpc_enkbf that wrote it."
        )
    return result


def forecast_start(result: h5py.File) -> float | None:
    """Where the data end, if the result goes on past that."""
    end, first, last = result.attrs.get("data_end", math.inf), result["time"][0], result["time"][-1]
    return float(end) if last - end > 2e-9 * (last - first) + 4 * np.spacing(abs(last)) else None


def smoothed_rows(result: h5py.File) -> int:
    """How many of the first outputs are smoothed. The others still wait for data."""
    if "smoothed_mean" not in result:
        return 0
    return int(np.append(np.isnan(result["smoothed_mean"][:, 0]), True).argmax())


def stored_lag(result: h5py.File) -> float:
    """That of a result with a smoother."""
    return float(json.loads(result.attrs["identity"])["settings"]["output.lag"])


def saved_rows(path: Path) -> int:
    """How many outputs the result and its journal hold between them, without a gap."""
    with open_result(path) as result:
        rows = len(result["time"])
    with suppress(FileNotFoundError):
        for index, _ in read_rows(work_folder(path) / "journal"):
            rows += index == rows
    return rows


class ResultWriter:
    """The one writer of a result. Nothing at `path` changes until there is a row to publish."""

    def __init__(
        self,
        path: Path,
        attributes: Mapping[str, Any],
        resume: bool = False,
        journalled: int = 0,
        axes: Callable[[], Axes] = Axes,
    ) -> None:
        """With `resume`, new rows follow those at `path` and the journal's, up to `journalled`."""
        self.path = path
        self.rows = 0
        self._axes = axes
        self.attributes = dict(attributes)
        self._journal = work_folder(path) / "journal"
        self._revisions = Revisions(work_folder(path) / "revisions")
        self._draft = work_folder(path) / "draft.h5"
        self._shapes: dict[str, tuple[int, ...]] = {}
        self._published = 0
        self._announced = False  # whether the file's status is this run's
        self._started = time.monotonic()
        self._next_publication = self._started
        with self._storing():
            work_folder(path).mkdir(exist_ok=True)
            if resume:
                self._inherit()
            cut_journal(self._journal, max(self.rows, journalled) if resume else 0)
            self.rows = max(self.rows, journalled)
            self._revisions.open(resume)

    def _inherit(self) -> None:
        with open_result(self.path) as old:
            self.attributes = {**old.attrs, **self.attributes}
            self._started -= old.attrs["wall_seconds"]
            self._shapes = {name: old[name].shape[1:] for name in json.loads(old.attrs["fields"])}
            self.rows = self._published = len(old["time"])

    def append(self, when: float, fields: Row) -> None:
        """Journal one output. Its fields are keyed by dataset path, and alike at every output."""
        row = {name: np.asarray(values) for name, values in {"time": when, **fields}.items()}
        shapes = {name: values.shape for name, values in row.items()}
        if self.rows and shapes != self._shapes:
            raise ValueError(f"expected fields of shapes {self._shapes}, found {shapes}")
        with self._storing():
            append_row(self._journal, self.rows, row)
        self._shapes = shapes
        self.rows += 1

    def revise(self, when: float, fields: Row) -> None:
        """Replace some fields of the output at this time."""
        with self._storing():
            self._revisions.add(when, fields)

    def publish_if_due(self) -> None:
        """Publish the new rows, unless the last publication was too recent."""
        stale = self.rows > self._published or (self.rows and not self._announced)
        if stale and time.monotonic() >= self._next_publication:
            self._publish("running", "")

    def sync(self) -> None:
        """Make every row so far survive a crash of the machine."""
        with self._storing():
            if self.rows > self._published:
                sync(self._journal)
            self._revisions.sync()

    def finish(self, status: Status, message: str = "", extras: Sequence[Extras] = ()) -> None:
        """Publish for the last time, with any `extras`, and remove the unfinished files."""
        if self.rows:
            self._publish(status, message, extras)
        with self._storing():
            self._journal.unlink()
        with suppress(OSError):  # Checkpoints and the lock stay.
            work_folder(self.path).rmdir()

    def _publish(self, status: Status, message: str, extras: Sequence[Extras] = ()) -> None:
        started = time.monotonic()
        with self._storing():
            with replacing(self.path, self._draft):
                self._write_draft(status, message, extras)
            self._published, self._announced = self.rows, True
            self._journal.write_bytes(b"")
            self._revisions.clear()
        now = time.monotonic()
        self._next_publication = now + max(SHORTEST_WAIT, WAIT_FACTOR * (now - started))

    def _write_draft(self, status: Status, message: str, extras: Sequence[Extras]) -> None:
        with new_hdf5(self._draft) as draft:
            draft.attrs.update(
                self.attributes,
                format_version=FORMAT_VERSION,
                fields=json.dumps(list(self._shapes)),
                status=status,
                message=message,
                wall_seconds=time.monotonic() - self._started,
            )
            # netCDF can append only to groups that keep the order of their entries.
            groups = {str(up) for name in self._shapes for up in PurePosixPath(name).parents}
            for group in sorted(groups - {"."}):
                draft.create_group(group, track_order=True)
            shapes = {name: (self.rows, *shape) for name, shape in self._shapes.items()}
            datasets = {name: draft.create_dataset(name, shapes[name], "f8") for name in shapes}
            self._copy_published(datasets)
            self._copy_journal(datasets)
            self._revisions.apply(datasets, complete=status == "complete")
            self._axes().attach(draft, datasets)
            for add in extras:
                add(draft)

    def _copy_published(self, datasets: Mapping[str, h5py.Dataset]) -> None:
        if not self._published:
            return
        with open_hdf5(self.path) as old:
            for name, dataset in datasets.items():
                block = max(1, COPY_BYTES // (8 * max(1, math.prod(self._shapes[name]))))
                for start in range(0, self._published, block):
                    rows = slice(start, min(start + block, self._published))
                    dataset[rows] = old[name][rows]

    def _copy_journal(self, datasets: Mapping[str, h5py.Dataset]) -> None:
        missing = set(range(self._published, self.rows))
        for index, row in read_rows(self._journal):
            if index in missing:
                missing.remove(index)
                for name, dataset in datasets.items():
                    dataset[index] = row[name]
        if missing:
            raise OSError(f"output {min(missing)} is missing or damaged in {self._journal}")

    def _storing(self) -> AbstractContextManager[None]:
        return storing(f"the result {self.path}")
