"""Write the model and the observations of the sea-surface job: python prepare.py [FOLDER]

The data are OSTIA monthly means from the iris-sample-data package. British Crown copyright,
Met Office; contains public sector information licensed under the Open Government Licence.
"""

import shutil
import sys
from pathlib import Path

import h5py
import iris_sample_data
import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.arrays import Floats, Ints
from hpc_enkbf.model import write_model

HERE = Path(__file__).resolve().parent
MEMORY = 4.0  # months for an anomaly to fade by a factor e
REACH = (20.0, 6.0)  # degrees east and north at which one patch of forcing ends
SENSOR_NOISE = 0.05  # K² month: the variance of the error of a monthly mean, times one month


def load_anomalies() -> tuple[Floats, Floats]:
    """The (month, cell) anomalies of the ocean cells in K, and each cell's (lon, lat)."""
    with h5py.File(Path(iris_sample_data.path) / "ostia_monthly.nc", "r", locking=False) as file:
        kelvin = file["surface_temperature"][:].astype(float)
        lon, lat = np.meshgrid(file["longitude"][:], file["latitude"][:])
    ocean = (kelvin < 1e3).all(axis=0)  # land holds the fill value 1e20
    anomalies = kelvin[:, ocean]
    for month in range(12):
        anomalies[month::12] -= anomalies[month::12].mean(axis=0)
    return anomalies, np.column_stack([lon[ocean], lat[ocean]]).astype(float)


def observed_cells(cells: int) -> Ints:
    """A random tenth of the cells, the same on every call."""
    return np.sort(np.random.default_rng(1).choice(cells, cells // 10, replace=False))


def patches(coords: Floats) -> csr_array:
    """Overlapping smooth bumps F, one per column, scaled so that F Fᵀ is a correlation matrix."""
    east, north = REACH
    lon, lat = np.meshgrid(np.arange(0, 360, east / 2), np.arange(-6, 7, north / 2))
    dx = (coords[:, :1] - lon.ravel() + 180) % 360 - 180
    dy = coords[:, 1:] - lat.ravel()
    bumps = np.maximum(1 - np.hypot(dx / east, dy / north), 0) ** 2
    return csr_array(bumps / np.linalg.norm(bumps, axis=1, keepdims=True))


def main(folder: Path) -> None:
    anomalies, coords = load_anomalies()
    months, cells = anomalies.shape
    observed = observed_cells(cells)
    readings = anomalies[:, observed]  # the only temperatures used from here on
    sensors = len(observed)

    folder.mkdir(parents=True, exist_ok=True)
    forcing = np.sqrt(2 * readings.var() / MEMORY) * patches(coords)
    write_model(
        folder / "model.h5",
        A=-1 / MEMORY,
        R1_sqrt=forcing,  # with this A, it sustains the variance that the sensors see
        C=csr_array((np.ones(sensors), (np.arange(sensors), observed)), shape=(sensors, cells)),
        R2=SENSOR_NOISE,
        m0=np.zeros(cells),
        P0_sqrt=forcing / 2,  # a narrow start keeps the first steps stable
        state_coords=coords,
        obs_coords=coords[observed],
        period=[360, 0],  # longitude wraps around; latitude does not
    )
    with h5py.File(folder / "obs.h5", "w") as file:
        file["time"] = np.arange(months + 1.0)  # the edges of the months
        file["rate"] = readings  # a sensor's mean over an interval is the rate of Y
    if not (folder / "job.toml").exists():
        shutil.copy(HERE / "job.toml", folder)
    print(f"Wrote {cells} cells, {sensors} sensors and {months} months for {folder / 'job.toml'}")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else HERE)
