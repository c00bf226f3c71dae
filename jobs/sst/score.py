"""Score the sea-surface job at the cells it never saw: python score.py [FOLDER]"""

import sys
from pathlib import Path

import h5py
import numpy as np
from prepare import HERE, load_anomalies, observed_cells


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

    withheld = np.setdiff1d(np.arange(cells), observed_cells(cells))
    truth = anomalies[:, withheld]
    print(f"RMS error at {len(withheld)} withheld cells over {months} months")
    print(f"  climatology  {np.sqrt(np.mean(truth**2)):.3f} K")
    print(f"  filter       {np.sqrt(np.mean((estimate[:, withheld] - truth) ** 2)):.3f} K")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else HERE)
