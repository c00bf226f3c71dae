"""The HDF5 observation file."""

import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py

from hpc_enkbf.errors import InputError
from hpc_enkbf.observations.series import Observations

_FORMS = ("dY", "Y", "rate")


def read_observations(path: str | os.PathLike[str]) -> Observations:
    """Open an observation file. Its data are read as they are needed, until `close()`."""
    path = Path(path)
    if not path.is_file():
        raise InputError(
            f"observations.path: there is no file {path}, expected an HDF5 file. Correct the path."
        )
    try:
        with ExitStack() as on_failure:
            file = on_failure.enter_context(h5py.File(path, "r", locking=False))
            observations = _observations_in(file, str(path))
            on_failure.pop_all()
    except (OSError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{path}: cannot be read ({error}). Expected a complete, readable HDF5 file; "
            "check its format and permissions, or copy it again."
        ) from error
    return observations


def _observations_in(file: h5py.File, origin: str) -> Observations:
    forms = [form for form in _FORMS if form in file]
    if "time" not in file or not forms:
        raise InputError(
            f"{origin}: found {', '.join(file) or 'nothing'}, expected the datasets time and "
            "one of dY, Y and rate. Add or rename the missing one."
        )
    for name in ("time", *forms):
        if not isinstance(file[name], h5py.Dataset):
            raise InputError(
                f"{origin}: {name} is a group, expected a dataset. Store it as a plain array."
            )
    data = {form: _GuardedDataset(file[form]) for form in forms}
    return Observations(file["time"], **data, origin=origin, on_close=file.close)


class _GuardedDataset:
    """A dataset that notices when its file is cut short while open.

    HDF5 checks the length only on opening. Afterwards it reads zeros beyond the end.
    """

    def __init__(self, dataset: h5py.Dataset) -> None:
        self.shape = dataset.shape
        self.dtype = dataset.dtype
        self._dataset = dataset
        self._descriptor = dataset.file.id.get_vfd_handle()
        self._length = os.fstat(self._descriptor).st_size

    def __getitem__(self, rows: slice) -> Any:
        values = self._dataset[rows]
        length = os.fstat(self._descriptor).st_size
        if length < self._length:
            raise OSError(f"the file shrank from {self._length} to {length} bytes")
        return values
