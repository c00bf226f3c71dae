"""Maps of the readings, and of what analyses added to the mean."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from hpc_enkbf.core import Floats, InputError
from hpc_enkbf.diagnostics.scores import SCORED
from hpc_enkbf.figures.common import BLUE, GREY, ORANGE
from hpc_enkbf.figures.maps import panels
from hpc_enkbf.figures.raster import unwrapped
from hpc_enkbf.observations.placing import Status
from hpc_enkbf.space import Space
from hpc_enkbf.storage.cycle import STATISTICS, Record
from hpc_enkbf.storage.cycles import Cycles
from hpc_enkbf.storage.readings_file import NAME

_COLOURS = BLUE, "black", "#CC79A7", "#56B4E9", GREY, "#E6C700", ORANGE, "#009E73"
"""By status."""
_SUFFIX = "_increment"


def place_label(name: str, attributes: Mapping[str, Any]) -> str:
    """Of an axis."""
    return name + f" ({attributes.get('units')})" * ("units" in attributes)


def readings_map(found: Any, cycles: Cycles, places: list[str]) -> Figure:
    """From a field's scores in small boxes: what became of the readings, and how they fit."""
    found = found.dropna(subset=places).reset_index()
    scored = found[found["status"].isin(SCORED)]
    shown = {
        f"{Status(kind).words}: reading - forecast": (own, -own["bias"])
        for kind, own in scored.groupby("status")
    }
    if len(scored):
        shown["analysis - forecast"] = scored, scored["bias_after"] - scored["bias"]
    rows, columns = (2, 2) if len(shown) == 3 else (1, 1 + len(shown))
    figure = Figure((1.5 + 4.5 * columns, 1 + 3.4 * rows), layout="constrained")
    flat, size = len(places) == 1, float(np.clip(1.5e4 / max(1, len(found)), 5, 30))
    first, *others = figure.subplots(rows, columns, squeeze=False, sharex=True).flat
    for status, own in found.groupby("status"):
        label = f"{Status(status).words}: {own['count'].sum():,}"
        y, marker = own["count" if flat else places[1]], "o" if status in SCORED else "x"
        style = {"color": _COLOURS[status], "marker": marker, "linewidths": marker == "x"}
        first.scatter(own[places[0]], y, size, label=label, **style)
    first.set_title("readings", fontsize=10)
    for axes, (title, (own, values)) in zip(others, shown.items(), strict=True):
        axes.set_title(title, fontsize=10)
        if flat:
            axes.axhline(0, color=GREY, lw=0.6)
            axes.scatter(own[places[0]], values, size, color=BLUE, linewidths=0)
            continue
        axes.sharey(first)
        axes.set_facecolor("#BBBBBB")
        norm = CenteredNorm(0, np.percentile(abs(values), 99) or 1.0)
        dots = axes.scatter(*own[places].T.to_numpy(), size, values, norm=norm, cmap="RdBu_r", lw=0)
        figure.colorbar(dots, aspect=15, pad=0.02)
    labels = [place_label(name, cycles.places[name]) for name in places]
    first.set(xlabel=labels[0], ylabel="count" if flat else labels[1])
    first.yaxis.set_inverted(not flat and cycles.places[places[1]].get("positive") == "down")
    if len(found):
        figure.legend(loc="outside lower center", ncols=4)
    return figure


def increment_maps(tables: Sequence[Path]) -> Iterator[tuple[str, str, Figure]]:
    """Each field with a title and a figure, from those folders that hold their statistics."""
    import xarray

    folders = [one.parent for one in tables if one.name == NAME]
    cycle = {at: record.cycle for at in folders if (record := Record.of(at))}
    paths = [at / STATISTICS for at in sorted(cycle, key=cycle.__getitem__)]
    if not (paths := [path for path in paths if path.exists()]):
        return
    with xarray.open_dataset(paths[-1], decode_times=False) as last:
        for name in (str(one) for one in last.data_vars if str(one).endswith(_SUFFIX)):
            if last[name].size == 1 or not (latest := _at_last_time(last[name])).ndim:
                continue  # A parameter has no map.
            shown = {f"in {paths[-1].parent}": latest.values}
            if len(paths) > 1:
                total = sum(_increment(path, name, latest.shape) for path in paths)
                shown[f"mean of {len(paths):,} cycles"] = total / len(paths)
            title, figure = _increment_map(latest, shown)
            yield name.removesuffix(_SUFFIX), title, figure


def _at_last_time(variable: Any) -> Any:
    """With several times, the file has them first, with no role as a place."""
    first = variable[variable.dims[0]]
    timed = " since " in first.attrs.get("units", "") or "time" in str(first.name).lower()
    return variable.isel({first.name: -1}, drop=True) if timed else variable


def _increment(path: Path, name: str, shape: tuple[int, ...]) -> Any:
    import xarray

    with xarray.open_dataset(path, decode_times=False) as file:
        if name not in file or (found := _at_last_time(file[name])).shape != shape:
            raise InputError(
                f"{path} has no {name} of shape {shape}, as the last cycle has. Give the cycles of "
                "one model at a time."
            )
        return found.values


def _increment_map(variable: Any, shown: dict[str, Floats]) -> tuple[str, Figure]:
    coords: Any
    wet, sphere = np.isfinite(variable.values), False
    try:
        space = Space.of(variable.to_dataset(), variable.name)
    except InputError:  # Only the job knew its coordinates.
        coords, labels = np.argwhere(wet)[:, ::-1], [f"index of {k}" for k in variable.dims[::-1]]
        shown = {title: values[wet] for title, values in shown.items()}
    else:
        coords, sphere = space.coords, space.metric == "sphere"
        labels = ["lon", "lat"] if sphere else [one.lower() for one in space.roles or "xy"]
        shown = {
            title: space.flatten(variable.copy(data=values).to_dataset())
            for title, values in shown.items()
        }
    if coords.shape[1] == 1 or not np.ptp(coords[:, :2], axis=0).all():
        figure, k = Figure((8, 4), layout="constrained"), np.ptp(coords, axis=0).argmax()
        axes, order = figure.subplots(), np.argsort(coords[:, k])
        for title, values in shown.items():
            axes.plot(coords[order, k], values[order], label=title)
        axes.set_xlabel(labels[k] if k < len(labels) else "z")
        axes.legend()
        return "increment of the mean", figure
    places, column = np.unique(coords[:, 0] + 1j * coords[:, 1], return_inverse=True)
    shown = {title: _largest(values, column, len(places)) for title, values in shown.items()}
    figure = panels(
        unwrapped(places.real) if sphere else places.real, places.imag, shown, (), sphere
    )
    for painted in (axes.collections[0] for axes in figure.axes if axes.get_title()):
        reach = max(map(abs, painted.get_clim()))
        painted.set(cmap="RdBu_r", clim=(-reach, reach))
    figure.set_figwidth(max(6.0, figure.get_figwidth()))
    figure.supxlabel(labels[0])
    figure.supylabel(labels[1])
    return "increment of the mean" + ", the largest of each column" * (
        len(places) < len(column)
    ), figure


def _largest(values: Floats, column: Any, count: int) -> Floats:
    """In size, and with its sign."""
    low, high = np.zeros((2, count))
    np.minimum.at(low, column, values)
    np.maximum.at(high, column, values)
    return np.where(high > -low, high, low)
