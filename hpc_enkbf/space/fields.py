"""The fields of a space as a file has them, and the way between its arrays and the states."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from hpc_enkbf.core import Flags, Floats, InputError
from hpc_enkbf.space.grid import Grid
from hpc_enkbf.space.layout import Layout

MEMBER = "member"


@dataclass(frozen=True, eq=False)
class Field:
    """Its states are the cells of `mask`, in order, from the state `first` on."""

    name: str
    dims: tuple[str, ...]
    mask: Flags
    first: int
    layout: Layout | None = None
    attrs: dict[str, Any] = field(default_factory=dict)
    coords: dict[str, Any] = field(default_factory=dict)  # as xarray takes them

    @cached_property
    def states(self) -> slice:
        """Where they are among all."""
        return slice(self.first, self.first + int(np.count_nonzero(self.mask)))

    def flatten(self, dataset: Any) -> Any:
        """Shaped (states,), or (states, N) if the variable has members."""
        if self.name not in dataset.variables:
            raise InputError(f"The dataset has no {self.name}; found {list(dataset.data_vars)}.")
        array = dataset[self.name]
        others = [dim for dim in array.dims if dim not in (*self.dims, MEMBER)]
        if several := [dim for dim in others if array.sizes[dim] > 1]:
            raise InputError(
                f"{self.name} has {array.sizes[several[0]]} entries along {several[0]}; expected "
                f"one. Select it, as in dataset.isel({several[0]}=-1)."
            )
        array = array.squeeze(others, drop=True)
        if (shape := tuple(array.sizes.get(dim) for dim in self.dims)) != self.mask.shape:
            raise InputError(
                f"{self.name} has the shape {shape} along {self.dims}; expected {self.mask.shape}."
            )
        for dim in (dim for dim in self.dims if dim in array.coords and dim in self.coords):
            array = self._aligned(array, dim)
        return array.transpose(*self.dims, ...).values[self.mask]

    def _aligned(self, array: Any, dim: str) -> Any:
        own, theirs = np.asarray(self.coords[dim][1]), array[dim].values
        if own.dtype.kind not in "fiu" or np.allclose(own, theirs, 1e-5):
            return array
        order = np.argsort(theirs)[np.argsort(np.argsort(own))]
        if not np.allclose(own, theirs[order], 1e-5):
            raise InputError(
                f"{self.name} lies on another grid: its {dim} differs from the space's."
            )
        return array.isel({dim: order})

    def unflatten(self, x: Floats, dim: str) -> Any:
        """Its rows of `x` as a DataArray, with NaN where there is no state."""
        import xarray

        cells = np.full(x.shape[1:] + self.mask.shape, np.nan)
        cells[..., self.mask] = x[self.states].T
        dims = (dim,) * (x.ndim - 1) + self.dims
        return xarray.DataArray(cells, self.coords, dims, self.name, self.attrs)


def fields_of(grid: Grid) -> list[Field]:
    """Those of a `Grid`, which share its axes and its mask."""
    names, coords = grid.fields or ["state"], {name: (name, one) for name, one in grid.axes.items()}
    each = grid.size // len(names)
    return [
        Field(one, tuple(grid.axes), grid.mask, k * each, grid.layout, coords=coords)
        for k, one in enumerate(names)
    ]
