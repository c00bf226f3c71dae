"""Copies of an ensemble at earlier times. They take every correction, and give no covariance."""

from collections.abc import Iterator

import numpy as np

from hpc_enkbf.kernels.tables import Batch
from hpc_enkbf.noise import aligned


class Past:
    """Each copy has a slot, and they lie one below the other, so that one product can move all."""

    def __init__(self, height: int, width: int) -> None:
        self._height, self._count = height, 0
        self._store = Batch(aligned(0, width), np.zeros(0))

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, slot: int) -> Batch:
        return self._rows(slot, slot + 1)

    def __iter__(self) -> Iterator[Batch]:
        return (self[slot] for slot in range(self._count))

    @property
    def stacked(self) -> Batch:
        """All of them."""
        return self._rows(0, self._count)

    def reserve(self, count: int, room: int = 0) -> None:
        """Have this many slots. If that takes a new array, it gets `room` for as many."""
        if count * self._height > len(self._store.mean):
            old, rows = self.stacked, max(count, room) * self._height
            self._store = Batch(aligned(rows, old.values.shape[1]), np.zeros(rows))
            self.stacked.values[:], self.stacked.mean[:] = old
        self._count = count

    def keep(self, slot: int, state: Batch) -> None:
        """Copy `state` into a slot."""
        self[slot].values[:], self[slot].mean[:] = state

    def _rows(self, first: int, stop: int) -> Batch:
        rows = slice(first * self._height, stop * self._height)
        return Batch(self._store.values[rows], self._store.mean[rows])
