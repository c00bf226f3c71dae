"""The files that a list or a pattern names, and snapshots that are spread over them."""

import glob
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpc_enkbf.core import InputError
from hpc_enkbf.core.time_axis import axis_of, on_axis
from hpc_enkbf.io.rows import earliest
from hpc_enkbf.observations import Observations
from hpc_enkbf.observations.matching import in_units


def matches(path: Path) -> list[Path]:
    """The files of a pattern. A name that is a file is no pattern, nor is a real folder."""
    root = next(one for one in (*path.parents, Path()) if one.is_dir() or one == Path())
    names = glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)
    return [path] if path.is_file() else [root / name for name in names if (root / name).is_file()]


def files_of(path: Any, key: str = "path") -> list[Path]:
    """Each once, in order of name."""
    found: dict[str, Path] = {}
    for one in map(Path, path if isinstance(path, list | tuple) else [path]):
        if not (files := matches(one)):
            raise InputError(
                f"observations.{key}: there is no file {one}, expected an HDF5, netCDF or CSV "
                "file. Correct the path."
            )
        found |= {os.path.realpath(file): file for file in files}
    if not found:
        raise InputError(f"observations.{key} is an empty list; expected at least one file.")
    return [found[name] for name in sorted(found)]


def joined_snapshots(parts: Sequence[Any], start: Any) -> Observations:
    """In order of time, and in memory."""
    first, origins = parts[0], [part.origin for part in parts]
    for part in parts:
        if getattr(part, "form", "points") != "snapshot":
            raise InputError(
                f"observations.path names {len(parts)} files, and {part.origin} has the form "
                f'"{getattr(part, "form", "points")}"; expected all "snapshot" or all "points". '
                "Join continuous data into one file, so that no interval between two is guessed."
            )
    axes = [axis_of(part) for part in parts]
    lead = earliest([part.time[0] for part in parts], axes, origins)
    moved = [on_axis(one.time, axes[lead], one.origin, axis_of(one)) for one in parts]
    order = np.argsort(time := np.concatenate(moved), kind="stable")
    sources = np.repeat(origins, [len(one) for one in moved])[order]
    for k in np.flatnonzero(np.diff(time[order]) == 0)[:1]:
        raise InputError(
            f"{sources[k]} and {sources[k + 1]} both have a snapshot at time "
            f"{time[order][k]:.12g}; expected one. Remove it from one of them."
        )
    values, variances = [], []
    for part in parts:
        columns = _columns_like(part, first)
        if part.labels.units is not None and first.labels.units is not None:
            wanted = part.labels.units.astype(object)
            wanted[columns] = first.labels.units
            part = in_units(part, part.labels.units, wanted)
        for snapshot in map(part.snapshot, range(len(part.time))):
            values.append(snapshot.values[columns])
            variances += [] if snapshot.variance is None else [snapshot.variance[columns]]
    if 0 < len(variances) < len(values):
        raise InputError(
            f"Of {first.origin} and the other files, only some have a variance; expected all or "
            "none. Set observations.variance."
        )
    return Observations(
        time[order],
        snapshot=np.array(values)[order],
        variance=np.array(variances)[order] if variances else None,
        start=parts[lead].start if start is None else start,
        origin=f"{first.origin} and {len(parts) - 1} more",
        time_attributes=axes[lead].attributes(),
        labels=first.labels,
        notes=list(dict.fromkeys(note for part in parts for note in part.notes)),
        resolution=max(part.resolution for part in parts),
    )


def _columns_like(part: Observations, first: Observations) -> Any:
    """Where it has each of the sensors of the `first`."""
    own, wanted = part.labels, first.labels
    if own.names != wanted.names and sorted(own.names) == sorted(set(wanted.names)):
        return [own.names.index(name) for name in wanted.names]
    here, there = (np.empty(0) if one.coords is None else one.coords for one in (own, wanted))
    if (part.dim, own.names) != (first.dim, wanted.names) or not np.array_equal(here, there, True):
        raise InputError(
            f"{part.origin} has other sensors than {first.origin}; expected the same names and "
            'places in each file. Read them with form = "points".'
        )
    return slice(None)
