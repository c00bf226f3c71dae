"""Making an HDF5 file on a disk that may fill up.

HDF5 can crash the process when it closes a file after a failed write, so it never sees one.
"""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py


class _Forgiving(io.FileIO):
    """A file that notes its first failure, and drops all that is written after it."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        whole = rest = memoryview(data).cast("B")
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error.with_traceback(None)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


@contextmanager
def new_hdf5(path: Path) -> Iterator[h5py.File]:
    """An empty file to fill. A failed write is raised as an `OSError` at the end of the block."""
    with _Forgiving(path, "w+") as raw:
        try:
            with h5py.File(raw, "w", track_order=True) as file:
                yield file
        finally:
            if raw.failure is not None:
                raise raw.failure
