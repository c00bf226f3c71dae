"""One copy on each machine of arrays that all of its ranks hold alike."""

import ctypes
import mmap
import os
import socket
import zlib
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from hpc_enkbf.parallel.comm import Comm

_SMALL = 2**20  # bytes


def keep_one_copy(places: Sequence[tuple[Any, str]], comm: Comm) -> None:
    """Replace the large arrays at these attributes by views of shared memory. Collective.

    That takes Linux. Elsewhere, or where the arrays differ, each rank keeps its own.
    """
    places = [at for at in places if _is_large(getattr(*at))]
    contents = [(getattr(*at).nbytes, zlib.crc32(getattr(*at).data)) for at in places]
    alike = comm.allgather(key := (socket.gethostname(), contents))
    leader, descriptor, offer = alike.index(key), None, None
    if comm.rank == leader and places and alike.count(key) > 1:
        with suppress(OSError, AttributeError):
            descriptor, token = os.memfd_create("hpc_enkbf"), os.urandom(64)
            with open(descriptor, "wb", closefd=False) as file:
                file.write(token)
                for at in places:
                    file.write(getattr(*at).data)
                    file.write(bytes(-file.tell() % 64))
            offer = f"/proc/{os.getpid()}/fd/{descriptor}", token
    if offer := comm.allgather(offer)[leader]:
        with suppress(OSError):
            _adopt(places, *offer)
    comm.barrier()
    if descriptor is not None:
        os.close(descriptor)
    with suppress(OSError, AttributeError):  # The C library would otherwise keep what was freed.
        ctypes.CDLL(None).malloc_trim(0)


def _is_large(array: Any) -> bool:
    return isinstance(array, np.ndarray) and array.nbytes >= _SMALL and array.flags.c_contiguous


def _adopt(places: Sequence[tuple[Any, str]], path: str, token: bytes) -> None:
    # In another container, that process may be a stranger.
    if not os.readlink(path).startswith("/memfd:hpc_enkbf"):
        return
    with open(path, "rb") as file:
        if file.read(len(token)) != token:
            return
        memory, start = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY), len(token)
    for at in places:
        array = getattr(*at)
        setattr(*at, np.frombuffer(memory, array.dtype, array.size, start).reshape(array.shape))
        start += array.nbytes + -array.nbytes % 64
