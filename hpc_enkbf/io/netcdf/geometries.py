"""Readings of any CF layout as a flat table: profiles, ragged arrays, tracks, swaths, grids."""

from functools import partial
from typing import Any

import netCDF4
import numpy as np

from hpc_enkbf.core import Floats, InputError, Ints, Reckoning
from hpc_enkbf.io.contents import Contents
from hpc_enkbf.io.netcdf.axes import DEGREES, unrotated
from hpc_enkbf.io.netcdf.dialects import namespace, usual_variables
from hpc_enkbf.io.readings import rows_in
from hpc_enkbf.io.rows import Rows, joined
from hpc_enkbf.observations import Options, Stamps, real_array
from hpc_enkbf.observations.columns import Columns, Mapped, SideBySide, decoded
from hpc_enkbf.observations.units import conversion


def rows_of(file: Any, origin: str, descriptor: int | None, options: Options) -> Rows:
    """Those of each variable in turn."""
    names, parts = options.variables or usual_variables(file), []
    tables = [_Flattened(file, name, origin, descriptor, options) for name in names]
    for name, table in zip(names, tables, strict=True):
        clock = table.clock()
        stamps = table.times(clock)  # There are none under a full cover of cloud.
        times = Stamps.of_cf(
            stamps if len(stamps) else np.zeros(1), table.attributes[clock], options, origin
        )
        time, attributes = times.in_model_units(times.values)
        time = time[: len(stamps)]

        def stated(key: str, table: _Flattened = table) -> dict[str, Any]:
            return table.attributes.get(key, {})

        contents = Contents(origin, table.names, table.table, table.whole, stated, table.place)
        single = table.is_single(clock) and np.isfinite(time).any()
        resolution = float(np.nanmax(np.abs(time))) * 2.0**-22 if single else 0.0
        labels = {"time_attributes": attributes, "resolution": resolution}
        parts.append(rows_in(contents, time, options, name, names, labels, clock))
    return joined(parts)


