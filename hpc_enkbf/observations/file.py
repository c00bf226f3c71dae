"""Open an observation file of any kind. What it holds decides the reader, not its name."""

import os
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py

from hpc_enkbf.errors import InputError
from hpc_enkbf.hdf5_files import open_hdf5
from hpc_enkbf.model.files import read_field
from hpc_enkbf.observations.columns import Columns
from hpc_enkbf.observations.instants_file import Contents, points_in, snapshot_keys
from hpc_enkbf.observations.options import FORMS, Options
from hpc_enkbf.observations.points import Points
from hpc_enkbf.observations.series import Observations
from hpc_enkbf.observations.validate import real_array

_NOT_READ = {
    b"CDF": "classic netCDF. Convert it with `nccopy -k nc4 OLD NEW`",
    b"PK\x03\x04": "a zip archive or a workbook. Save the table as CSV",
    b"\xd0\xcf\x11\xe0": "a workbook. Save the table as CSV",
    b"\x1f\x8b": "compressed. Unpack it first",
}
_BINARY = (".h5", ".hdf5", ".nc", ".nc4")


def read_observations(path: str | os.PathLike[str], **keys: Any) -> Observations | Points:
    """Open an HDF5, netCDF-4 or CSV file, until `close()`. `keys` are those of `[observations]`."""
    path, options = Path(path), Options(**keys)
    if not path.is_file():
        raise InputError(
            f"observations.path: there is no file {path}, expected an HDF5, netCDF-4 or CSV file. "
            "Correct the path."
        )
    try:
        with ExitStack() as on_failure:
            observations = _read(path, options, on_failure)
            on_failure.callback(observations.close)
            if options.max_interval is not None and isinstance(observations, Observations):
                observations = observations.limited_to(options.max_interval, options.stamp)
            on_failure.pop_all()
    except (OSError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{path}: cannot be read ({error}). Expected a complete, readable HDF5, netCDF-4 or "
            "CSV file; check its format and permissions, or copy it again."
        ) from error
    return observations


def _read(path: Path, options: Options, on_failure: ExitStack) -> Observations | Points:
    with path.open("rb") as raw:
        head = raw.read(8)
    for mark, advice in _NOT_READ.items():
        if head.startswith(mark) and (mark != b"CDF" or head[3:4] < b"\x06"):
            raise InputError(f"{path} is {advice}.")
    if not h5py.is_hdf5(path) and path.suffix.lower() not in _BINARY:
        from hpc_enkbf.observations.csv_file import read_csv

        return read_csv(path, options)
    file = on_failure.enter_context(open_hdf5(path))
    if "_NCProperties" in file.attrs or path.suffix.lower().startswith(".nc"):
        from hpc_enkbf.observations.netcdf_file import read_netcdf

        file.close()
        return read_netcdf(path, options)
    return _observations_in(file, str(path), options)


def _observations_in(file: h5py.File, origin: str, options: Options) -> Observations | Points:
    time = options.clock()
    names = options.variables or [form for form in FORMS if form in file]
    if options.form == "points" or (options.form is None and not names and "coords" in file):
        options, names = replace(options, form="points"), options.variables or ["value"]
    if not names or any(name not in file for name in (time, *names)):
        expected = ", ".join(
            options.variables
            or ["value" if options.form == "points" else "one of dY, Y, rate and snapshot"]
        )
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
        return Columns(axes, file.id.get_vfd_handle(), options.missing)

    contents = Contents(
        origin,
        list(file),
        table,
        lambda name: (
            file[name]
            if isinstance(file[name], h5py.Dataset) and name != "C"
            else read_field(name, file[name])
        ),
    )
    if options.form == "points":
        return points_in(contents, file[time], options, on_close=file.close)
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
    return Observations(file[time], **data, origin=origin, on_close=file.close)
