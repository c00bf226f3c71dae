"""A result's estimates on the model's grid, as the group `grid` of its file."""

from collections.abc import Container, Sequence
from typing import Any

import h5py
import numpy as np

from hpc_enkbf.core import InputError
from hpc_enkbf.models import Model
from hpc_enkbf.space import Grid, Space
from hpc_enkbf.storage.axes import add_dimension

FILL = 9.969209968386869e36
"""netCDF's own value for a masked cell."""
_MOST_RUNS = 1000
_ON_STATES: tuple[str, ...] = (
    "mean",
    "variance",
    "stderr",
    "truth",
    "forecast_mean",
    "forecast_variance",
)
_ON_STATES += "smoothed_mean", "smoothed_variance", "smoothed_stderr"


def gridded(fields: Container[str]) -> dict[str, str]:
    """Which of these fields lie on a grid, by the names that they take there."""
    if "grid_mean" in fields:
        kinds = ["", "smoothed_"] if "smoothed_grid_mean" in fields else [""]
        return {kind + k: f"{kind}grid_{k}" for kind in kinds for k in ("mean", "variance")}
    return {name: name for name in _ON_STATES if name in fields}


def cells_of(model: Model) -> Grid | Space | None:
    """What puts the model's estimates on a grid, if anything does."""
    if model.grid is None and model.space is not None and model.space.gridded:
        return model.space
    return model.grid


def layout_of(model: Model) -> dict[str, Any]:
    """What a map needs beside the coordinates. `fields` has each run of states of one field."""
    space, names = model.space, model.state_fields
    if model.grid is not None and model.to_grid is not None:
        space, own = None, model.grid.fields
        names = np.repeat(own, model.grid.size // len(own)) if own else None
    found: dict[str, Any] = {"sphere": model.metric == "sphere"}
    if space is not None:
        found |= {"vertical": bool(space.vertical), "units": space.units}
    if names is not None:
        starts = np.flatnonzero(np.append(True, names[1:] != names[:-1]))
        if len(starts) <= _MOST_RUNS:
            found["fields"] = list(zip(names[starts].tolist(), starts.tolist(), strict=True))
    return found


def require_grid(model: Model, components: Sequence[int] | None) -> None:
    """Refuse output.grid for a result that cannot be put on one."""
    if cells_of(model) is None:
        raise InputError(
            "output.grid is set, but the model has no grid. Add [model.space] or model.grid, or "
            "remove the key."
        )
    if components is not None and model.to_grid is None:
        raise InputError("output.grid needs every state, so it cannot go with output.components.")


def store_on_grid(grid: Grid, file: h5py.File) -> None:
    """One output at a time."""
    group = file.create_group("grid", track_order=True)
    scales = [add_dimension(group, "time", file["time"][:])]
    dated = file["date"] if "date" in file else file["time"]
    scales[0][:] = dated[:]
    kept = {key: dated.attrs[key] for key in ("units", "calendar") if key in dated.attrs}
    scales[0].attrs.update(kept)
    for name, labels in grid.dimensions.items():
        values = labels.astype(h5py.string_dtype()) if name == "field" else labels
        scales.append(add_dimension(group, name, values))
    for name, source in gridded(file).items():
        dataset = group.create_dataset(name, tuple(map(len, scales)), "f8", fillvalue=FILL)
        dataset.attrs["_FillValue"] = np.array([FILL])
        for axis, scale in zip(dataset.dims, scales, strict=True):
            axis.attach_scale(scale)
        for row in range(len(dataset)):
            dataset[row] = grid.unflatten(file[source][row], FILL)
