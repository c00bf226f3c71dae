"""The tables [ensemble] and [filter], from one member."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import cKDTree
from xarray import DataArray

from hpc_enkbf.core import InputError
from hpc_enkbf.io.netcdf.axes import at_first, is_member, meaning, stated
from hpc_enkbf.io.netcdf.space import opened
from hpc_enkbf.io.several import matches
from hpc_enkbf.job.starter.draft import Draft, some
from hpc_enkbf.job.starter.siblings import families
from hpc_enkbf.offline.inspection import Findings, inspect
from hpc_enkbf.offline.members import Member
from hpc_enkbf.space import Space
from hpc_enkbf.space.fields import Field

CELLS = 10
"""The radius to start from, in grid spacings."""
_EARTH = 6371.0


class Ensemble(NamedTuple):
    """What the readings are set against."""

    kinds: dict[str, str]  # the standard name of each variable that is a field
    space: Space | None
    member: Findings | None


def describe_ensemble(draft: Draft, path: Path, grid: Path | None) -> Ensemble:
    """The states are the variables on the grid that differ between members."""
    draft.table("ensemble")
    with opened(path) as whole:
        entry = {dim: 0 for dim, n in whole.sizes.items() if n > 1 and is_member(whole, dim)}
        own = whole.isel(entry)
        if not (names := _candidates(own)):
            raise InputError(
                f"{path} has no array of real numbers that could be a state; found "
                f"{some(own.variables) or 'no variable'}. Give a member first, then the readings."
            )
        with _second(draft, path, whole, entry, names) as other:
            varying = [
                name
                for name in names
                if other is not None
                and name in other.variables
                and not own[name].variable.equals(other[name].variable)
            ]
        space = _variables(draft, own, names, varying, grid)
        fields = space.field_names if space else varying or names
        kinds = {name: stated(own[name], "standard_name") for name in fields}
    found = inspect(Member(path, path.name, entry), fields) if space else None
    if isinstance(found, str):
        raise InputError(found)
    if found:
        draft.remark(f"Time: {found.when or 'not stated'}.")
    return Ensemble(kinds, space, found)


def _candidates(dataset: Any) -> list[str]:
    """A height or a pressure may be a state, unless it is an axis."""
    edges = {stated(one, "bounds") for one in dataset.variables.values()}
    return [
        name
        for name, one in dataset.data_vars.items()
        if one.dtype.kind == "f" and at_first(dataset, one).size > 1
        if name not in edges and meaning(one)[0] in (("", "Z") if one.ndim > 1 else ("",))
    ]


@contextmanager
def _second(
    draft: Draft, path: Path, whole: Any, entry: dict[str, int], names: list[str]
) -> Iterator[Any]:
    """Settle `files`, and give another member if there is one."""
    for dim in entry:
        draft.remark(f"{whole.sizes[dim]} members, along the dimension {dim}.")
        draft.set("files", draft.path(path))
        yield whole.isel({dim: 1})
        return

    def when(one: Path) -> str | None:
        found = inspect(Member(one, one.name, {}), names[-1:])
        return None if isinstance(found, str) else found.when

    now, found = when(path), {}
    for family in families(path):
        for pattern, files in family.items():
            others = (one for one in files if one != path.absolute())
            if other := next((one for one in others if when(one) == now), None):
                found[pattern] = files, other
        if found:
            break
    if len(found) != 1:
        hint = (
            f"It could be {' or '.join(map(draft.path, found))}."
            if found
            else f"No file at the same time differs from {path} in one number of its path alone."
        )
        draft.ask("files", f"Which files are the members, as a pattern or a list? {hint}")
        yield None
        return
    ((pattern, (files, other)),) = found.items()
    listed = [draft.path(one) for one in files]
    draft.remark(f"{len(files)} members, from {listed[0]} to {listed[-1]}.")
    draft.set("files", draft.path(pattern) if len(matches(Path(pattern))) == len(files) else listed)
    with opened(other) as dataset:
        yield dataset


def _variables(
    draft: Draft, dataset: Any, names: list[str], varying: list[str], grid: Path | None
) -> Space | None:
    keys: dict[str, Any] = {"grid": grid}
    if grid:
        draft.set("grid", draft.path(grid))
    faults = {}
    for name in (wanted := varying or names):
        if fault := _fault(dataset, [name], keys):
            faults[name] = fault
        if "metric=" in fault and "metric" not in keys:
            question = _as_keys(fault) + ' The figures below are for "sphere".'
            draft.ask("metric", question)
            keys["metric"] = "sphere"
            faults[name] = _fault(dataset, [name], keys)
    placed = [name for name in wanted if not faults.get(name)]
    for name in placed or wanted:
        sizes = ", ".join(f"{dim} = {n}" for dim, n in dataset[name].sizes.items())
        draft.remark(f"{name} ({sizes}), in {stated(dataset[name], 'units') or 'no stated unit'}")
    for name in (name for name in wanted if placed and name not in placed):
        draft.remark(f"Left out: {_as_keys(faults[name])}")
    if varying and (fixed := [name for name in names if name not in varying]):
        draft.remark(f"Left out, as they are the same in two members: {some(fixed)}.")
    clash = _fault(dataset, placed, keys) if len(placed) > 1 else ""
    if varying and not clash:
        draft.set("variables", placed or varying)
    else:
        why = _as_keys(clash) or "No second member shows which of them differ."
        draft.ask("variables", f"Which of those are the states, as a list? {why}")
    if not placed:
        draft.ask(
            "coords",
            f"Where do the cells lie? {_as_keys(faults[wanted[0]])} If the grid has a file of its "
            "own, run enkbf init again with --grid.",
        )
    return Space.of(dataset, placed, **keys) if placed and not clash else None


def _fault(dataset: Any, names: list[str], keys: dict[str, Any]) -> str:
    try:
        Space.of(dataset, names, **keys)
    except InputError as error:
        return str(error)
    return ""


def _as_keys(message: str) -> str:
    """Python's keywords as a job spells them."""
    return re.sub(r'(\w)=(?=["[])', r"\1 = ", message)


