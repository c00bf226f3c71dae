"""An ensemble that comes as an xarray Dataset, and goes back as one."""

from typing import Any

import numpy as np

from hpc_enkbf.core import Floats, InputError, Reckoning
from hpc_enkbf.io.netcdf.axes import clock_of, is_member
from hpc_enkbf.observations import Points
from hpc_enkbf.observations.placing import on_axis_of
from hpc_enkbf.space import Space
from hpc_enkbf.space.fields import MEMBER


class Labelled:
    """The states are the fields of `space`, at each of the Dataset's times in turn."""

    def __init__(self, dataset: Any, space: Space | None) -> None:
        dims = [dim for dim in dataset.dims if is_member(dataset, dim)]
        if len(dims) != 1:
            raise InputError(
                f"ensemble has the dimensions {tuple(dataset.dims)}; expected one named {MEMBER}. "
                f'Join the members, as with xarray.concat(members, "{MEMBER}").'
            )
        self._names = {} if dims == [MEMBER] else {dims[0]: MEMBER}
        self._dataset = dataset = dataset.rename(self._names)
        self.space = space or Space.of(dataset, _varying(dataset))
        if not (names := [one.name for one in self.space.layouts]):
            raise InputError("space has coordinates but no grid. Make it with Space.of.")
        for name in (
            name for name in names if MEMBER not in getattr(dataset.get(name), "dims", ())
        ):
            raise InputError(f"ensemble has no variable {name} with the dimension {dims[0]}.")
        self._time, self._clock = clock_of(dataset, names)
        count = dataset.sizes.get(self._time, 1)
        self._records = [{self._time: k} if self._time else {} for k in range(count)]

    def members(self) -> Floats:
        """Shaped (times x d, N)."""
        parts = [self.space.flatten(self._dataset.isel(at)) for at in self._records]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def times(self, points: Points) -> Floats | None:
        """As these count them, if there are several."""
        if self._time is None:
            return None
        return on_axis_of(points, self._clock.values, Reckoning.of(self._clock.attrs))

    def holding(self, members: Floats) -> Any:
        """The Dataset with these states. Land, types and all other variables stay."""
        done, records = self._dataset.copy(), np.split(members, len(self._records))
        for field in self.space.layouts:
            array = done[field.name]
            values = np.array(
                array.values, array.dtype if array.dtype.kind == "f" else float, order="C"
            )
            cells = array.copy(data=np.arange(array.size).reshape(array.shape)).to_dataset()
            for at, x in zip(self._records, records, strict=True):
                values.reshape(-1)[field.flatten(cells.isel(at))] = x[field.states]
            done[field.name] = array.copy(data=values)
            if np.dtype(array.encoding.get("dtype", float)).kind in "iu":
                done[field.name].encoding = {}  # xarray would wrap a value that no longer fits.
        return done.rename({new: old for old, new in self._names.items()})


def _varying(dataset: Any) -> list[str]:
    """The variables in which the members differ, or all of a sole member."""
    having = (one for one in dataset.data_vars.values() if MEMBER in one.dims)
    names = [
        str(one.name)
        for one in having
        if one.dtype.kind == "f"
        and (one.sizes[MEMBER] == 1 or (one.max(MEMBER) > one.min(MEMBER)).any())
    ]
    if not names:
        raise InputError("The members are all alike, so they tell nothing. Perturb them.")
    return names
