"""The data of the sea-surface example, and its covariances.

They are OSTIA monthly means from the iris-sample-data package. British Crown copyright,
Met Office; contains public sector information licensed under the Open Government Licence.
"""

from pathlib import Path
from typing import NamedTuple

import iris_sample_data
import numpy as np
import xarray as xr

from hpc_enkbf import Grid
from hpc_enkbf.core.arrays import Floats, Ints

TRAINING = 24  # months
NUGGET = 1e-4  # K²


def anomalies() -> xr.DataArray:
    """Each cell's temperature in K, less its own mean for that calendar month."""
    with xr.open_dataset(Path(iris_sample_data.path) / "ostia_monthly.nc") as file:
        kelvin = file["surface_temperature"].reset_coords(drop=True).astype(float).load()
    months = kelvin.groupby("time.month")
    sea = (months - months.mean()).where(kelvin.notnull().all("time"))
    return sea.drop_vars("month").drop_attrs(deep=False).drop_encoding().rename("anomaly")


def observed_cells(grid: Grid) -> Ints:
    """A random tenth of the ocean's cells, the same on every call."""
    return np.sort(np.random.default_rng(1).choice(grid.size, grid.size // 10, replace=False))


def distance(a: Floats, b: Floats, east: float, north: float) -> Floats:
    """Between rows of (lon, lat), in units of so many degrees. Eastward it is the chord."""
    chord = 360 / np.pi * np.sin(np.radians(a[:, :1] - b[:, 0]) / 2)
    return np.hypot(chord / east, (a[:, 1:] - b[:, 1]) / north)


class Part(NamedTuple):
    """A random field."""

    variance: float  # K²
    east: float  # degrees
    north: float

    def covariance(self, a: Floats, b: Floats) -> Floats:
        """Exponential."""
        return self.variance * np.exp(-distance(a, b, self.east, self.north))


def patterns(parts: tuple[Part, ...], sites: Floats) -> tuple[Floats, Floats]:
    """The variances and shapes of the independent patterns that the sensors can see."""
    return np.linalg.eigh(sum(part.covariance(sites, sites) for part in parts))


def lifetimes(variances: Floats, months: float, power: float) -> Floats:
    """Large patterns last longer. One with a variance of 1 K² lasts `months`."""
    return months * variances**power
