"""Open an observation file of any kind. What it holds decides the reader, not its name."""

import os
import re
import tempfile
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpc_enkbf.core import InputError, Reckoning
from hpc_enkbf.core.time_axis import holds_dates
from hpc_enkbf.io.contents import Contents
from hpc_enkbf.io.flags import ignored_note
from hpc_enkbf.io.hdf5.opening import open_hdf5
from hpc_enkbf.io.model_file import read_field
from hpc_enkbf.io.readings import points_in, snapshot_keys
from hpc_enkbf.io.rows import Rows, joined
from hpc_enkbf.io.several import joined_snapshots
from hpc_enkbf.io.withholding import flagged, sources_of, withheld_sources
from hpc_enkbf.observations.columns import Columns, decoded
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
            For snapshots and points also a list of them, or a pattern such as `"obs/*.nc"`.
        form: "rate", "dY", "Y", "snapshot" or "points". By default the variable's name.
        time, variables: The names of the times and of the sensors. By default "time", and the rest.
        time_unit: With dates, the model's unit: "seconds", "minutes", "hours", "days" or "months".
        usual_time_unit: Likewise, but no mistake if there are no dates. By default none.
        stamp: Whether a reading's time is the "end" (the default) or the "start" of its interval.
        missing: A list of what else means not observed, such as [-999, "MM"]. By default nothing.
        max_interval: The longest time that one rate stands for. By default there is no limit.
        transposed: Whether each sensor is a row, and each time a column. By default not.
        match: How columns find their sensors: by "labels" (the default), or by "position".
        variance, sd: The errors of snapshots or points, as numbers or as the names that hold them.
            By default the file's own, or else R2 for snapshots.
        start: For those too, when the prior holds: a number or a date. By default the file's own,
            or the first time.
        coords, field, window: For points, the names that hold positions and fields, by default
            such as "lon", "lat" and "field"; and the `window` of `Points`, by default none.
        cycle: For points, the time between analyses, as in `Points`. By default none.
        header, decimal: For CSV, the header's line or 0, and "." or ",". By default they are found.
        date_order, date_format: Likewise "day-first" or "month-first", and such as "%y-%m-%d %H%M".
        station: For CSV with a row for each time and station, the stations' column. By default
            none.
        keep: The flags to accept, such as {"TEMP_QC": [1, 2]}. By default all.
        fields: For points, the field that each variable reads, such as {"TEMP": "thetao"}. By
            default the one of its own name.
        units: Those of variables and coordinates, such as {"sst": "K"}. By default the file's.
        cells: For points, the widths of the cells to average them in, one for each coordinate. By
            default there are none.
        cell_time, cell_correlation: How long a cell lasts, by default one instant, and the
            correlation of the errors within it, by default 0.
        withhold: For points, those to score and not use: a share of the horizontal positions, from
            0 to 1, or further files, named like `path`. By default none.

    Example:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"north": [1.2, 1.1], "south": [0.3, 0.4]}, index=[0.5, 1.0])
        >>> read_observations(table, form="rate").time
        array([0. , 0.5, 1. ])
    """
    options = Options(**keys)
    sources = sources_of(path)
    further = withheld_sources(options.withhold, sources)
    with ExitStack() as files:
        found = (
            _opened(sources[0], options, files) if len(sources) == 1 else _several(sources, options)
        )
        if isinstance(found, Rows):
            held: Any = _several(further, replace(options, form="points")) if further else None
            data: Observations | Points = _points(found, held, options)
        else:
            data = _limited(found, options)
        if len(sources) == 1 and _stays_open(sources[0]):
            data.on_close = files.pop_all().close
    return data


def _stays_open(source: Any) -> bool:
    return not is_text(source) if isinstance(source, Path) else hasattr(source, "to_netcdf")


def _opened(source: Any, options: Options, files: ExitStack) -> Observations | Rows:
    if not isinstance(source, str | os.PathLike):
        return _of_object(source, options, files)
    try:
        return _read(Path(source), options, files)
    except (OSError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{source}: cannot be read ({error}). Expected a complete, readable HDF5, netCDF or "
            "CSV file; check its format and permissions, or copy it again."
        ) from error


def _several(sources: list[Any], options: Options) -> Observations | Rows:
    """Points are copied to memory a file at a time, as there may be more than can be open."""
    parts: list[Any] = []
    with ExitStack() as files:
        for source in sources:
            with ExitStack() as own:
                # A number for the start is on the axis of the whole.
                start = options.start if holds_dates(options.start) else None
                part = _opened(source, replace(options, start=start), own)
                if isinstance(part, Rows):
                    parts.append(part.loaded())
                else:
                    parts.append(part)
                    files.push(own.pop_all())
        if not all(isinstance(part, Rows) for part in parts):
            return joined_snapshots(parts, options.start)
    rows = joined(parts)
    start = rows.start if options.start is None else options.start
    return rows._replace(origin=f"{rows.origin} and {len(parts) - 1} more", start=start)


def _points(rows: Rows, further: Rows | None, options: Options) -> Points:
    if not len(rows.time):
        raise InputError(
            f"{rows.origin} has only gaps; expected a reading with a value. Check "
            "observations.variables and observations.missing, and the file's valid range."
        )
    if options.keep and np.isnan(rows.time).all():
        raise InputError(
            f"observations.keep is {options.keep}, which leaves no reading of {rows.origin}; "
            "expected flags that some have. Look up their meanings in the file."
        )
    rows, withheld = flagged(rows, further, options)
    notes = [*rows.notes, *ignored_note(rows.ignored)]
    if count := rows.skipped_count:
        notes.append(
            f"{count:,} of the readings have no time or no position, and are skipped: "
            f"{'; '.join(rows.skipped[:5])}{'; ...' * (count > 5)}."
        )
    roles = [axis.role for axis in rows.axes]
    points = Points(
        rows.time,
        rows.value,
        rows.variance,
        rows.coords,
        rows.C,
        rows.start,
        field=rows.field,
        window=options.window,
        cycle=options.cycle,
        withheld=withheld,
        origin=rows.origin,
        axes=roles if all(roles) and len(set(roles)) == len(roles) else (),
        units=rows.units,
        axis_units=[axis.unit for axis in rows.axes],
        positive="".join(axis.positive for axis in rows.axes),
        notes=notes,
        skipped=count,
        **rows.labels,
    )
    points.variable, points.ignored_flags = rows.variable, rows.ignored
    return points


def is_text(path: Path) -> bool:
    """Whether it would be read as CSV, and so whole."""
    with suppress(OSError), path.open("rb") as raw:
        classic = _CLASSIC.match(raw.read(4))
        return not (classic or h5py.is_hdf5(path) or path.suffix.lower() in _BINARY)
    return False


def _limited(data: Observations, options: Options) -> Observations:
    if options.max_interval is None:
        return data
    return data.limited_to(options.max_interval, options.stamp)


def _of_object(data: Any, options: Options, files: ExitStack) -> Observations | Rows:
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

    return read_netcdf(data, options, files)


def _read(path: Path, options: Options, files: ExitStack) -> Observations | Rows:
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
        file = files.enter_context(open_hdf5(path))
        netcdf = "_NCProperties" in file.attrs or "ObsValue" in file
        if not netcdf and not path.suffix.lower().startswith(".nc"):
            return _observations_in(file, str(path), options)
        file.close()
    from hpc_enkbf.io.netcdf.observations import read_netcdf

    return read_netcdf(path, options, files)


def _observations_in(file: h5py.File, origin: str, options: Options) -> Observations | Rows:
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
        return Columns(axes, file.id.get_vfd_handle(), options.codes_for(key))

    def whole(name: str) -> Any:
        node = file[name]
        if name == "C" or not isinstance(node, h5py.Dataset):
            return read_field(name, node)
        by_sensor = node.ndim < 2 and options.form != "points" and node.dtype.kind in "iuf"
        return decoded(node, ..., options.codes) if by_sensor else node

    def stated(name: str) -> Any:
        return file[name].attrs if name in file else {}

    contents = Contents(origin, list(file), table, whole, stated)
    edges, attributes = file[time], dict[str, str]()
    if options.time_unit is not None or Reckoning.of(edges.attrs).epoch:
        values = as_floats(real_array(edges, f"{origin}: time")[...])
        stamps = Stamps.of_cf(values, edges.attrs, options, origin)
        edges, attributes = stamps.in_model_units(stamps.values)
    if options.form == "points":
        return points_in(contents, edges, options, time_attributes=attributes)
    if options.variables:
        data = {options.form_of(names, origin): table(names)}
    elif options.form in (None, *names):
        data = {form: table([form]) for form in names if options.form in (None, form)}
    else:
        raise InputError(
            f"observations.form is {options.form}, but {origin} holds {' and '.join(names)}. "
            "Remove the key, or name the dataset in observations.variables."
        )
    data |= snapshot_keys(contents, next(iter(data)), options, names)
    return Observations(edges, **data, origin=origin, time_attributes=attributes)
