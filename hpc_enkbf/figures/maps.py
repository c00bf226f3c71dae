"""Maps of the last estimate and of a smoothed one, one for each field."""

import json
import re
from collections.abc import Mapping
from functools import partial
from typing import Any

import h5py
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from hpc_enkbf.core import Floats, Ints
from hpc_enkbf.figures.common import ORANGE, times
from hpc_enkbf.figures.raster import nearest_points, unwrapped
from hpc_enkbf.storage.result import smoothed_rows, stored_lag

_FEW = 100
"""Fewer points than this, off a lattice, are drawn as dots."""


def paint(
    axes: Axes,
    x: Floats,
    y: Floats,
    values: Floats,
    norm: Normalize,
    colours: str,
    pixels: Any = None,
) -> ScalarMappable:
    """Any `pixels`; else cells if the points lie on a lattice, which may have holes; else dots."""
    (xs, column), (ys, row) = (np.unique(one, return_inverse=True) for one in (x, y))
    axes.set_facecolor("#BBBBBB")
    if pixels is not None:
        shown = np.append(values, np.nan)[pixels[2]]
        return axes.pcolormesh(*pixels[:2], shown, cmap=colours, norm=norm, rasterized=True)
    if not _on_lattice(x, y):
        size = np.clip(4e4 / len(values), 1, 60)
        return axes.scatter(x, y, size, values, cmap=colours, norm=norm, linewidths=0)
    # Lines without any point, such as a continent's, must stay empty.
    (xs, column), (ys, row) = _with_holes(xs, column), _with_holes(ys, row)
    grid = np.full((len(ys), len(xs)), np.nan)
    grid[row, column] = values
    return axes.pcolormesh(xs, ys, grid, cmap=colours, norm=norm, rasterized=True)


def _on_lattice(x: Floats, y: Floats) -> bool:
    columns, rows = len(np.unique(x)), len(np.unique(y))
    return min(columns, rows) > 1 and columns * rows <= 4 * len(x)


def _with_holes(lines: Floats, index: np.ndarray) -> tuple[Floats, np.ndarray]:
    """The lines, with an empty one on each side of any gap in an otherwise even spacing."""
    spacing = np.median(np.diff(lines))
    gaps = np.flatnonzero(np.diff(lines) > 2.5 * spacing)
    if len(gaps) > len(lines) / 10:
        return lines, index
    more = np.sort(np.concatenate([lines, lines[gaps] + spacing, lines[gaps + 1] - spacing]))
    return more, np.searchsorted(more, lines[index])


def panels(
    x: Floats, y: Floats, fields: Mapping[str, Floats], alike: tuple[str, ...], sphere: bool = False
) -> Figure:
    """A map of each field. Those named in `alike` share one colour scale."""
    spread = len(x) >= _FEW and min(np.ptp(x), np.ptp(y)) > 0 and not _on_lattice(x, y)
    pixels = nearest_points(x, y, sphere) if spread else None
    wide = np.ptp(x) > 2 * np.ptp(y)
    shape, count = ((len(fields), 1) if wide else (1, len(fields))), len(fields)
    figure = Figure(
        (11, 0.5 + np.clip(9 * np.ptp(y) / np.ptp(x), 1.6, 3.6) * count)
        if wide
        else (4.2 * count, 3.9),
        layout="constrained",
    )
    for axes, name in zip(figure.subplots(*shape, squeeze=False).flat, fields, strict=True):
        values = [fields[k] for k in alike if k in fields] if name in alike else [fields[name]]
        low, high = np.nanpercentile(np.concatenate(values), [0.2, 99.8])
        signed = min(-low, high) > 0.2 * max(-low, high)
        norm = Normalize(-max(-low, high), max(-low, high)) if signed else Normalize(low, high)
        painted = paint(axes, x, y, fields[name], norm, "RdBu_r" if signed else "viridis", pixels)
        figure.colorbar(painted, aspect=10, pad=0.02)
        axes.set_title(name, fontsize=10)
    return figure


