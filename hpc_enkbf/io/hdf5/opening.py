"""Open HDF5 files for reading, on file systems with or without locks."""

from os import PathLike

import h5py


def open_hdf5(path: str | PathLike[str]) -> h5py.File:
    """Take no lock, unless this process has the file open with one, as HDF5 then insists."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking" not in str(error):
            raise
        return h5py.File(path, "r")
