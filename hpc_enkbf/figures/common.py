"""What the figures share."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from hpc_enkbf.core import Floats, Reckoning
from hpc_enkbf.storage.durable import storing
from hpc_enkbf.storage.result import forecast_start

BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#777777"


def save(figure: Figure, path: Path) -> Path:
    """Write a figure, and return where."""
    with storing(f"the figure {path}"):
        path.parent.mkdir(parents=True, exist_ok=True)
        for axes in figure.axes:
            if isinstance(locator := axes.xaxis.get_major_locator(), AutoDateLocator):
                axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        figure.savefig(path, dpi=110)
    return path


def time_label(result: h5py.File) -> str:
    """The label of a time axis."""
    dated = times(result).dtype.kind == "M"
    return "date" if dated else str(result["time"].attrs.get("units", "time"))


def times(result: h5py.File, values: Floats | None = None) -> Any:
    """The output times or other `values`, as dates if the result has such in our calendar."""
    attributes, values = dict(result["time"].attrs), result["time"][:] if values is None else values
    reckoning = Reckoning.of(attributes)
    reckoning = reckoning._replace(epoch=str(attributes.get("since", reckoning.epoch)))
    with suppress(ValueError):
        if reckoning.epoch and (dates := reckoning.dates(values)).dtype.kind == "M":
            return dates
    return values


def mark_forecast(axes: Axes, result: h5py.File) -> None:
    """Shade the time after the data end, if the result has any."""
    if (end := forecast_start(result)) is not None:
        span = times(result, np.array([end, result["time"][-1]]))
        axes.axvspan(*span, color=GREY, alpha=0.15, lw=0, label="forecast")


def rms_rows(read: Callable[[slice], Floats], result: h5py.File) -> Floats:
    """The RMS over states at each output, of values that are read a few rows at a time."""
    outputs, dim = result["mean"].shape
    height = max(1, 2**21 // dim)
    blocks = (read(slice(top, top + height)) for top in range(0, outputs, height))
    return np.concatenate([np.sqrt(np.mean(block**2, axis=1)) for block in blocks])
