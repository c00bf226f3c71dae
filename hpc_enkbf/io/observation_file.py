"""Open an observation file of any kind. What it holds decides the reader, not its name."""

import os
import re
import tempfile
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py

from hpc_enkbf.core import InputError, Reckoning
from hpc_enkbf.io.hdf5.opening import open_hdf5
from hpc_enkbf.io.model_file import read_field
from hpc_enkbf.io.readings import Contents, points_in, snapshot_keys
from hpc_enkbf.observations.columns import Columns
from hpc_enkbf.observations.options import FORMS, Options
from hpc_enkbf.observations.points import Points
from hpc_enkbf.observations.series import Observations
from hpc_enkbf.observations.time_units import Stamps
from hpc_enkbf.observations.validate import as_floats, real_array

_NOT_READ = {
    b"PK\x03\x04": "a zip archive or a workbook. Save the table as CSV",
    b"\xd0\xcf\x11\xe0": "a workbook. Save the table as CSV",
    b"\x1f\x8b": "compressed. Unpack it first",
}
_CLASSIC = re.compile(rb"CDF[\x01\x02\x05]")
_BINARY = (".h5", ".hdf5", ".nc", ".nc4")


def read_observations(path: Any, **keys: Any) -> Observations | Points:
    """Open recorded data, until `close()`. The keywords are those of a job's `[observations]`.

    Args:
        path: An HDF5, netCDF or CSV file, an xarray object, or a pandas table indexed by time.
        form: "rate", "dY", "Y", "snapshot" or "points". By default the variable's name.
        time, variables: The names of the times and of the sensors. By default "time", and the rest.
        time_unit: With dates, the model's unit: "seconds", "minutes", "hours", "days" or "months".
        stamp: Whether a reading's time is the "end" (the default) or the "start" of its interval.
        missing: A list of what else means not observed, such as [-999, "MM"]. By default nothing.
        max_interval: The longest time that one rate stands for. By default there is no limit.
        transposed: Whether each sensor is a row, and each time a column. By default not.
        match: How columns find their sensors: by "labels" (the default), or by "position".
        variance, sd: The errors of snapshots or points, as numbers or as the names that hold them.
            By default the file's own, or else R2 for snapshots.
        start: For those too, when the prior holds. By default the file's own, or the first time.
        coords, field, window: For points, the names that hold positions and fields, by default
            such as "lon", "lat" and "field"; and the `window` of `Points`, by default none.
        header, decimal: For CSV, the header's line or 0, and "." or ",". By default they are found.
        date_order, date_format: Likewise "day-first" or "month-first", and such as "%y-%m-%d %H%M".
        station: For CSV with a row for each time and station, the stations' column. By default
            none.
        keep: The flags to accept, such as {"TEMP_QC": [1, 2]}. By default all.

    Example:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"north": [1.2, 1.1], "south": [0.3, 0.4]}, index=[0.5, 1.0])
        >>> read_observations(table, form="rate").time
        array([0. , 0.5, 1. ])
    """
    options = Options(**keys)
    if not isinstance(path, str | os.PathLike):
        return _limited(_of_object(path, options), options)
    path = Path(path)
    if not path.is_file():
        raise InputError(
            f"observations.path: there is no file {path}, expected an HDF5, netCDF or CSV file. "
            "Correct the path."
        )
    try:
        with ExitStack() as on_failure:
            observations = _read(path, options, on_failure)
            on_failure.callback(observations.close)
            observations = _limited(observations, options)
            on_failure.pop_all()
    except (OSError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{path}: cannot be read ({error}). Expected a complete, readable HDF5, netCDF or "
            "CSV file; check its format and permissions, or copy it again."
        ) from error
    return observations


def is_text(path: Path) -> bool:
    """Whether it would be read as CSV, and so whole."""
    with suppress(OSError), path.open("rb") as raw:
        classic = _CLASSIC.match(raw.read(4))
        return not (classic or h5py.is_hdf5(path) or path.suffix.lower() in _BINARY)
    return False


def _limited(data: Observations | Points, options: Options) -> Observations | Points:
    if options.max_interval is None or not isinstance(data, Observations):
        return data
    return data.limited_to(options.max_interval, options.stamp)


