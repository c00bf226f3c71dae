"""Write the model and the observations of the sea-surface job: python prepare.py [FOLDER]"""

import shutil
import sys
from pathlib import Path

import numpy as np
from ocean import NUGGET, Part, anomalies, lifetimes, observed_cells, patterns

from hpc_enkbf import Grid, write_model

HERE = Path(__file__).resolve().parent
# From fit.py.
PARTS = Part(0.141, 81.5, 17.0), Part(0.0569, 10.3, 8.11)
MEMORY = 4.06, 0.501


def main(folder: Path) -> None:
    grid = Grid.of(sea := anomalies())
    cells = observed_cells(grid)
    sites, seen = grid.coords[cells], np.isin(np.arange(grid.size), cells)
    folder.mkdir(parents=True, exist_ok=True)
    sea.where(grid.unflatten(seen, 0) == 1).to_netcdf(folder / "obs.nc")

    # The state is each pattern's amplitude. Between sensors a pattern is its conditional mean.
    variances, shapes = patterns(PARTS, sites)
    rates = 1 / lifetimes(variances, *MEMORY)
    write_model(
        folder / "model.h5",
        A=-rates,
        R1=2 * rates * variances,
        C=shapes,
        R2=NUGGET,
        m0=0.0,
        P0=variances,
        obs_coords=sites,
        grid=grid,
        to_grid=sum(part.covariance(grid.coords, sites) for part in PARTS) @ shapes / variances,
    )
    if not (folder / "job.toml").exists():
        shutil.copy(HERE / "job.toml", folder)
    print(f"Wrote {grid.size} cells and {len(sites)} sensors for {folder / 'job.toml'}")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else HERE)
