"""The log-log figures of a study."""

from pathlib import Path

import h5py
from matplotlib.figure import Figure

from hpc_enkbf.figures.common import BLUE, GREY, ORANGE, save
from hpc_enkbf.io.hdf5.opening import open_hdf5
from hpc_enkbf.study.design import FILTERS, METHODS

_COLOURS = {"single": GREY, "paper": ORANGE, "ours": BLUE}
_VARIANTS = {"vanilla": "o-", "deterministic": "x--"}


def plot_study(path: Path, folder: Path) -> list[Path]:
    """Write `<name>-cost.png` and `<name>-rates.png` into `folder`."""
    with open_hdf5(path) as file:
        figures = {"cost": _cost(file), "rates": _rates(file)}
        title = f"d = {file.attrs['dim']:,}, T = {file.attrs['horizon']:g}"
    for figure in figures.values():
        figure.suptitle(title)
    return [save(figure, folder / f"{path.stem}-{name}.png") for name, figure in figures.items()]


def _label(name: str, variant: str, group: h5py.Group, key: str, power: str) -> str:
    rate = group.attrs.get(f"{key}_rate")
    return f"{name}, {variant}" + ("" if rate is None else f": ${power % rate}$")


def _cost(file: h5py.File) -> Figure:
    figure = Figure((11, 4.8), layout="constrained")
    seconds = f"seconds on {file.attrs['ranks']} ranks"
    labels = {"particle_steps": "particle-steps", "seconds": seconds}
    for axes, (key, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        for method, name in METHODS.items():
            for variant, style in _VARIANTS.items():
                if (group := file.get(f"{variant}/{method}")) is not None:
                    text = _label(name, variant, group, key, r"\varepsilon^{-%.2f}")
                    curve = group["mse"][:], group[key][:]
                    axes.loglog(*curve, style, color=_COLOURS[method], label=text)
        axes.set(xlabel=r"mean square error $\varepsilon^2$ against the exact filter", ylabel=label)
        axes.grid(alpha=0.3)
        axes.legend(fontsize=8)
    return figure


def _rates(file: h5py.File) -> Figure:
    figure = Figure((11, 4.8), layout="constrained")
    bias, variance = "size of the expected correction", "N x variance of the correction"
    labels = {"bias": bias, "variance": variance}
    for axes, (key, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        for method, name in FILTERS.items():
            for variant, style in _VARIANTS.items():
                if (group := file.get(f"{variant}/rates/{method}")) is not None:
                    level, values = group["level"][:], group[key][:]
                    text = _label(name, variant, group, key, r"\Delta^{%.2f}")
                    shown = level[values > 0], values[values > 0]
                    axes.semilogy(*shown, style, color=_COLOURS[method], label=text)
        axes.set(xlabel="level", ylabel=label)
        axes.locator_params(axis="x", integer=True)
        axes.grid(alpha=0.3)
        axes.legend(fontsize=8)
    return figure
