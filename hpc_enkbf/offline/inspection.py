"""Find the members that cannot be used, by how they differ from most of the others."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from hpc_enkbf.core import InputError, Reckoning
from hpc_enkbf.io.netcdf.axes import clock_of, is_member, is_time, meaning, stated
from hpc_enkbf.io.netcdf.space import opened
from hpc_enkbf.offline.members import Member, digest_of, reading
from hpc_enkbf.offline.packing import Packing

_OTHER_TIME = "is at another time"


class Findings(NamedTuple):
    """What one member's file states, and what its variables hold."""

    traits: dict[str, Any]  # what all must share, each under the words for a difference in it
    extremes: dict[str, tuple[float, float]]
    digest: int
    single: bool
    time: str | None  # the dimension, if there are several records
    times: tuple[float, ...]
    axis: Reckoning

    @property
    def when(self) -> str:
        """Its times, as people read them."""
        return dates_in_words(self.times, self.axis)


def inspect(member: Member, names: Sequence[str]) -> Findings | str:
    """Or what is wrong with it in itself."""
    try:
        with reading(member) as file:
            for variable in file.variables.values():  # A classic file shows a cut only here.
                if variable.size and file.data_model.startswith("NETCDF3"):
                    variable.set_auto_maskandscale(False)
                    variable[(-1,) * variable.ndim]
            for name in (name for name in names if name not in file.variables):
                raise InputError(
                    f"{member} has no variable {name}; found {', '.join(file.variables)}."
                )
            traits, time, times, axis = _header(member, names)
            contents = _contents(file, member, names, time, traits)
        return Findings(traits, *contents, time, times, axis)
    except InputError as error:
        return str(error)


def _header(member: Member, names: Sequence[str]) -> tuple[dict[str, Any], Any, Any, Reckoning]:
    with opened(member.path) as whole:
        dataset = whole.isel(member.entry)
        timed = [dim for dim in member.entry if is_time(whole, dim)]
        for name in names:
            many = [dim for dim, n in whole[name].sizes.items() if n > 1 and is_member(whole, dim)]
            if many != [dim for dim in member.entry if whole.sizes[dim] > 1 and dim not in timed]:
                expected = "expected one file with all members, or a file for each"
                raise InputError(
                    f"{name} in {member} has the dimensions {whole[name].dims}; {expected}."
                )
        time, clock = clock_of(dataset, names)
        axis, times = Reckoning(""), tuple[float, ...]()
        if clock is not None:
            axis = Reckoning.of(clock.attrs)
            times = tuple(np.ravel(clock.values).astype(float).tolist())
        traits: dict[str, Any] = {_OTHER_TIME: dates_in_words(times, axis) or "none"}
        for name in names:
            sizes = ", ".join(f"{dim} = {n}" for dim, n in dataset[name].sizes.items())
            traits[f"is on another grid: its {name} has other dimensions"] = sizes
            traits[f"has {name} in other units"] = stated(dataset[name], "units") or "none"
        for name, one in dataset.variables.items():
            role, moving = meaning(dataset[name])[0], any(is_time(dataset, dim) for dim in one.dims)
            fixed = one.ndim == 1 and not moving if role == "Z" else bool(role)
            if fixed and name not in names and one.dtype.kind in "fiu":
                traits[f"is on another grid: its {name} differs"] = digest_of(
                    one.values.astype("f4")
                )
    return traits, time, times, axis


def dates_in_words(times: Sequence[float], axis: Reckoning) -> str:
    """Or their numbers, if they are no dates."""
    with suppress(InputError, ValueError, OverflowError, KeyError):  # Numbers will do.
        if axis.epoch and np.isfinite(times).all():
            return ", ".join(str(one)[:19].replace(" ", "T") for one in axis.dates(np.array(times)))
    return ", ".join(f"{one:.9g}" for one in times)


def _contents(
    file: Any, member: Member, names: Sequence[str], time: str | None, traits: dict[str, Any]
) -> tuple[dict[str, tuple[float, float]], int, bool]:
    extremes, digest, single = {}, 0, True
    for name in names:
        variable = file[name]
        packing = Packing(variable)
        stored = variable[tuple(member.entry.get(dim, slice(None)) for dim in variable.dimensions)]
        dims = [dim for dim in variable.dimensions if dim not in member.entry]
        digest += sum(
            map(digest_of, np.moveaxis(stored, dims.index(time), 0) if time else [stored])
        )
        gaps = packing.gaps(stored)
        if (count := 0 if gaps is None else int(np.count_nonzero(gaps))) == stored.size:
            raise InputError(
                f"{member} has blown up, or was never written: its {name} has no finite value."
            )
        values = packing.unpacked(stored if gaps is None else stored[~gaps])
        traits[
            f"has blown up, or has other land: its {name} has other cells with no finite value"
        ] = _Count(count, 0 if gaps is None else digest_of(np.packbits(gaps)))
        extremes[name] = float(values.min()), float(values.max())
        single &= packing.single
    return extremes, digest, single


class _Count(NamedTuple):
    cells: int
    digest: int

    def __str__(self) -> str:
        return f"{self.cells:,}"


def faults_among(
    members: Sequence[Member], found: Sequence[Findings | str], far: float, timed: bool
) -> dict[int, str]:
    """By the member's number. One has blown up if it lies `far` times beyond the usual range.

    Only if they are `timed` must all be at one time.
    """
    faults = {k: one for k, one in enumerate(found) if isinstance(one, str)}

    def sound() -> dict[int, Findings]:
        return {
            k: one for k, one in enumerate(found) if k not in faults and not isinstance(one, str)
        }

    for words in dict.fromkeys(key for one in sound().values() for key in one.traits):
        if words == _OTHER_TIME and not timed:
            continue
        own = {k: one.traits.get(words) for k, one in sound().items()}
        counts = Counter(own.values())
        usual = max(counts, key=lambda value: (counts[value], -getattr(value, "cells", 0)))
        for k in (k for k in own if own[k] != usual):
            told = isinstance(usual, str | _Count)
            faults[k] = f"{members[k]} {words}" + (
                f" ({own[k]}; most have {usual})." if told else "."
            )
    for name in next(iter(sound().values())).extremes if sound() else ():
        numbers, ends = list(sound()), np.array([one.extremes[name] for one in sound().values()])
        typical = ends[np.argsort(np.abs(ends).max(axis=1))[(len(ends) - 1) // 2]]
        excess = np.maximum(typical[0] - ends[:, 0], ends[:, 1] - typical[1])
        scale = max(typical[1] - typical[0], np.sort(np.abs(excess))[(len(ends) - 1) // 2])
        for k in np.flatnonzero(excess > far * scale).tolist() if scale else ():
            faults[numbers[k]] = (
                f"{members[numbers[k]]} has blown up: its {name} spans {ends[k, 0]:.4g} to "
                f"{ends[k, 1]:.4g}, and a typical member's {typical[0]:.4g} to {typical[1]:.4g}."
            )
    return dict(sorted(faults.items()))
