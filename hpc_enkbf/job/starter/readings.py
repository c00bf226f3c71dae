"""The table [observations], from a file of readings and the ensemble that they are for."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from hpc_enkbf.core import InputError
from hpc_enkbf.core.time_axis import axis_of
from hpc_enkbf.io.observation_file import read_observations
from hpc_enkbf.io.positions import UnclearPosition
from hpc_enkbf.io.several import files_of
from hpc_enkbf.job.starter.columns import Columns, columns_of, flag_values
from hpc_enkbf.job.starter.draft import Draft, as_toml, some
from hpc_enkbf.job.starter.ensemble import Ensemble
from hpc_enkbf.observations import Points, in_order
from hpc_enkbf.observations.placing import Status, on_axis_of, placed_in
from hpc_enkbf.offline.inspection import dates_in_words


def describe_readings(draft: Draft, path: Path, ensemble: Ensemble) -> None:
    """`path` may be a pattern. Its first file then stands for all, except in the counts."""
    draft.table("observations")
    draft.set("path", draft.path(path))
    files = files_of([path])
    try:
        columns = columns_of(files[0])
    except OSError as error:
        raise InputError(f"{files[0]} cannot be read ({error}). Check the path.") from error
    keys = _variables(draft, columns, ensemble, files[0])
    variables = keys.get("variables") or columns.usual

    def read() -> Any:
        return read_observations(files, form="points", usual_time_unit="days", **keys)

    try:
        with _asking(draft, read, keys) as points:
            flags, labels = points.ignored_flags, points.table().fields
        _flags(draft, files[0], variables[0], flags, keys)
        names = variables if labels is None else np.unique(labels).tolist()
        settled = _fields(draft, names, labels is not None, columns, ensemble, keys)
        with read() as points:
            _count(draft, points, ensemble if settled else ensemble._replace(space=None))
    except InputError as error:
        named = re.findall(r"observations\.(\w+)", str(error))
        if free := [key for key in named if key not in keys and key != "path"]:
            if f"observations.{free[0]}" not in draft.questions:
                draft.ask(free[0], str(error))
        else:
            draft.unsolved(str(error))
    draft.remark("withhold = 0.1    # a share to score, and not to use")


def _asking(draft: Draft, read: Callable[[], Points], keys: dict[str, Any]) -> Points:
    """Ask for what the file leaves open, and add stand-ins to `keys` until it can be read."""
    try:
        return read()
    except UnclearPosition as error:
        if not error.likely:
            raise
        keys["coords"] = error.likely
        draft.ask(
            "coords",
            f"Is {error.likely[-1]} the level at which a reading was made? Then write "
            f"{as_toml(error.likely)}, which the lines below are for. Otherwise leave it out.",
        )
    except InputError as error:
        if "observations.sd" not in str(error) or "sd" in keys:
            raise
        keys["sd"] = 1.0
        draft.ask(
            "sd",
            "What is the error of a reading, as a standard deviation? Give a number, a list with "
            "one for each variable, or the name that holds them.",
        )
    return _asking(draft, read, keys)


def _partner(name: str, attributes: dict[str, Any], ensemble: Ensemble) -> list[str]:
    """The fields of that name in any case, or else those of the same standard name."""
    kinds, kind = ensemble.kinds, attributes.get("standard_name")
    return (
        [one for one in kinds if one == name]
        or [one for one in kinds if one.lower() == name.lower()]
        or [one for one in kinds if kind and kinds[one] == kind]
    )


def _variables(draft: Draft, columns: Columns, ensemble: Ensemble, path: Path) -> dict[str, Any]:
    found = columns.measured
    if not found:
        raise InputError(
            f"{path} has no column or variable of numbers besides times, places, errors and flags. "
            'Expected readings, such as a column "value".'
        )
    units = (
        name + f" ({one['units']})" if one.get("units") else name for name, one in found.items()
    )
    draft.remark(f"It has {some(units)}.")
    if columns.usual and len(found) == 1:
        return {}
    by_name = [name for name in found if _partner(name, {}, ensemble)]
    by_kind = [name for name, one in found.items() if _partner(name, one, ensemble)]
    chosen = by_name or by_kind or (list(found) if len(found) == 1 else [])
    fields = {tuple(_partner(name, found[name], ensemble)) for name in chosen}
    if chosen and len(fields) == len(chosen):
        draft.set("variables", chosen)
        return {"variables": chosen}
    trial = max(chosen or found, key=lambda name: "standard_name" in found[name])
    question = "Which of those are to be assimilated, as a list?"
    draft.ask("variables", f"{question} The lines below are for {as_toml([trial])}.")
    return {"variables": [trial]}


def _flags(draft: Draft, path: Path, variable: str, flags: Any, keys: dict[str, Any]) -> None:
    keep, unclear = {}, []
    for flag in flags:
        words, good = flag_values(path, variable, flag)
        draft.remark(f"The flag {flag} holds {words or 'codes'}.")
        if good:
            keep[flag] = good
        elif words != "bits":
            unclear.append(flag)
    if unclear:
        example = as_toml(keep | {flag: [] for flag in unclear}).replace("[]", "[...]")
        draft.ask("keep", f"Which values mark a good reading? Write them as in {example}.")
    elif keep:
        draft.set("keep", keys.setdefault("keep", keep))


def _fields(
    draft: Draft,
    names: list[str],
    labelled: bool,
    columns: Columns,
    ensemble: Ensemble,
    keys: dict[str, Any],
) -> bool:
    """Whether it is known which field each of the variables or labels reads."""
    fields, reads = list(ensemble.kinds), {}
    for name in names:
        partners = _partner(name, columns.measured.get(name, {}), ensemble)
        alone = len(names) == len(fields) == 1
        reads[name] = partners[0] if len(partners) == 1 else fields[0] if alone else ""
    if lost := [name for name in names if not reads[name]]:
        choice = f"The fields are {some(fields)}."
        if names == ["value"]:
            draft.ask("field", f"Which field do they read, or which column says so? {choice}")
        else:
            example = as_toml({name: field or "..." for name, field in reads.items()})
            draft.ask("fields", f"Which field does {some(lost)} read, as in {example}? {choice}")
        return False
    draft.remark("; ".join(f"{name} reads the field {one}" for name, one in reads.items()) + ".")
    renamed = {name: field for name, field in reads.items() if name != field}
    if renamed and (labelled or len(fields) > 1):
        draft.set("fields", keys.setdefault("fields", renamed))
    return True


def _count(draft: Draft, points: Points, ensemble: Ensemble) -> None:
    space, member = ensemble.space, ensemble.member
    time = points.table_times()[~np.isnan(points.table().values)]
    first, last = (dates_in_words([end(time)], axis_of(points)) for end in (np.nanmin, np.nanmax))
    span = f"at {first}" if first == last else f"from {first} to {last}"
    draft.remark(f"{len(time):,} readings, {span}.")
    if space is None or member is None:
        return
    if "Z" in points.axes and len(points.axes) > space.coords.shape[1]:
        raise InputError(
            "The readings have levels, and the members none. If all of them read the members' one "
            "level, list only the names of their horizontal position in observations.coords."
        )
    times = on_axis_of(points, member.times, member.axis) if member.time else None
    placed = placed_in(in_order(points, space), space, space.size, times)
    counts = np.bincount(placed.status, minlength=len(Status))
    others = (one for one in Status if counts[one] and one not in (Status.USED, Status.NO_VALUE))
    parts = [f"{counts[one]:,} {one.words}" for one in others]
    draft.remark(f"Of those: {', '.join([f'{counts[Status.USED]:,} inside', *parts])}.")
    if not member.time:
        draft.remark("All count as made at the members' time. In [cycle], before and after choose.")
