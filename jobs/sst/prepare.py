"""Write the model and the observations of the sea-surface job: python prepare.py [FOLDER]"""

import shutil
import sys
from pathlib import Path

import numpy as np
from ocean import NUGGET, Part, anomalies, observed_cells
from scipy.linalg import block_diag

from hpc_enkbf import Grid, write_model

HERE = Path(__file__).resolve().parent
PARTS = Part(0.141, 81.5, 17.0, 2.33), Part(0.0569, 10.3, 8.11, 0.378)  # from fit.py


def main(folder: Path) -> None:
    grid = Grid.of(sea := anomalies())
    cells = observed_cells(grid)
    sites, seen = grid.coords[cells], np.isin(np.arange(grid.size), cells)
    folder.mkdir(parents=True, exist_ok=True)
    sea.where(grid.unflatten(seen, 0) == 1).to_netcdf(folder / "obs.nc")

    # The state is each part at each sensor. Elsewhere a part is its conditional mean.
    among = [part.covariance(sites, sites) for part in PARTS]
    maps = [
        np.linalg.solve(K, part.covariance(sites, grid.coords)).T
        for part, K in zip(PARTS, among, strict=True)
    ]
    rates = np.repeat([1 / part.memory for part in PARTS], len(sites))
    write_model(
        folder / "model.h5",
        A=-rates,
        R1=2 * rates * block_diag(*among),
        C=np.tile(np.eye(len(sites)), len(PARTS)),
        R2=NUGGET,
        m0=0.0,
        P0=block_diag(*among),
        obs_coords=sites,
        grid=grid,
        to_grid=np.hstack(maps),
    )
    if not (folder / "job.toml").exists():
        shutil.copy(HERE / "job.toml", folder)
    print(f"Wrote {grid.size} cells and {len(sites)} sensors for {folder / 'job.toml'}")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else HERE)
