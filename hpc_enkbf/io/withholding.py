"""The key `withhold`: a share of the places, or further files."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from hpc_enkbf.core import Flags, InputError, Reckoning
from hpc_enkbf.core.time_axis import on_axis
from hpc_enkbf.io.cells import averaged
from hpc_enkbf.io.rows import Rows, joined
from hpc_enkbf.io.several import files_of
from hpc_enkbf.observations.options import Options
from hpc_enkbf.observations.points import PIECE_ROWS
from hpc_enkbf.observations.validate import as_floats
from hpc_enkbf.observations.withheld import in_share


def sources_of(path: Any, key: str = "path") -> list[Any]:
    """The files that a path, a pattern or a list names, or else the objects themselves."""
    listed = list(path) if isinstance(path, list | tuple) else [path]
    named = all(isinstance(one, str | os.PathLike) for one in listed)
    return files_of(listed, key) if named else listed


def withheld_sources(withhold: Any, used: list[Any]) -> list[Any]:
    """None for a share."""
    if withhold is None or isinstance(withhold, int | float | np.number):
        return []
    found = sources_of(withhold, "withhold")
    known = {one.resolve() for one in used if isinstance(one, Path)}
    for both in (one for one in found if isinstance(one, Path) and one.resolve() in known):
        raise InputError(
            f"{both} is in both observations.path and observations.withhold; expected its "
            "readings to be either used or withheld. Narrow one of the two."
        )
    return found


def flagged(rows: Rows, further: Rows | None, options: Options) -> tuple[Rows, Flags | None]:
    """All rows, in any cells, and which are withheld. No cell mixes the two kinds."""
    if further is None:
        flags = None if options.withhold is None else _by_place(rows, options.withhold)
        if options.cells is None:
            return rows, flags
        if flags is None or flags.all() or not flags.any():
            rows = averaged(rows, options)
            return rows, None if flags is None else np.full(len(rows.time), flags.all())
        rows = rows.loaded()
        rows, further = _some(rows, ~flags), _some(rows, flags)._replace(skipped_count=0)
    if options.cells is not None:
        rows, further = averaged(rows, options), averaged(further, options)
    axis, own = (Reckoning.of(one.labels.get("time_attributes", {})) for one in (rows, further))
    time = on_axis(further.time, axis, further.origin, own)
    both = joined([rows, further._replace(time=time, labels=rows.labels, start=rows.start)])
    return both, np.arange(len(both.time)) >= len(rows.time)


def _by_place(rows: Rows, share: float) -> Flags:
    roles = [axis.role for axis in rows.axes] or [""] * 2
    level = [roles.index(role) for role in "XY" if role in roles]
    level = level or [k for k, role in enumerate(roles) if role != "Z"][:2]
    if not level:
        raise InputError(
            f"observations.withhold is {share}, a share of the horizontal positions, but "
            f"{rows.origin} has only a vertical one. Put the readings to withhold in a file."
        )
    flags = np.empty(len(rows.time), bool)
    for top in range(0, len(flags), PIECE_ROWS):
        coords = as_floats(rows.coords[top : min(top + PIECE_ROWS, len(flags))])
        coords = coords.reshape(len(coords), -1)
        flags[top : top + PIECE_ROWS] = in_share(coords[:, level[: coords.shape[1]]], share)
    return flags


def _some(rows: Rows, chosen: Flags) -> Rows:
    columns = {key: getattr(rows, key) for key in ("time", "value", "variance", "coords", "field")}
    return rows._replace(**{key: one[chosen] for key, one in columns.items() if one is not None})
