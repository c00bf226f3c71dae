"""Score the sea-surface job at the cells it never saw: python score.py [FOLDER]"""

import sys
from pathlib import Path

import h5py
import numpy as np
from prepare import HERE, load_anomalies, observed_cells

from hpc_enkbf.figures.maps import panels


def main(folder: Path) -> None:
    path = folder / "result.h5"
    if not path.is_file():
        sys.exit(f"There is no {path}. Make it with: enkbf run {folder / 'job.toml'}")
    anomalies, _ = load_anomalies()
    months, cells = anomalies.shape
    with h5py.File(path, "r") as result:
        if result.attrs["status"] != "complete" or len(result["time"]) != months + 1:
            sys.exit(f"{path} is not a complete run with one output for each of {months} months.")
        estimate = result["mean"][1:]  # at the end of a month, the filter has seen that month
        east, north = result["x"][:], result["y"][:]

    withheld = np.setdiff1d(np.arange(cells), observed_cells(cells))
    truth = anomalies[:, withheld]
    print(f"RMS error at {len(withheld)} withheld cells over {months} months")
    print(f"  climatology  {np.sqrt(np.mean(truth**2)):.3f} K")
    print(f"  filter       {np.sqrt(np.mean((estimate[:, withheld] - truth) ** 2)):.3f} K")

    seen = anomalies[-1].copy()
    seen[withheld] = np.nan
    maps = {"Observed": seen, "Filter's mean": estimate[-1], "All cells": anomalies[-1]}
    figure = panels(east, north, maps, alike=tuple(maps))
    figure.suptitle("Sea-surface temperature anomaly in K, September 2010 (OSTIA, Met Office)")
    figure.savefig(folder / "sst-map.png", dpi=110)
    print(f"Wrote {folder / 'sst-map.png'}")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else HERE)
