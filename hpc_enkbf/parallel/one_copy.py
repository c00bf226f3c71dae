"""One copy on each machine of what all of its ranks hold alike.

That takes Linux. Elsewhere each rank has its own. A rank that writes to a shared array changes
only its own view of it.
"""

import io
import mmap
import os
import pickle
import socket
import zlib
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hpc_enkbf.parallel.comm import Comm
from hpc_enkbf.parallel.pages import release_freed

T = TypeVar("T")

_SMALL = 2**20  # bytes
_NAME = "hpc_enkbf"


def can_share() -> bool:
    """Whether this system lets ranks share arrays."""
    return hasattr(os, "memfd_create")


def made_once(make: Callable[[], T], comm: Comm, known: Sequence[object] = ()) -> T:
    """What `make` returns on the first rank of each machine, with its large arrays shared.

    Collective, though `make` must not be. Its `EnkbfError` is raised on all ranks. It may refer to
    `known` objects, of which each rank has its own. If it cannot be pickled, every rank makes it.
    """
    if comm.size == 1:
        return make()
    leader, crowded = _leader(comm)
    made: list[T] = []
    with comm.agree():
        if comm.rank == leader:
            made.append(make())
    _hand_over(made, comm, leader, crowded, known)
    with comm.agree():
        made = made or [make()]
    return made[0]


def from_first(value: T | None, comm: Comm) -> T:
    """Rank 0's `value`, with one copy of its large arrays on each machine. Collective."""
    leader, crowded = _leader(comm)
    held = [value] if comm.rank == 0 else []
    if leaders := comm.subgroup(sorted(set(comm.allgather(leader)))):
        held = leaders.broadcast(held)
        leaders.free()
    _hand_over(held, comm, leader, crowded)
    if comm.max(not held):
        held = comm.broadcast(held)
    return held[0]  # type: ignore[return-value]


def keep_one_copy(places: Sequence[tuple[Any, str]], comm: Comm) -> None:
    """Share the large arrays at these attributes among the ranks that have the same. Collective."""
    places = [at for at in places if _is_worth_sharing(getattr(*at))]
    contents = tuple((getattr(*at).nbytes, zlib.crc32(getattr(*at).data)) for at in places)
    leader, crowded = _leader(comm, contents)
    held = [[getattr(*at) for at in places]] if comm.rank == leader else []
    _hand_over(held, comm, leader, crowded and bool(places))
    for at, array in zip(places, held[0] if held else (), strict=False):
        setattr(*at, array)
    release_freed()


def _is_worth_sharing(array: Any) -> bool:
    if not isinstance(array, np.ndarray) or array.nbytes < _SMALL or not array.flags.c_contiguous:
        return False
    while isinstance(array, np.ndarray | memoryview):
        array = array.base if isinstance(array, np.ndarray) else array.obj
    return not isinstance(array, mmap.mmap)


def _leader(comm: Comm, kind: Hashable = None) -> tuple[int, bool]:
    """The first rank of this machine and `kind`, and whether there are others."""
    keys = comm.allgather(key := (socket.gethostname(), kind))
    return keys.index(key), keys.count(key) > 1


class _Offer(NamedTuple):
    """A file in memory. It holds the token, and then a pickle and its arrays at `spans`."""

    path: str
    token: bytes
    spans: list[slice]


def _hand_over(
    held: list[Any], comm: Comm, leader: int, wanted: bool, known: Sequence[object] = ()
) -> None:
    """Where that is possible, fill `held` with the leader's one entry, in shared memory."""
    descriptor, offer = None, None
    if comm.rank == leader and wanted:
        # A function that has no name to be found by raises one of the last three.
        with suppress(OSError, AttributeError, TypeError, pickle.PicklingError):
            descriptor = os.memfd_create(_NAME)
            offer = _write(held[0], descriptor, known)
    if offer := comm.allgather(offer)[leader]:
        with suppress(OSError):
            held[:] = [_read(offer, known)]
    comm.barrier()
    if descriptor is not None:
        os.close(descriptor)
    release_freed()


def _write(value: object, descriptor: int, known: Sequence[object]) -> _Offer:
    stream, token, spans = io.BytesIO(), os.urandom(64), []
    arrays: list[memoryview] = []

    class Pickler(pickle.Pickler):
        def persistent_id(self, obj: object) -> int | None:
            return next((k for k, one in enumerate(known) if one is obj), None)

    def stays_inside(buffer: pickle.PickleBuffer) -> bool:
        if not (small := buffer.raw().nbytes < _SMALL):
            arrays.append(buffer.raw())
        return small

    Pickler(stream, 5, buffer_callback=stays_inside).dump(value)
    with open(descriptor, "wb", closefd=False) as file:
        file.write(token)
        for part in stream.getbuffer(), *arrays:
            spans.append(slice(file.tell(), file.tell() + part.nbytes))
            file.write(part)
            file.write(bytes(-file.tell() % 64))
    return _Offer(f"/proc/{os.getpid()}/fd/{descriptor}", token, spans)


def _read(offer: _Offer, known: Sequence[object]) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, pid: int) -> object:
            return known[pid]

    # In another container, that process may be a stranger.
    if not os.readlink(offer.path).startswith(f"/memfd:{_NAME}"):
        raise FileNotFoundError(offer.path)
    with open(offer.path, "rb") as file:
        if file.read(len(offer.token)) != offer.token:
            raise FileNotFoundError(offer.path)
        memory = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
    stream, *arrays = (memory[span] for span in offer.spans)
    return Unpickler(io.BytesIO(stream), buffers=arrays).load()
