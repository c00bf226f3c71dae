"""Compare the finished cycles with an ensemble that runs free, and draw shallow-water.png."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from prepare import DAYS, HERE, run


def mean_h(folder: Path) -> xr.DataArray:
    return xr.concat([xr.load_dataset(path).h[0] for path in folder.glob("m*.nc")], "n").mean("n")


def error(h: xr.DataArray, table: pd.DataFrame) -> float:
    read = h.interp(x=xr.DataArray(table.x), y=xr.DataArray(table.y))
    return float(np.sqrt(np.mean((read.values - table.h.values) ** 2)))


def main() -> None:
    first, *folders = sorted(path.parent for path in HERE.glob("cycles/*/analysis"))
    rows = []
    with tempfile.TemporaryDirectory() as free:
        members = list(first.glob("analysis/m*.nc"))
        for folder in folders:
            members = [run(path, Path(free, path.name), DAYS) for path in members]
            means = {"free": mean_h(Path(free))}
            means |= {name: mean_h(folder / name) for name in ("forecast", "analysis")}
            table = pd.read_csv(folder / "withheld.csv")
            rows.append({name: error(h, table) for name, h in means.items()})
    errors = pd.DataFrame(rows, pd.Index(DAYS * np.arange(1, len(rows) + 1), name="day"))
    for name, value in np.sqrt((errors[len(rows) // 2 :] ** 2).mean(skipna=False)).items():
        print(f"{name}: {value:.2f} m")

    figure = Figure((9, 2.3), layout="constrained")
    *maps, curves = figure.subplots(1, 4, width_ratios=[1, 1, 1, 1.6])
    truth = xr.load_dataset(folders[-1] / "truth.nc").h[0]
    shown = {"truth": truth, "analysis": means["analysis"], "free": means["free"]}
    for axes, (name, h) in zip(maps, shown.items(), strict=True):
        mesh = axes.pcolormesh(h.x, h.y, h, vmin=truth.min(), vmax=truth.max(), cmap="RdBu_r")
        axes.set(title=name, aspect=1, facecolor="0.5", xticks=[], yticks=[])
    figure.colorbar(mesh, ax=maps, label="h (m)")
    errors.plot(ax=curves, ylim=(0, None), title="withheld readings", ylabel="error (m)")
    figure.savefig(HERE / "shallow-water.png", dpi=80)


if __name__ == "__main__":
    main()