def _of_object(data: Any, options: Options) -> Observations | Points:
    if hasattr(data, "to_csv") and hasattr(data, "iloc"):
        from hpc_enkbf.io.text.observations import read_csv

        frame = data.to_frame() if data.ndim == 1 else data
        clocks = {name.lower() for name in options.clocks or ["time"]}
        indexed = clocks.isdisjoint(str(name).lower() for name in frame.columns)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "table")
            frame.to_csv(path, index=indexed, index_label=options.clock() if indexed else None)
            written = replace(options, header=1, decimal=".", time=options.time or "time")
            return read_csv(path, written, "the table")
    if not hasattr(data, "to_netcdf"):
        raise InputError(
            f"path is a {type(data).__name__}; expected a path, or an xarray or pandas object."
        )
    from hpc_enkbf.io.netcdf.observations import read_netcdf

    return read_netcdf(data, options)


def _read(path: Path, options: Options, on_failure: ExitStack) -> Observations | Points:
    with path.open("rb") as raw:
        head = raw.read(8)
    for mark, advice in _NOT_READ.items():
        if head.startswith(mark):
            raise InputError(f"{path} is {advice}.")
    if is_text(path):
        from hpc_enkbf.io.text.obs_seq import is_obs_seq, read_obs_seq
        from hpc_enkbf.io.text.observations import read_csv

        return (read_obs_seq if is_obs_seq(path) else read_csv)(path, options)
    if not _CLASSIC.match(head):
        file = on_failure.enter_context(open_hdf5(path))
        if "_NCProperties" not in file.attrs and not path.suffix.lower().startswith(".nc"):
            return _observations_in(file, str(path), options)
        file.close()
    from hpc_enkbf.io.netcdf.observations import read_netcdf

    return read_netcdf(path, options)


def _observations_in(file: h5py.File, origin: str, options: Options) -> Observations | Points:
    time = options.clock()
    names = options.variables or [form for form in FORMS if form in file]
    if options.form == "points" or (options.form is None and not names and "coords" in file):
        options, names = replace(options, form="points"), options.variables or ["value"]
    if not names or any(name not in file for name in (time, *names)):
        usual = "value" if options.form == "points" else "one of dY, Y, rate and snapshot"
        expected = ", ".join(options.variables or [usual])
        raise InputError(
            f"{origin}: found {', '.join(file) or 'nothing'}, expected the datasets {time} and "
            f"{expected}. Add the missing one, or name yours with observations.time and "
            "observations.variables."
        )
    for name in (time, *names):
        if not isinstance(file[name], h5py.Dataset):
            raise InputError(
                f"{origin}: {name} is a group, expected a dataset. Store it as a plain array."
            )

    def table(members: list[str], key: str = "") -> Any:
        for name in set(members) - set(file):
            raise InputError(
                f"{origin} has no dataset {name}; found {', '.join(file)}. Correct "
                f"observations.{key}."
            )
        variables = [real_array(file[name], f"{origin}: {name}") for name in members]
        if not (options.variables or key) and len(variables[0].shape or ()) != 2:
            return variables[0]  # `Observations` says what is wrong with its shape.
        axes = [(one, len(one.shape) - 1 if options.transposed else 0) for one in variables]
        if any(not one.shape for one in variables) or len({v.shape[a] for v, a in axes}) > 1:
            raise InputError(f"{origin}: {', '.join(members)} must all have one row for each time.")
        return Columns(axes, file.id.get_vfd_handle(), options.codes)

    def whole(name: str) -> Any:
        node = file[name]
        return node if isinstance(node, h5py.Dataset) and name != "C" else read_field(name, node)

    contents = Contents(origin, list(file), table, whole)
    edges, attributes = file[time], dict[str, str]()
    if options.time_unit is not None or Reckoning.of(edges.attrs).epoch:
        values = as_floats(real_array(edges, f"{origin}: time")[...])
        stamps = Stamps.of_cf(values, edges.attrs, options, origin)
        edges, attributes = stamps.in_model_units(stamps.values)
    if options.form == "points":
        return points_in(contents, edges, options, on_close=file.close, time_attributes=attributes)
    if options.variables:
        data = {options.form_of(names, origin): table(names)}
    elif options.form in (None, *names):
        data = {form: table([form]) for form in names if options.form in (None, form)}
    else:
        raise InputError(
            f"observations.form is {options.form}, but {origin} holds {' and '.join(names)}. "
            "Remove the key, or name the dataset in observations.variables."
        )
    data |= snapshot_keys(contents, next(iter(data)), file[time].size, options)
    return Observations(
        edges, **data, origin=origin, on_close=file.close, time_attributes=attributes
    )
