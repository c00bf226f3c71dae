"""An xarray object as a file in memory, so that both are read alike."""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from hpc_enkbf.core import SECONDS, InputError, Reckoning, role_of
from hpc_enkbf.core.cf import text
from hpc_enkbf.core.time_axis import holds_dates, on_axis
from hpc_enkbf.io.netcdf.space import opened

_PACKING = "dtype", "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"
_RANGES = "valid_range", "valid_min", "valid_max"


def as_file(data: Any) -> Any:
    """From a Dataset, a DataArray or a DataTree."""
    if not hasattr(data, "data_vars"):
        data = data.to_dataset(name=data.name or "value")
    tree = hasattr(data, "map_over_datasets")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        stored = data.map_over_datasets(_as_stored) if tree else _as_stored(data)
        stored.to_netcdf(path := Path(folder, "data.nc"), engine="netcdf4")
        return netCDF4.Dataset("observations", memory=path.read_bytes())


def along_time(source: Any, clock: str) -> Any:
    """A file or an xarray object of one instant, whose scalar `clock` becomes a dimension."""
    with opened(source) as dataset:
        bounds = {one.attrs.get("bounds") for one in dataset.variables.values()}
        fixed = [
            name
            for name, one in dataset.variables.items()
            if name in bounds or not one.ndim or role_of(name, one.attrs) in ("X", "Y")
        ]
        return as_file(dataset.set_coords(fixed).expand_dims(clock))


def _as_stored(dataset: Any) -> Any:
    stored = dataset.copy().drop_encoding()
    for name, variable in stored.variables.items():
        encoding, variable.attrs = dataset.variables[name].encoding, dict(variable.attrs)
        if variable.dtype.kind == "f":
            variable.encoding = _packing(name, variable, encoding)
        elif Reckoning.of(encoding).epoch and holds_dates(variable.values):
            variable.encoding = _counting(name, variable.values, encoding)
        elif variable.dtype == object and name not in stored.indexes:
            entries = variable.values.ravel().tolist()
            if all(isinstance(one, str | bytes | float) for one in entries):  # NaN is a blank.
                words = [text(one) if one == one else "" for one in entries]
                variable.values = np.reshape(words, variable.shape)
        if "coordinates" in encoding:
            listed = [one for one in encoding["coordinates"].split() if one in stored.variables]
            variable.encoding["coordinates"] = " ".join(listed) or None
    return stored


def _counting(name: str, dates: Any, encoding: dict[str, Any]) -> dict[str, Any]:
    """Dates keep their file's epoch, which is time 0, and its single precision if they fit it."""
    kept: dict[str, Any] = {key: encoding[key] for key in ("units", "calendar") if key in encoding}
    single = encoding.get("dtype") == np.float32
    if single:
        seconds = on_axis(
            np.ravel(dates), (axis := Reckoning.of(kept))._replace(unit="seconds"), name
        )
        unit = SECONDS.get(axis.unit, 1.0)
        rounded = (seconds / unit).astype(np.float32).astype(np.float64) * unit
        single = np.allclose(rounded, seconds, 0, 1e-5, equal_nan=True)
    return kept | {"dtype": np.float32 if single else np.float64}


def _packing(name: str, variable: Any, encoding: dict[str, Any]) -> dict[str, Any]:
    """The file's own, unless the values no longer fit it. Then the valid range is unpacked."""
    scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
    ranges = {key: np.asarray(variable.attrs[key]) for key in _RANGES if key in variable.attrs}
    kind = np.dtype(encoding.get("dtype", variable.dtype))
    if not encoding and any(one.dtype.kind in "iu" and one.itemsize < 4 for one in ranges.values()):
        raise InputError(
            f"{name} has a valid range for packed integers, but xarray has dropped its packing. "
            "Pass the file's path, or remove the attributes valid_range, valid_min and valid_max."
        )
    if (scale, offset) == (1, 0):
        return {}
    if kind.kind in "iu":
        values = variable.values[~np.isnan(variable.values)].astype(np.float64)
        packed = np.rint((values - offset) / scale)
        rounding = 4 * np.finfo(variable.dtype).eps * (np.abs(values) + abs(offset))
        limits = np.iinfo(f"u{kind.itemsize}" if encoding.get("_Unsigned") == "true" else kind)
        fits = (np.abs(packed * scale + offset - values) <= rounding) & (packed >= limits.min)
        fillable = len(values) == variable.size or {"_FillValue", "missing_value"} & set(encoding)
        if fillable and (fits & (packed <= limits.max)).all():
            return {key: encoding[key] for key in _PACKING if key in encoding}
    low, high = ranges.get("valid_range", (-np.inf, np.inf))
    ends = np.array([ranges.get("valid_min", low), ranges.get("valid_max", high)], float)
    ends += np.array([-0.5, 0.5]) * (kind.kind in "iu")
    variable.attrs = {key: one for key, one in variable.attrs.items() if key not in ranges}
    variable.attrs["valid_range"] = np.sort(ends * scale + offset).astype(variable.dtype)
    return {}
