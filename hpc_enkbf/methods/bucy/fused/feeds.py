"""Schedules for the sweep kernels: which rows to compute when, and where to hold them."""

import heapq

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.core import Indices, Ints
from hpc_enkbf.kernels.draw import GROUP
from hpc_enkbf.kernels.tables import Errors, Feed, Patches
from hpc_enkbf.methods.bucy.fused.patches import padded, patches, used_columns


class Lifetimes:
    """The first and last of `users` users that needs each group of four rows."""

    def __init__(self, rows: int, users: int, user: Ints, row: Ints | Indices) -> None:
        """`user[k]` needs `row[k]`."""
        self.users = users
        self.first, self.last = (np.full(-(-rows // GROUP), edge) for edge in (users, -1))
        np.minimum.at(self.first, row // GROUP, user)
        np.maximum.at(self.last, row // GROUP, user)

    def order(self) -> Ints:
        """The groups in use, as they are first needed."""
        return np.argsort(self.first, kind="stable")[: np.count_nonzero(self.first < self.users)]

    def feed(self) -> tuple[Feed, Indices]:
        """Give each group a slot that is free for its lifetime. Also each row's place in them."""
        order, slot_of = self.order(), np.zeros(len(self.first), np.uint32)
        busy: list[tuple[int, int]] = []
        for groups in np.array_split(order, 1 + len(order) // 2**14):
            slots = []
            lifetimes = zip(self.first[groups].tolist(), self.last[groups].tolist(), strict=True)
            for begin, end in lifetimes:
                free = busy and busy[0][0] < begin
                slots.append(heapq.heappop(busy)[1] if free else GROUP * len(busy))
                heapq.heappush(busy, (end, slots[-1]))
            slot_of[groups] = slots
        due = np.searchsorted(self.first[order], np.arange(self.users + 1))
        feed = Feed(due.astype(np.uint32), order.astype(np.uint32), slot_of[order])
        return feed, np.add(slot_of[:, None], np.arange(GROUP, dtype=np.uint32)).ravel()


def errors_for(numbers: Ints, users: int, user: Ints, sensor: Ints | Indices) -> Errors:
    """The feed of noise for sensors that have these `numbers` in the whole model."""
    feed, row = Lifetimes(int(numbers.max(initial=0)) + 1, users, user, numbers[sensor]).feed()
    members = np.searchsorted(numbers, (GROUP * feed.group[:, None] + np.arange(GROUP)).ravel())
    return Errors(feed, members.astype(np.uint32), padded(row[numbers]))


def triangle(inner: csr_array, life: Lifetimes) -> tuple[Patches, Indices]:
    """Each group's pairs with the sensors computed no later, in feed order, and those partners.

    Extends `life`, so that every sensor is computed, and both of a pair are there together.
    """
    # A sensor that no state uses still counts in the row sums of its neighbours.
    used = life.first < life.users
    before = np.maximum.accumulate(np.where(used, np.arange(len(used)), used.argmax()))
    life.first = np.minimum(life.first[before], life.users - 1)
    life.last = np.maximum(life.last, life.first)
    order = life.order()
    position = np.argsort(order).astype(np.int32)
    own = np.repeat(np.arange(inner.shape[0], dtype=np.int32) // GROUP, np.diff(inner.indptr))
    kept = position[inner.indices // GROUP] <= position[own]
    np.maximum.at(life.last, inner.indices[kept] // GROUP, life.first[own[kept]])
    starts = np.append(0, np.cumsum(kept))[inner.indptr]
    half = csr_array((inner.data[kept], inner.indices[kept], starts), inner.shape)
    pairs = patches(half, padded(np.arange(inner.shape[0])).reshape(-1, GROUP)[order].ravel())
    return pairs, used_columns(pairs).copy()


def scratch_rows(feed: Feed) -> int:
    """How many scratch rows a feed needs."""
    return int(feed.slot.max(initial=0)) + GROUP
