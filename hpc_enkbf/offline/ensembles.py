"""The files of one ensemble: which they are, which are sound, and where their states lie."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from hpc_enkbf.core import InputError
from hpc_enkbf.io.netcdf.space import opened
from hpc_enkbf.offline.inspection import Findings, faults_among, inspect
from hpc_enkbf.offline.members import Member, States, members_of, past_states
from hpc_enkbf.parallel import Comm, made_once
from hpc_enkbf.space import Space


@dataclass(frozen=True)
class Source:
    """The keys of one table, with whole paths."""

    key: str  # such as "ensemble"
    folder: str  # for its copies, within the output's
    files: list[Path]
    variables: list[str]
    grid: dict[str, Any]  # the keywords of `Space.of`
    size: int | None
    may_drop: int
    blown_up: float
    fixed: bool = False


class Examined(NamedTuple):
    """The same on every rank."""

    source: Source
    members: list[Member]
    dropped: dict[int, str]  # why, by the member's number
    usual: Findings  # of a sound member
    digests: list[int]  # 0 for one that was dropped
    states: States

    @property
    def sound(self) -> list[Member]:
        """Those that are analysed."""
        return [one for k, one in enumerate(self.members) if k not in self.dropped]

    @property
    def warnings(self) -> list[str]:
        """Of those that were dropped."""
        fate = "left out" if self.source.fixed else "dropped and refilled"
        where = f"{self.source.key}: " * bool(self.source.folder)
        return [f"{where}{why} It is {fate}." for why in self.dropped.values()]


def examined(source: Source, size: int | None, fewest: int, comm: Comm) -> Examined:
    """Look at every member. There should be `size`, unless the source says. Collective."""
    with comm.agree():
        members = _listed(source, source.size or size, fewest) if comm.rank == 0 else []
    members = comm.broadcast(members)
    parts = comm.allgather(
        [inspect(one, source.variables) for one in members[comm.rank :: comm.size]]
    )
    found = [parts[k % comm.size][k // comm.size] for k in range(len(members))]
    with comm.agree():
        dropped = faults_among(members, found, source.blown_up, not source.fixed)
        _require_enough(source, len(members), dropped)
    sound = {k: one for k, one in enumerate(found) if k not in dropped and not isinstance(one, str)}
    first, usual = next(iter(sound.items()))
    space = made_once(lambda: _space(source, members[first]), comm)
    digests = [sound[k].digest if k in sound else 0 for k in range(len(members))]
    states = States(space, usual.time, len(usual.times) if usual.time else 1)
    return Examined(source, members, dropped, usual, digests, states)


def _listed(source: Source, size: int | None, fewest: int) -> list[Member]:
    key = f"{source.key}.files"
    if source.fixed:
        members = past_states(source.files, source.variables, key)
    else:
        members = members_of(source.files, size, key)
    if len(members) < fewest or size not in (None, len(members)):
        raise InputError(
            f"{key} gives {len(members)} members, from {members[0]} to {members[-1]}; "
            f'expected {size or "2 or more"}: a file for each, or one with a dimension "member".'
        )
    return members


def _require_enough(source: Source, size: int, faults: dict[int, str]) -> None:
    if len(faults) <= source.may_drop and size - len(faults) >= min(2, size):
        return
    lines, key = [f"  {why}" for why in faults.values()], source.key
    fate = "left out" if source.fixed else "dropped and refilled"
    fix = f"Run them again, or raise {key}.may_drop to have them {fate}."
    where = f" of {key}" * bool(source.folder)
    raise InputError(
        "\n".join(
            [
                f"{len(faults)} of the {size} members{where} cannot be used:",
                *lines[:20],
                *["  ..."] * (len(lines) > 20),
                fix if 2 * len(faults) < size else f"Check {key}.files and {key}.variables.",
            ]
        )
    )


def _space(source: Source, member: Member) -> Space:
    with opened(member.path) as dataset:
        try:
            return Space.of(dataset.isel(member.entry), source.variables, **source.grid)
        except InputError as error:
            table = "[[further]]" if source.folder else "[ensemble]"
            raise InputError(f"{member}: {error} (In a job, those are keys of {table}.)") from error


def require_one_system(ensembles: list[Examined]) -> None:
    """Refuse further ensembles that do not go with the main one, which is the last."""
    main = ensembles[-1]
    for one in ensembles:
        key, units = one.source.key, one.states.space.units
        if one.states.records > 1:
            raise InputError(
                f"The members of {key} hold several times, which an analysis with [[further]] "
                "cannot take. Write one time in each file, or say fixed = true of past states."
            )
        dated = one.usual.times and main.usual.times and not one.source.fixed
        if dated and one.usual.when != main.usual.when:
            raise InputError(
                f"The members of {key} are at {one.usual.when}; expected {main.usual.when}, as "
                "those of ensemble. Run them to that time, or say fixed = true of past states."
            )
        for name, unit in main.states.space.units.items():
            if units.get(name, unit) != unit:
                raise InputError(
                    f'{key} has {name} in "{units[name]}"; expected "{unit}", as in ensemble. '
                    "Convert it, or leave it out of the variables."
                )
