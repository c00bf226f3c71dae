"""Earlier states of an exact filter. They take its corrections through their covariance with it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpc_enkbf.methods.exact.stacks import Stack, adjoint, times

# Slots are moved in groups of about this many matrix entries, which bounds the temporaries.
_GROUP_ENTRIES = 2**16


class Copy(NamedTuple):
    """An earlier state's mean, its covariance, and its covariance with the present state."""

    m: Stack
    P: Stack
    cross: Stack


class ExactPast:
    """A `Copy` of a stack of blocks in each slot."""

    def __init__(self, m: Stack, P: Stack) -> None:
        self._count = 0
        self._store = Copy(*(np.zeros((0, *one.shape), one.dtype) for one in (m, P, P)))

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, slot: int) -> Copy:
        return Copy(*(part[slot] for part in self._store))

    @property
    def slot_bytes(self) -> int:
        """The size of each."""
        return sum(part.itemsize * int(np.prod(part.shape[1:])) for part in self._store)

    def reserve(self, count: int, room: int) -> None:
        """Have this many slots. If that takes new arrays, they get `room` for as many."""
        if count > len(self._store.m):
            old, room = self._store, max(count, room)
            self._store = Copy(*(np.zeros((room, *part.shape[1:]), part.dtype) for part in old))
            for new, part in zip(self._store, old, strict=True):
                new[: len(part)] = part
        self._count = count

    def keep(self, slot: int, m: Stack, P: Stack) -> None:
        """Copy the present state into a slot."""
        copy = self[slot]
        copy.m[:], copy.P[:], copy.cross[:] = m, P, P

    def take(self, other: "ExactPast") -> None:
        """Become a copy of another that has as many slots."""
        for own, theirs in zip(self._store, other._store, strict=True):
            own[: self._count] = theirs[: self._count]

    def move(
        self, run: slice, carry: Stack, shift: Stack | None = None, loss: Stack | None = None
    ) -> None:
        """With X the cross-covariance: m += X shift, P -= X loss Xᵀ, and then X ← X carry."""
        group = max(1, _GROUP_ENTRIES // carry.size)
        for m, P, cross in self._groups(run, group):
            if shift is not None and loss is not None:
                m += times(cross, shift)
                P -= times(times(cross, loss), adjoint(cross))
            cross[:] = times(cross, carry)

    def _groups(self, run: slice, size: int) -> Iterator[Copy]:
        for first in range(0, self._count, size):
            yield Copy(*(part[first : min(first + size, self._count), run] for part in self._store))
