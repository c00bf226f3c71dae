"""Checkpoints: every rank writes a shard, and then one manifest commits them all."""

import json
import shutil
import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpc_enkbf.core import InputError, Ints, StorageError
from hpc_enkbf.estimators import Estimator, Held, Plan, Problem, estimator_for
from hpc_enkbf.models import Submodel
from hpc_enkbf.parallel import Comm
from hpc_enkbf.schedule import Anchor, Clock
from hpc_enkbf.space import ALL, IndexSet
from hpc_enkbf.storage.durable import replacing, storing, sync
from hpc_enkbf.storage.shards import Part, ShardReader, damage, write_shard

FORMAT_VERSION = 2
"""Version 1 has no lists of rows or columns. It is written where none are needed."""
_PREFIX, _MANIFEST = "checkpoint-", "manifest.json"


class Damaged(StorageError):
    """A checkpoint cannot be trusted."""


def folders(work: Path) -> list[Path]:
    """The checkpoint folders in a work folder, newest first, committed or not."""
    numbered = (path for path in work.glob(_PREFIX + "*") if _number(path) >= 0)
    return sorted(numbered, key=_number, reverse=True)


def committed(work: Path) -> list[Path]:
    """Those that were written to the end, newest first."""
    return [folder for folder in folders(work) if (folder / _MANIFEST).exists()]


def _number(folder: Path) -> int:
    digits = folder.name.removeprefix(_PREFIX)
    return int(digits) if digits.isdigit() else -1


def remove(work: Path, keep: tuple[Path | None, ...] = ()) -> None:
    """Delete checkpoints. The manifest goes first, so that half of one never looks committed."""
    for folder in folders(work):
        if folder not in keep:
            (folder / _MANIFEST).unlink(missing_ok=True)
            shutil.rmtree(folder, ignore_errors=True)


def _parts(state: Iterable[Held], subdomain: Submodel) -> Iterator[Part]:
    """What this rank owns of those. One that all of a team hold comes from its first rank."""
    lists: dict[int, str] = {}
    for name, values, writes, columns, rows, _ in state:
        share, first = rows or columns, columns if isinstance(columns, int) else 0
        if not writes:
            continue
        if isinstance(share, int) or share.numbers is ALL:
            yield from [Part(name, values, first)] * (subdomain.comm.rank == 0)
            continue
        if id(share) not in lists:
            lists[id(share)] = f"numbers/{len(lists)}"
            yield Part(lists[id(share)], share.numbers[share.owned][None])
        if rows is None:
            yield Part(name, values[:, share.owned], columns=lists[id(share)])
        else:
            yield Part(name, values[share.owned], first, rows=lists[id(share)])


def _numbers(share: IndexSet | None) -> Ints | None:
    return None if share is None or share.numbers is ALL else share.numbers


def _checksum(version: int, body: Mapping[str, Any]) -> int:
    return zlib.crc32(json.dumps([version, body], sort_keys=True).encode())


