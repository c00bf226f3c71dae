"""The files of an analysis: copies of the members, and what was asked for beside them."""

import shutil
from collections.abc import Callable, Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.methods.bounding import confine_whole
from hpc_enkbf.offline.ensembles import Examined
from hpc_enkbf.offline.members import Member
from hpc_enkbf.offline.scratch import Scratch
from hpc_enkbf.parallel import Comm
from hpc_enkbf.storage.cycle import INCREMENTS
from hpc_enkbf.storage.durable import storing, sync
from hpc_enkbf.storage.on_grid import FILL


class Refill:
    """New members for those that were dropped, in the rows after the sound ones.

    Each is half a sound member, its `donor`, and half a random blend of all. The mean stays.
    """

    def __init__(self, found: Examined, seed: list[int]) -> None:
        rng, sound = np.random.default_rng(seed), found.sound
        self._bounds = found.states.space.bounds
        count, order = len(sound), np.resize(rng.permutation(len(sound)), len(found.dropped))
        self.donors = {
            str(found.members[k]): sound[j] for k, j in zip(found.dropped, order, strict=True)
        }
        self.rows = {name: row for row, name in enumerate([*map(str, sound), *self.donors])}
        random = rng.normal(size=(count, len(order))) / max(count - 1, 1) ** 0.5
        blends = np.eye(count)[:, order] + random
        self._weights = np.hstack([np.eye(count), blends / 2**0.5])
        self._weights -= self._weights.mean(axis=1, keepdims=True)

    def __call__(self, piece: int, states: Any, members: Floats) -> Floats:
        mean = members.mean(axis=1, keepdims=True, dtype=np.float64)
        blended = mean + (members - mean) @ self._weights
        confine_whole(blended, self._bounds and self._bounds.part(states % len(self._bounds.low)))
        return blended


def write_members(
    draft: Path, found: Examined, store: Scratch, refill: Refill, increments: bool, comm: Comm
) -> tuple[list[int], Floats]:
    """Each file by one rank. Returns the new digests, and its share of the mean. Collective."""
    import netCDF4

    files = [list(own) for _, own in groupby(found.members, lambda one: one.name)]
    total, digests = np.zeros(found.states.size), []
    with store.round():
        for members in files[comm.rank :: comm.size]:
            path, first = draft / found.source.folder / members[0].name, members[0]
            with storing(str(path)):
                path.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(refill.donors.get(str(first), first).path, path)
                with netCDF4.Dataset(path, "r+") as file:
                    for member in (
                        one for one in members if one.entry and str(one) in refill.donors
                    ):
                        _copy_entry(file, refill.donors[str(member)], member)
                    for member in members:
                        x = store.row(refill.rows[str(member)])
                        digests.append(found.states.write(file, member, x))
                        total += x
                sync(path)
                if increments:
                    _write_increments(draft, found, members, refill)
    total /= len(found.members)
    return sorted(one for part in comm.allgather(digests) for one in part), total


def _copy_entry(file: Any, donor: Member, member: Member) -> None:
    """All of its variables but its label."""
    ((dim, _),) = member.entry.items()
    for variable in (one for one in file.variables.values() if dim in one.dimensions):
        if variable.name != dim:
            variable.set_auto_maskandscale(False)
            source, target = (
                tuple(one.entry.get(own, slice(None)) for own in variable.dimensions)
                for one in (donor, member)
            )
            variable[target] = variable[source]


def _write_increments(draft: Path, found: Examined, members: list[Member], refill: Refill) -> None:
    """What each stored member gained over the one that it was copied from."""
    folder = found.source.folder

    def each() -> Iterator[Floats]:
        for one in members:
            after = found.states.read(one._replace(path=draft / folder / one.name), np.float64)
            yield after - found.states.read(refill.donors.get(str(one), one), np.float64)

    path = draft / INCREMENTS / folder / members[0].name
    path.parent.mkdir(parents=True, exist_ok=True)
    _write_maps(path, found, (("", "increment", x) for x in each()), list(members[0].entry))


def write_statistics(path: Path, found: Examined, row: Callable[[int], Floats]) -> None:
    """From four rows: the mean and the spread before, and after."""

    def each() -> Iterator[tuple[str, str, Floats]]:
        for k, (name, meaning) in enumerate(_STATISTICS.items()):
            yield f"_{name}", meaning, row(k) if k < 4 else row(2) - row(0)

    _write_maps(path, found, each(), [])


_STATISTICS = {
    "forecast_mean": "mean before the analysis",
    "forecast_sd": "spread before the analysis",
    "analysis_mean": "mean after the analysis",
    "analysis_sd": "spread after the analysis",
    "increment": "change of the mean",
}


def _write_maps(path: Path, found: Examined, maps: Any, along: list[str]) -> None:
    """Each of `maps` is a suffix, a meaning and states. They are entries `along` any dimension."""
    import netCDF4
    import xarray

    states, usual = found.states, found.usual
    frame = xarray.Dataset(attrs={"Conventions": "CF-1.8"})
    for field in states.space.layouts:
        frame = frame.assign_coords(field.coords)
    time = [states.time] if states.time else []
    if usual.times:
        values = usual.times if time else usual.times[0]
        frame = frame.assign_coords(
            {states.time or "time": (time, np.array(values), usual.axis.attributes())}
        )
    frame.reset_coords().to_netcdf(
        path, encoding={name: {"_FillValue": None} for name in frame.indexes}
    )
    with netCDF4.Dataset(path, "r+") as file:
        for entry, (suffix, meaning, x) in enumerate(maps):
            for field in states.space.layouts:
                if (name := field.name + suffix) not in file.variables:
                    sizes = dict.fromkeys(along) | dict(
                        zip(field.dims, field.mask.shape, strict=True)
                    )
                    for dim in (dim for dim in sizes if dim not in file.dimensions):
                        file.createDimension(dim, sizes[dim])
                    dims = *along, *time, *field.dims
                    variable = file.createVariable(
                        name, "f4" if usual.single else "f8", dims, fill_value=FILL
                    )
                    places = [
                        one
                        for one in frame.coords
                        if one not in dims and (one in field.coords or one == "time")
                    ]
                    variable.long_name = f"{field.attrs.get('long_name', field.name)}: {meaning}"
                    stated = {
                        "units": field.attrs.get("units"),
                        "coordinates": " ".join(map(str, places)),
                    }
                    variable.setncatts({key: value for key, value in stated.items() if value})
                cells = np.full(field.mask.shape, FILL, file[name].dtype)
                for record, part in enumerate(np.split(x, states.records)):
                    cells[field.mask] = part[field.states]
                    file[name][(entry,) * len(along) + (record,) * len(time) + (...,)] = cells
    sync(path)
