"""Maps of the last estimate, for states with two coordinates."""

from collections.abc import Mapping

import h5py
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from hpc_enkbf.core import Floats
from hpc_enkbf.figures.common import ORANGE, times


def paint(
    axes: Axes, x: Floats, y: Floats, values: Floats, norm: Normalize, colours: str
) -> ScalarMappable:
    """Cells if the points lie on a grid, which may have holes, and otherwise dots."""
    (xs, column), (ys, row) = (np.unique(one, return_inverse=True) for one in (x, y))
    axes.set_facecolor("#BBBBBB")
    if min(len(xs), len(ys)) < 2 or len(xs) * len(ys) > 4 * len(values):
        size = np.clip(4e4 / len(values), 1, 60)
        return axes.scatter(x, y, size, values, cmap=colours, norm=norm, linewidths=0)
    # Lines without any point, such as a continent's, must stay empty.
    (xs, column), (ys, row) = _with_holes(xs, column), _with_holes(ys, row)
    grid = np.full((len(ys), len(xs)), np.nan)
    grid[row, column] = values
    return axes.pcolormesh(xs, ys, grid, cmap=colours, norm=norm, rasterized=True)


def _with_holes(lines: Floats, index: np.ndarray) -> tuple[Floats, np.ndarray]:
    """The lines, with an empty one on each side of any gap in an otherwise even spacing."""
    spacing = np.median(np.diff(lines))
    gaps = np.flatnonzero(np.diff(lines) > 2.5 * spacing)
    if len(gaps) > len(lines) / 10:
        return lines, index
    more = np.sort(np.concatenate([lines, lines[gaps] + spacing, lines[gaps + 1] - spacing]))
    return more, np.searchsorted(more, lines[index])


def panels(x: Floats, y: Floats, fields: Mapping[str, Floats], alike: tuple[str, ...]) -> Figure:
    """A map of each field. Those named in `alike` share one colour scale."""
    wide = np.ptp(x) > 2 * np.ptp(y)
    shape, count = ((len(fields), 1) if wide else (1, len(fields))), len(fields)
    figure = Figure((11, 0.5 + 1.6 * count) if wide else (4.2 * count, 3.9), layout="constrained")
    for axes, name in zip(figure.subplots(*shape, squeeze=False).flat, fields, strict=True):
        values = [fields[k] for k in alike if k in fields] if name in alike else [fields[name]]
        low, high = np.nanpercentile(np.concatenate(values), [0.2, 99.8])
        signed = low < 0 < high
        norm = Normalize(-max(-low, high), max(-low, high)) if signed else Normalize(low, high)
        painted = paint(axes, x, y, fields[name], norm, "RdBu_r" if signed else "viridis")
        figure.colorbar(painted, aspect=10, pad=0.02)
        axes.set_title(name, fontsize=10)
    return figure


def map_figure(result: h5py.File) -> Figure:
    """The mean, the truth and error if known, and the standard deviation."""
    name, place = ("grid_", "cell_") if "cell_y" in result else ("", "")
    fields = {"mean": result[f"{name}mean"][-1]}
    if "truth" in result and not name:
        fields["truth"] = result["truth"][-1]
        fields["mean - truth"] = fields["mean"] - fields["truth"]
    fields["standard deviation"] = np.sqrt(result[f"{name}variance"][-1])
    x, y = result[f"{place}x"][:], result[f"{place}y"][:]
    fields = {name: values[~np.isnan(x)] for name, values in fields.items()}
    figure = panels(x[~np.isnan(x)], y[~np.isnan(x)], fields, alike=("mean", "truth"))
    if "site_x" in result:
        last = [axes for axes in figure.axes if axes.get_title()][-1]
        sites = result["site_x"][:], result["site_y"][:]
        last.plot(*sites, ".", color=ORANGE, ms=2, scalex=False, scaley=False)
        last.set_title("standard deviation, and the sensors", fontsize=10)
    figure.supxlabel("x")
    figure.supylabel("y")
    when = times(result)[-1]
    if isinstance(when, np.datetime64):
        figure.suptitle(np.datetime_as_string(when, "m"))
    else:
        figure.suptitle(f"at time {when:.10g} {result['time'].attrs.get('units', '')}")
    return figure
