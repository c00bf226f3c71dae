"""A result's estimates on the model's grid, as the group `grid` of its file."""

from collections.abc import Container, Sequence

import h5py
import numpy as np

from hpc_enkbf.core import InputError
from hpc_enkbf.models import Model
from hpc_enkbf.space import Grid
from hpc_enkbf.storage.axes import add_dimension

FILL = 9.969209968386869e36
"""netCDF's own value for a masked cell."""
_ON_STATES = "mean", "variance", "stderr", "truth", "forecast_mean", "forecast_variance"


def gridded(fields: Container[str]) -> dict[str, str]:
    """Which of these fields lie on a grid, by the names that they take there."""
    if "grid_mean" in fields:
        return {"mean": "grid_mean", "variance": "grid_variance"}
    return {name: name for name in _ON_STATES if name in fields}


def require_grid(model: Model, components: Sequence[int] | None) -> None:
    """Refuse output.grid for a result that cannot be put on one."""
    if model.grid is None:
        raise InputError(
            "output.grid is set, but the model has no grid. Give it one, or remove the key."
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
