"""Checkpoints: every rank writes a shard, and then one manifest commits them all."""

import json
import shutil
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpc_enkbf.arrays import Floats
from hpc_enkbf.errors import InputError, StorageError
from hpc_enkbf.events import Anchor, Clock
from hpc_enkbf.multilevel import Estimator, Plan, Problem
from hpc_enkbf.observations.twin import Twin
from hpc_enkbf.parallel import Comm
from hpc_enkbf.run.storage.durable import replacing, storing, sync
from hpc_enkbf.run.storage.shards import ShardReader, damage, write_shard

FORMAT_VERSION = 1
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


def _pieces(estimator: Estimator, everywhere: bool) -> Iterator[tuple[str, int, Floats]]:
    """Views of this rank's state. What a term's ranks all hold comes from one, or `everywhere`."""
    for running in estimator.pool.running:
        for level, ensemble in running.ensembles.items():
            name = f"{running.term.level}/{running.term.replica}/{level}"
            yield f"{name}/particles", ensemble.draw.particle, ensemble.particles
            if everywhere or running.comm.rank == 0:
                yield f"{name}/mean", 0, ensemble.state.mean[None]
                yield f"{name}/tally", 0, ensemble.tally
    if everywhere or estimator.comm.rank == 0:
        yield from ((name, 0, values) for name, values in estimator.memory().items())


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
        comm, source, folder = estimator.comm, estimator.problem.source, work
        what = f"a checkpoint in {work}"
        with comm.agree(), storing(what):
            if comm.rank == 0:
                folder = work / f"{_PREFIX}{max(map(_number, folders(work)), default=0) + 1:06d}"
                folder.mkdir()
        folder = comm.broadcast(folder)
        pieces, clock = list(_pieces(estimator, everywhere=False)), estimator.clock
        position = clock.position(estimator.tick, estimator.pool.finest)
        body = {**notes, "tick": estimator.tick, "anchor": clock.anchor, "position": position}
        try:
            with comm.agree(), storing(what):
                if comm.rank == 0 and isinstance(source, Twin):
                    body["twin_step"], state = source.bookmark(position.start)
                    pieces.append(("twin", 0, state[None]))
                shard = write_shard(folder / f"shard-{comm.rank}.bin", pieces)
            body["shards"] = comm.allgather(shard)
            with comm.agree(), storing(what):
                if comm.rank == 0:
                    sync(folder)
                    record = {
                        "format_version": FORMAT_VERSION,
                        "crc32": _checksum(FORMAT_VERSION, body),
                        "body": body,
                    }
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
                body = _read_manifest(folder)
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
        clock = problem.clock(plan, Anchor(*self.manifest.get("anchor", ())))
        if not clock.passes(position):
            clock = problem.clock(plan, position)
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
        reader, source = self.reader, estimator.problem.source
        with estimator.comm.agree():
            try:
                for name, first, out in _pieces(estimator, everywhere=True):
                    reader.read(name, first, out)
                if isinstance(source, Twin):
                    state = np.empty((1, estimator.problem.model.dim))
                    reader.read("twin", 0, state)
                    source.resume(self.manifest["twin_step"], state[0])
            except (OSError, ValueError) as error:
                raise StorageError(
                    f"Cannot read the checkpoint {self.folder}: {error}. Resume again; if it is "
                    "damaged, the one before it will be used."
                ) from error
        estimator.pool.set_tick(self.manifest["tick"])


def _read_manifest(folder: Path) -> dict[str, Any]:
    try:
        record = json.loads((folder / _MANIFEST).read_text())
        version, body = record["format_version"], record["body"]
        intact = record["crc32"] == _checksum(version, body)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise Damaged(f"{_MANIFEST} cannot be read: {error}") from error
    if not intact:
        raise Damaged(f"{_MANIFEST} fails its checksum")
    if version != FORMAT_VERSION:
        raise InputError(
            f"{folder} has format_version {version}; expected {FORMAT_VERSION}. "
            "Resume it with the version of hpc_enkbf that wrote it."
        )
    return dict(body)