def describe_filter(draft: Draft, space: Space | None) -> None:
    """With a radius that suits the grid."""
    draft.table("filter")
    draft.remark('inflation = "auto"    # for cycling, with previous in [cycle]')
    spacing = 0.0
    if space:
        first, spacing = space.layouts[0], _spacing(space)
        assert first.layout is not None
        unit = "km" if space.metric == "sphere" else space.axis_units[0] or "units"
        points = {_horizontal_dims(one) for one in space.layouts}
        kind = f"{first.layout.kind}{', staggered' * (len(points) > 1)}"
        where = "on the sphere" if space.metric == "sphere" else "flat"
        draft.remark(f"Grid: {kind}, {where}, with {space.size:,} states.")
    if not spacing:
        draft.ask("localization.radius", "How far does a reading reach? On the sphere, in km.")
        return
    draft.remark(
        f"Its nodes are about {spacing:.3g} {unit} apart. To start from, a reading reaches {CELLS} "
        "times as far. Try others, and compare them on withheld readings."
    )
    draft.set("localization.radius", float(f"{CELLS * spacing:.2g}"))


def _horizontal_dims(field: Field) -> frozenset[str]:
    return frozenset(
        dim
        for name, (dims, values, attrs) in field.coords.items()
        if meaning(DataArray(values, dims=dims, name=name, attrs=attrs))[0] not in ("", "Z")
        for dim in dims
    )


def _spacing(space: Space) -> float:
    """The median distance from a column of the first field to the nearest, or 0 if it has one."""
    coords = space.coords[space.layouts[0].states][: 2**19, : -1 if space.vertical else None]
    nodes = np.unique(coords[np.isfinite(coords).all(axis=1)], axis=0)
    if space.metric == "sphere":
        lon, lat = np.radians(nodes).T
        flat = np.cos(lat)
        nodes = _EARTH * np.column_stack([flat * np.cos(lon), flat * np.sin(lon), np.sin(lat)])
    if len(nodes) < 2:
        return 0.0
    return float(np.median(cKDTree(nodes).query(nodes[:: 1 + len(nodes) // 2000], 2)[0][:, 1]))
