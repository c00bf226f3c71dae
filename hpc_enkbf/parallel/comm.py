"""A group of processes, and the few collective operations that the filter needs."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn, TypeAlias, TypeVar

import numpy as np

from hpc_enkbf.core import EnkbfError, Floats, Ints

T = TypeVar("T")
Counts: TypeAlias = Sequence[int] | Ints
Parcels: TypeAlias = Sequence[tuple[int, Floats]]
"""Arrays, each with the rank that it goes to or comes from."""

# Before MPI 4, counts are 32-bit. Sums go in chunks and exchanges are counted in blocks.
SUM_CHUNK = 2**26
BLOCK = 8

_SHARED = "_raised_on_every_rank"


def is_shared(error: BaseException) -> bool:
    """Whether `error` came out of `Comm.agree`, so that every rank of the group has it."""
    return getattr(error, _SHARED, False)


class Comm:
    """The ranks of an mpi4py communicator or, given none, this process alone without MPI.

    Every method but `abort` and `library` is collective: all ranks call it, in the same order.
    """

    def __init__(self, mpi: Any = None) -> None:
        self._mpi = mpi
        self.rank: int = 0 if mpi is None else mpi.Get_rank()
        self.size: int = 1 if mpi is None else mpi.Get_size()
        self._owned = False

    def sum(self, array: Floats) -> None:
        """Replace a contiguous float64 array by its sum over the ranks."""
        if self.size == 1:
            return
        from mpi4py import MPI

        flat = _flat(array)
        for start in range(0, flat.size, SUM_CHUNK):
            self._mpi.Allreduce(MPI.IN_PLACE, flat[start : start + SUM_CHUNK], MPI.SUM)

    def exchange(
        self,
        send: Floats,
        send_counts: Counts,
        send_offsets: Counts,
        recv: Floats,
        recv_counts: Counts,
        recv_offsets: Counts,
    ) -> None:
        """Send a piece of `send` to each rank, and receive a piece of `recv` from each.

        Counts and offsets have one entry per rank. They are in doubles, and multiples of `BLOCK`.
        """
        send, recv = _flat(send), _flat(recv)
        outgoing = _blocks(send_counts), _blocks(send_offsets)
        incoming = _blocks(recv_counts), _blocks(recv_offsets)
        if self.size == 1:
            piece = send[send_offsets[0] :][: send_counts[0]]
            recv[recv_offsets[0] :][: recv_counts[0]] = piece
            return
        from mpi4py import MPI

        block = MPI.DOUBLE.Create_contiguous(BLOCK).Commit()
        try:
            self._mpi.Alltoallv([send, outgoing, block], [recv, incoming, block])
        finally:
            block.Free()

    def max(self, value: float) -> float:
        """The largest of the ranks' numbers. NaN counts as infinity."""
        number = np.array([math.inf if math.isnan(value) else value], np.float64)
        if self.size > 1:
            from mpi4py import MPI

            self._mpi.Allreduce(MPI.IN_PLACE, number, MPI.MAX)
        return float(number[0])

    def trade(self, outgoing: Parcels, incoming: Parcels) -> None:
        """Send and receive contiguous arrays. Only the ranks that are named wait for each other."""
        from mpi4py import MPI

        requests = [self._mpi.Irecv(array, rank) for rank, array in incoming]
        requests += [self._mpi.Isend(array, rank) for rank, array in outgoing]
        MPI.Request.Waitall(requests)

    def alltoall(self, values: list[T]) -> list[T]:
        """Send a Python object to each rank, and return those that came from each."""
        return values if self.size == 1 else self._mpi.alltoall(values)

    def allgather(self, value: T) -> list[T]:
        """Every rank's small Python object, in rank order."""
        return [value] if self.size == 1 else self._mpi.allgather(value)

    def broadcast(self, value: T) -> T:
        """Rank 0's small Python object."""
        return value if self.size == 1 else self._mpi.bcast(value, root=0)

    def barrier(self) -> None:
        """Wait until every rank is here."""
        if self.size > 1:
            self._mpi.Barrier()

    def subgroup(self, ranks: Sequence[int]) -> "Comm | None":
        """The group of `ranks`, numbered in that order, or None on a rank outside it.

        All ranks of this group pass the same `ranks`. Members call `free` when done.
        """
        members = list(ranks)
        if not members or len(set(members) & set(range(self.size))) != len(members):
            raise ValueError(f"expected distinct ranks below {self.size}, found {members}")
        inside = self.rank in members
        if len(members) == 1:
            return Comm() if inside else None
        from mpi4py import MPI

        if not inside:
            self._mpi.Split(MPI.UNDEFINED)
            return None
        group = Comm(self._mpi.Split(0, members.index(self.rank)))
        group._owned = True
        return group

    def split(self, colour: int, size: int) -> "Comm":
        """The `size` ranks that pass this `colour`, in their order. They call `free` when done."""
        if size == 1:
            return Comm()
        group = Comm(self._mpi.Split(colour, self.rank))
        group._owned = True
        return group

    def free(self) -> None:
        """Release a group made from another. A communicator given by the caller stays theirs."""
        if self._owned:
            self._mpi.Free()
            self._owned = False

    @contextmanager
    def agree(self) -> Iterator[None]:
        """If the body raises an `EnkbfError` on any rank, raise the lowest such rank's on all.

        A rank that raises skips the rest of the body, so no collective in the body may follow a
        place where only some of its ranks can fail. Other exceptions pass through unshared.
        """
        own: EnkbfError | None = None
        try:
            yield
        except EnkbfError as error:
            own = error
        for rank, failure in enumerate(self.allgather(own)):
            if failure is not None:
                first = own if own is not None and rank == self.rank else failure
                setattr(first, _SHARED, True)
                raise first

    def library(self) -> str | None:
        """The name and version of the MPI library, if one is in use."""
        if self._mpi is None:
            return None
        from mpi4py import MPI

        name, version = MPI.get_vendor()
        return f"{name} {'.'.join(map(str, version))}"

    def abort(self, status: int) -> NoReturn:
        """End every process of the job with this exit status. One rank alone may call it."""
        if self.size > 1:
            self._mpi.Abort(status)
        raise SystemExit(status)


def _flat(array: Floats) -> Floats:
    """A one-dimensional view, never a copy, of a buffer that MPI reads or writes."""
    if array.dtype != np.float64 or not (array.flags.c_contiguous or array.flags.f_contiguous):
        raise ValueError(
            f"expected a contiguous float64 array, found {array.dtype} with strides {array.strides}"
        )
    return array.reshape(-1, order="A")


def _blocks(doubles: Counts) -> list[int]:
    if any(count % BLOCK for count in doubles):
        raise ValueError(f"expected multiples of {BLOCK} doubles, found {list(doubles)}")
    return [int(count) // BLOCK for count in doubles]