@dataclass(frozen=True)
class Checkpoint:
    """A committed checkpoint, and its manifest."""

    folder: Path
    manifest: Mapping[str, Any]

    @classmethod
    def write(cls, work: Path, estimator: Estimator, notes: Mapping[str, Any]) -> "Checkpoint":
        """Save the estimator, with rank 0's `notes`. Collective. A failure leaves nothing."""
        comm, twin, folder = estimator.comm, estimator.twin, work
        what = f"a checkpoint in {work}"
        with comm.agree(), storing(what):
            if comm.rank == 0:
                folder = work / f"{_PREFIX}{max(map(_number, folders(work)), default=0) + 1:06d}"
                folder.mkdir()
        folder = comm.broadcast(folder)
        state, clock = list(estimator.state()), estimator.clock
        version = FORMAT_VERSION if estimator.subdomain.comm.size > 1 else 1
        position = clock.position(estimator.tick, estimator.plan.levels[-1])
        body = {**notes, "tick": estimator.tick, "anchor": clock.anchor, "position": position}
        if twin is not None:
            body["twin_step"], truth = twin.bookmark(position.start)
            leads = estimator.peers.rank == 0
            state.append(Held("twin", truth[None], leads, twin.subdomain.states))
        try:
            with comm.agree(), storing(what):
                parts = _parts(state, estimator.subdomain)
                shard = write_shard(folder / f"shard-{comm.rank}.bin", parts)
            body["shards"] = comm.allgather(shard)
            with comm.agree(), storing(what):
                if comm.rank == 0:
                    sync(folder)
                    crc = _checksum(version, body)
                    record = {"format_version": version, "crc32": crc, "body": body}
                    with replacing(folder / _MANIFEST) as draft:
                        draft.write_text(json.dumps(record))
                    sync(work)
        except StorageError:
            if comm.rank == 0:
                shutil.rmtree(folder, ignore_errors=True)
            raise
        return cls(folder, body)

    @classmethod
    def open(cls, folder: Path, comm: Comm) -> "Checkpoint":
        """Verify every byte, the ranks sharing the work. Collective; raises `Damaged` on all."""
        body: dict[str, Any] = {}
        with comm.agree():
            if comm.rank == 0:
                body = read_manifest(folder)
        body = comm.broadcast(body)
        with comm.agree():
            for shard in body["shards"][comm.rank :: comm.size]:
                if fault := damage(folder, shard):
                    raise Damaged(fault)
        return cls(folder, body)

    @property
    def reader(self) -> ShardReader:
        """Access to the saved matrices."""
        return ShardReader(self.folder, self.manifest["shards"])

    def clock(self, problem: Problem, plan: Plan) -> Clock:
        """The steps from here on: those of an unbroken run, unless the outputs have changed."""
        dt, finer = problem.dt(plan.first), len(plan.levels) - 1
        step, inside = divmod(self.manifest["tick"], 1 << finer)
        on_grid = step, step * dt, (step + bool(inside)) * dt  # for a manifest that does not say
        position = Anchor(*self.manifest.get("position", on_grid))
        clock_for = partial(
            estimator_for(problem.settings, problem.hierarchy).clock_for, problem, plan
        )
        clock = clock_for(Anchor(*self.manifest.get("anchor", ())))
        if not clock.passes(position):
            clock = clock_for(position)
        assert problem.outputs is not None
        due, time = next(problem.outputs.since(self.manifest["data"]["offset"]))
        if due < position.end - problem.outputs.slack(due):
            raise InputError(
                f"Cannot resume from {self.folder}: the output at time {time:.12g} falls within a "
                f"step that is under way. Move it to {problem.outputs.start + position.end:.12g} "
                "or later."
            )
        return clock

    def restore(self, estimator: Estimator) -> None:
        """Put the saved state into a new estimator, on any number of ranks. Collective."""
        reader, twin = self.reader, estimator.twin
        with estimator.comm.agree():
            try:
                for name, out, _, columns, rows, optional in estimator.state():
                    if optional and name not in reader:
                        continue
                    listed = columns if isinstance(columns, int) else _numbers(columns)
                    reader.read(name, out, _numbers(rows), 0 if listed is None else listed)
                if twin is not None:
                    truth = np.empty((1, twin.subdomain.model.dim))
                    listed = _numbers(twin.subdomain.states)
                    reader.read("twin", truth, columns=0 if listed is None else listed)
                    twin.resume(self.manifest["twin_step"], truth[0])
            except (OSError, ValueError) as error:
                raise StorageError(
                    f"Cannot read the checkpoint {self.folder}: {error}. Resume again; if it is "
                    "damaged, the one before it will be used."
                ) from error
        estimator.set_tick(self.manifest["tick"])


def read_manifest(folder: Path) -> dict[str, Any]:
    try:
        record = json.loads((folder / _MANIFEST).read_text())
        version, body = record["format_version"], record["body"]
        intact = record["crc32"] == _checksum(version, body)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise Damaged(f"{_MANIFEST} cannot be read: {error}") from error
    if not intact:
        raise Damaged(f"{_MANIFEST} fails its checksum")
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{folder} has format_version {version}; expected at most {FORMAT_VERSION}. "
            "Resume it with the version of hpc_enkbf that wrote it."
        )
    return dict(body)