class _Flattened:
    """A row for each entry of one variable, and the others looked up through their dimensions.

    One with a single dimension stays on disk. Of any other, the entries with a value are held.
    """

    def __init__(
        self, file: Any, name: str, origin: str, descriptor: int | None, options: Options
    ) -> None:
        self._origin, self._descriptor, self._options = origin, descriptor, options
        self._variables, self.attributes = namespace(file, name)
        self._name, self._own = name, self._numeric(name, "variables")
        self._index: dict[str, Ints] = {}
        self._derived: dict[str, Floats] = {}
        if self._own.ndim == 1:
            self._count = len(self._own)
            self._index[self._own.dimensions[0]] = np.arange(self._count)
        else:
            present = np.atleast_1d(~np.isnan(decoded(self._own, ..., options.codes)))
            self._count = int(present.sum())
            self._index.update(zip(self._own.dimensions, np.nonzero(present), strict=False))
        while any(self._follow(one, file) for one in file.variables.values()):
            pass
        self.names = [
            key
            for key, one in self._variables.items()
            if "/" not in key and (self._fits(one) or key in ("coords", "C") or self._is_row(one))
        ]
        self._derived = self._true_positions()
        self.names += list(self._derived)

    def _true_positions(self) -> dict[str, Floats]:
        """Longitude and latitude, if the file has only those about a rotated pole."""
        own = self.attributes[self._name]
        mapping = self.attributes.get(own.get("grid_mapping", ""), {})
        kinds = {self.attributes[key].get("standard_name"): key for key in self.names}
        turned = [kinds.get(kind, "") for kind in ("grid_longitude", "grid_latitude")]
        if "grid_north_pole_latitude" not in mapping or "longitude" in kinds or not all(turned):
            return {}
        names = [f"true {one['standard_name']}" for one in DEGREES]
        self.attributes.update(zip(names, DEGREES, strict=True))
        x, y = self.table(turned, "coords")[:].T
        return dict(zip(names, unrotated(x, y, mapping), strict=True))

    def _follow(self, link: Any, file: Any) -> bool:
        """Reach another dimension, if this variable is CF's count, index or list that leads on."""
        index, own = self._index, link.dimensions[0] if link.ndim == 1 else ""
        keys = "sample_dimension", "instance_dimension", "compress"
        sample, instance, gathered = (getattr(link, key, "") for key in keys)
        if own and sample in index and own not in index:
            ends = np.cumsum(np.ma.filled(link[:], 0), dtype=np.int64)
            if len(ends) and ends[-1] > len(file.dimensions[sample]):
                raise InputError(
                    f"{self._origin}: {link.name} adds up to {ends[-1]}; expected at most "
                    f"{len(file.dimensions[sample])}, the length of {sample}. Correct the counts."
                )
            found = np.searchsorted(ends, index[sample], "right")
            index[own] = np.where((found < len(ends)) & (index[sample] >= 0), found, -1)
        elif own in index and instance in file.dimensions and instance not in index:
            found = np.ma.filled(link[:].astype(np.int64), -1)[index[own]]
            if (found >= len(file.dimensions[instance])).any():
                raise InputError(
                    f"{self._origin}: {link.name} reaches {found.max()}; expected less than "
                    f"{len(file.dimensions[instance])}, the length of {instance}. Count from 0."
                )
            index[instance] = np.where(index[own] >= 0, found, -1)
        elif own in index and gathered and gathered.split()[0] not in index:
            shape = [len(file.dimensions[one]) for one in gathered.split()]
            places = np.unravel_index(np.asarray(link[:])[index[own]], shape)
            index.update(zip(gathered.split(), places, strict=True))
        else:
            return False
        return True

    def _spelt_out(self, variable: Any) -> bool:
        """Whether its last dimension runs over the letters of a name."""
        letters = variable.dtype == "S1" and variable.ndim
        return bool(letters and variable.dimensions[-1] not in self._index)

    def _fits(self, variable: Any) -> bool:
        sizes = list(zip(variable.dimensions, variable.shape, strict=True))
        sizes = sizes[: len(sizes) - self._spelt_out(variable)]
        return all(name in self._index or size == 1 for name, size in sizes)

    def _is_row(self, variable: Any) -> bool:
        """Whether it lies along a flat table, under whatever name for the dimension."""
        if self._own.ndim != 1 or not variable.ndim:
            return False
        if self._own.dimensions[0] in variable.dimensions:
            return True
        along = variable.shape[-self._options.transposed]
        return along == self._count and not set(variable.dimensions) & set(self._index)

    def _find(self, name: str, key: str) -> Any:
        if name not in self._variables:
            raise InputError(
                f"{self._origin} has no variable {name}; found "
                f"{', '.join(self._variables) or 'none'}. Name the right one with "
                f"observations.{key}."
            )
        return self._variables[name]

    def _numeric(self, name: str, key: str) -> Any:
        variable = self._find(name, key)
        real_array(np.empty(0, variable.dtype), f"{self._origin}: {name}")
        return variable

    def _gathered(self, variable: Any, values: Any, gap: Any) -> Any:
        if not self._fits(variable):
            raise InputError(
                f"{self._origin}: {variable.name} has the dimensions {variable.dimensions}; "
                f"expected some of those of {self._name}, {tuple(self._index)}. Name another "
                "variable, or link them by CF's sample_dimension or instance_dimension."
            )
        first = np.zeros(self._count, int)
        index = [self._index.get(one, first) for one in variable.dimensions[: values.ndim]]
        found = np.broadcast_to(values[tuple(index)], self._count)
        lost = np.any([one < 0 for one in index], axis=0)
        return np.where(lost, gap, found) if lost.any() else found

    def _column(self, name: str, key: str) -> Any:
        if name in self._derived:
            return self._derived[name][:, None]
        variable, codes = self._numeric(name, key), self._options.codes_for(key)
        if not self._is_row(variable):
            return self._gathered(variable, decoded(variable, ..., codes), np.nan)[:, None]
        row, names = self._own.dimensions[0], variable.dimensions
        axis = names.index(row) if row in names else (len(names) - 1) * self._options.transposed
        return Columns([(variable, axis)], self._descriptor, codes)

    def table(self, names: list[str], key: str) -> Any:
        return SideBySide([self._column(name, key) for name in names])

    def whole(self, name: str) -> Any:
        variable = self._find(name, "keep")
        if name in ("C", "start"):
            return variable
        if variable.dtype not in (str, "S1"):
            return Mapped(self._column(name, "keep"), np.ravel, (self._count,))
        variable.set_auto_chartostring(False)
        values = np.ma.filled(variable[...], b"") if variable.dtype == "S1" else variable[...]
        if self._spelt_out(variable):
            values = netCDF4.chartostring(values)
        values = np.char.strip(np.asarray(values).astype(str))
        return (
            values
            if self._is_row(variable) and values.ndim == 1
            else self._gathered(variable, np.asarray(values), "")
        )

    def place(self, row: int) -> str:
        return ", ".join(f"{one} {self._index[one][row]}" for one in self._own.dimensions)

    def clock(self) -> str:
        """The variable of times: the job's, or the one that CF's attributes single out."""
        if self._options.clocks or "time" in self.names:
            return self._options.clock()
        dated = [name for name in self.names if Reckoning.of(self.attributes[name]).epoch]
        listed = self.attributes[self._name]["coordinates"].split()
        says = partial(_says_time, self.attributes)
        dated = [name for name in dated if name in listed] or dated
        dated = list(filter(says, dated)) or dated or list(filter(says, self.names))
        return dated[0] if len(dated) == 1 else "time"

    def is_single(self, clock: str) -> bool:
        return bool(self._variables[clock].dtype == np.float32)

    def times(self, clock: str) -> Floats:
        """GHRSST gives each pixel's as a delay after that of the file."""
        self._numeric(clock, "time")
        times = self.table([clock], "coords")[:]
        if times.shape[1] != 1:
            raise InputError(f"{self._origin}: {clock} has several times for each reading.")
        stated = Reckoning.of(self.attributes[clock])
        if "sst_dtime" in self.names and stated.epoch and not self._options.clocks:
            unit = self.attributes["sst_dtime"].get("units", "seconds")
            factor = conversion(unit, stated.unit, f"{self._origin}: sst_dtime")[0]
            times = times + factor * self.table(["sst_dtime"], "coords")[:]
        return np.array(times[:, 0])


def _says_time(attributes: dict[str, dict[str, Any]], name: str) -> bool:
    return attributes[name].get("axis") == "T" or attributes[name].get("standard_name") == "time"
