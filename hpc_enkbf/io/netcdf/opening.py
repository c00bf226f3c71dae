"""Open netCDF files for reading, on file systems with or without locks."""

import mmap
from pathlib import Path
from typing import Any


def open_netcdf(path: Path) -> Any:
    """A file that cannot be locked is mapped into memory, which takes no lock.

    So is a classic one, which would otherwise read as zeros where it was cut short.
    """
    import netCDF4

    with path.open("rb") as file:
        if file.read(3) != b"CDF":
            try:
                return netCDF4.Dataset(path)
            except OSError:
                pass
        memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return netCDF4.Dataset(f"{path.name} in memory", memory=memory)