def map_figures(result: h5py.File) -> dict[str, Figure]:
    """By the end of its file's name: "map" or, for several fields, "map-" and the field's.

    A smoother adds as many, whose names start with "smoothed-".
    """
    layout, place = json.loads(result.attrs.get("layout", "{}")), "cell_" * ("cell_x" in result)
    if f"{place}y" not in result or (f"{place}z" in result and not layout.get("vertical")):
        return {}
    runs = layout.get("fields", [("", 0)])
    names = list(dict.fromkeys(name for name, _ in runs))
    run = np.searchsorted([start for _, start in runs], result[place[:-1] or "state"][:], "right")
    field = np.array([names.index(name) for name, _ in runs])[run - 1]
    coords = [result[place + axis][:] for axis in "xyz" if place + axis in result]
    figures = {}
    for number, name in enumerate(names):
        shown = np.flatnonzero((field == number) & ~np.isnan(coords[0]))
        if len(shown):
            key = "map-" + re.sub(r"[^\w.-]", "_", name) if len(names) > 1 else "map"
            shown, level = _one_level(coords, shown)
            unit = layout.get("units", {}).get(name)
            title = name + f" ({unit})" * bool(unit) + level
            draw = partial(_map, result, shown, coords, title, layout.get("sphere", False))
            figures[key] = draw(-1, "")
            if smoothed_rows(result):
                figures[f"smoothed-{key}"] = draw(_well_smoothed(result), "smoothed_")
    return figures


def _well_smoothed(result: h5py.File) -> int:
    """The last output with a whole lag of data after it, or the middle one if that is later."""
    time = result["time"][:]
    end = min(time[-1], result.attrs.get("data_end", np.inf))
    wanted = max(end - stored_lag(result), (time[0] + end) / 2)
    return int(np.abs(time[: smoothed_rows(result)] - wanted).argmin())


def _one_level(coords: list[Floats], states: Ints) -> tuple[Ints, str]:
    """Of each column the state nearest to z = 0, and words for that if there was a choice."""
    if len(coords) < 3:
        return states, ""
    x, y, z = (one[states] for one in coords)
    order = np.lexsort((np.abs(z), y, x))
    kept = order[np.append(True, (np.diff(x[order]) != 0) | (np.diff(y[order]) != 0))]
    return states[kept], " on the level nearest to z = 0" * (len(kept) < len(states))


def _map(
    result: h5py.File,
    shown: Ints,
    coords: list[Floats],
    title: str,
    sphere: bool,
    row: int,
    kind: str,
) -> Figure:
    """At one output, the filter's or smoother's mean, any truth and error, and the spread."""
    name = "grid_" * ("cell_x" in result)
    mean = f"{kind}mean".replace("_", " ")
    fields = {mean: result[f"{kind}{name}mean"][row][shown]}
    if kind:
        fields[f"{mean} - filter's"] = fields[mean] - result[f"{name}mean"][row][shown]
    if "truth" in result and not name:
        fields["truth"] = result["truth"][row][shown]
        fields[f"{mean} - truth"] = fields[mean] - fields["truth"]
    fields["standard deviation"] = np.sqrt(result[f"{kind}{name}variance"][row][shown])
    x, y = coords[0][shown], coords[1][shown]
    x = unwrapped(x) if sphere else x
    figure = panels(x, y, fields, (mean, "truth"), sphere)
    if "site_x" in result:
        last = [axes for axes in figure.axes if axes.get_title()][-1]
        across, middle = result["site_x"][:], (x.min() + x.max()) / 2
        across = (across - middle + 180) % 360 + middle - 180 if sphere else across
        last.plot(across, result["site_y"][:], ".", color=ORANGE, ms=2, scalex=False, scaley=False)
        last.set_title("standard deviation, and the sensors", fontsize=10)
    figure.supxlabel("longitude" if sphere else "x")
    figure.supylabel("latitude" if sphere else "y")
    when = times(result)[row]
    if isinstance(when, np.datetime64):
        when = np.datetime_as_string(when, "m")
    else:
        when = f"at time {when:.10g} {result['time'].attrs.get('units', '')}"
    figure.suptitle(f"{title}, {when}" if title else when, parse_math=False)
    return figure
