"""The flow's taper, held once for each column, and the sweep over it that makes a stage."""

from functools import partial
from itertools import pairwise

import numpy as np

from hpc_enkbf.core import Flags, Floats, Indices, InputError, Ints
from hpc_enkbf.kernels.blocks import PATCH
from hpc_enkbf.kernels.flow import HEAD, Drift, Gain, Part, Stacks, stage, weigh
from hpc_enkbf.kernels.nearby import label_rows
from hpc_enkbf.kernels.tables import Patches
from hpc_enkbf.methods.bucy.fused.patches import SLACK, padded, patch_order
from hpc_enkbf.noise import aligned
from hpc_enkbf.parallel import Comm
from hpc_enkbf.parallel.threads import in_threads
from hpc_enkbf.space import Localization, Space, placed
from hpc_enkbf.space.buckets import bucketed

TILE = 2**19
"""Covariances that are added over the ranks at a time, in doubles."""
FIRST_ROOM = 2**16
"""Entries of a taper that are found before the number of all is estimated."""


class Columns:
    """The states at `coords`, grouped by their position in what the taper measures."""

    def __init__(self, taper: Localization, space: Space, coords: Floats) -> None:
        self._taper, self._space, known = taper, space, placed(coords)
        labels, firsts = _labelled(coords[:, : taper.axes(space)], known)
        count = int(known[firsts].sum())
        order = patch_order(coords[firsts[:count], : taper.axes(space)], count)
        fours = np.append(order, padded(np.arange(count, len(firsts)))).reshape(-1, PATCH)
        depths = np.bincount(labels, minlength=len(firsts))
        fours = np.take_along_axis(fours, np.argsort(depths[fours], axis=1, kind="stable"), 1)
        heights = depths[fours[:, -1]]
        self._stack = np.repeat(np.arange(len(fours), dtype=np.uint32), heights)
        level = (np.arange(len(self._stack)) - (heights.cumsum() - heights)[self._stack])[:, None]
        column = fours[self._stack]
        column = np.where(level < depths[column], column, column[:, -1:])
        states = np.argsort(labels, kind="stable").astype(np.uint32)
        self._rows = states[(depths.cumsum() - depths)[column] + level].ravel()
        self._count = fours.size
        self._points = np.ascontiguousarray(
            taper.flat(coords[firsts[fours.ravel()[: len(order)]]], space)[0]
        )

    def tapered(self, coords: Floats) -> Stacks:
        """Their weights with the readings at `coords`."""
        buckets, keys = bucketed(self._taper, self._space, coords, self._points)
        columns = self._points, np.append(keys, np.full(self._count - len(keys), -1))
        longest, stacks = len(buckets.numbers) + len(coords) + 1, self._count // PATCH
        scratch = np.empty(longest, np.int64), np.empty(longest), np.full(len(coords), -1)
        out = Patches(np.zeros(stacks + 1, np.uint32), np.empty(0, np.uint32), np.empty(0))
        done, used, room = 0, 0, min(FIRST_ROOM, stacks * len(coords))
        while True:
            out = _enlarged(out, used, room + len(coords) + SLACK)
            done = weigh(buckets, columns, scratch, out, done)
            used = int(out.start[done])
            if done == stacks:
                break
            # Room that is never written takes no memory.
            room = int(used * np.clip(1.3 * stacks / done, 1.5, 64))
        out.column[used : used + SLACK], out.value[PATCH * used : PATCH * (used + SLACK)] = 0, 0.0
        return Stacks(self._rows, self._stack, out)


def _labelled(coords: Floats, known: Flags) -> tuple[Indices, Ints]:
    """Each state's column, and each column's first state. Those with no position come last."""
    here, rest = np.flatnonzero(known), np.flatnonzero(~known)
    bits = np.ascontiguousarray(coords[here] if len(rest) else coords).view(np.int64)
    table = np.zeros(2 << len(here).bit_length(), np.uint32)
    found, firsts = np.empty(len(here), np.uint32), np.empty(len(here), np.uint32)
    count = label_rows(bits, bits.shape[1], table, found, firsts)
    labels = np.empty(len(coords), np.uint32)
    labels[here], labels[rest] = found, count + np.arange(len(rest)) % PATCH
    return labels, np.append(here[firsts[:count]], rest[:PATCH])


def _enlarged(old: Patches, used: int, room: int) -> Patches:
    """A copy of the `used` entries, with `room` for more."""
    if (room := min(room, 2**32 - 1)) <= len(old.column):
        raise InputError(
            f"the taper has over {used} entries on one rank; the limit is 2^32. "
            'Use more ranks, a smaller localization radius or analysis = "letkf".'
        )
    new = Patches(old.start, np.empty(room, np.uint32), np.empty(PATCH * room))
    new.column[:used], new.value[: PATCH * used] = old.column[:used], old.value[: PATCH * used]
    return new


class Sweep:
    """Takes a stage over all patches of a taper. `comm` has the ranks that share the members."""

    def __init__(self, taper: Stacks, comm: Comm) -> None:
        self.taper, self._comm = taper, comm
        entries = np.diff(taper.weights.start).astype(np.int64)
        sizes = (HEAD + PATCH * (entries + -entries % SLACK))[taper.stack]
        self._places, self._longest = np.append(0, sizes.cumsum()), int(sizes.max(initial=0))
        if comm.size > 1:
            cuts = np.searchsorted(self._places, np.arange(0, self._places[-1], TILE))
            self._cuts = np.union1d(cuts, [len(sizes)]).tolist()
            self._tile = np.zeros(np.diff(self._places[self._cuts]).max(initial=0))

    def __call__(self, gain: Gain, drifts: list[Drift], h: float) -> None:
        """As the kernel `stage`. Collective."""
        places, width = self._places, gain.seen.shape[1]

        def work(top: int, measure: bool, move: bool, first: int, stop: int) -> None:
            sums = aligned(self._longest) if measure and move else self._tile
            scratch = sums, aligned(PATCH * width), np.zeros(2, np.uint32)
            part = Part(top + first, top + stop, measure, move, places, int(places[top]), *scratch)
            stage(self.taper, gain, (drifts[0], drifts[-1]), len(drifts), h, part)

        if self._comm.size == 1:
            in_threads(partial(work, 0, True, True), len(places) - 1, 1e-10 * width * places[-1])
            return
        for top, end in pairwise(self._cuts):
            size = places[end] - places[top]
            in_threads(partial(work, top, True, False), end - top, 5e-11 * width * size)
            self._comm.sum(self._tile[:size])
            in_threads(partial(work, top, False, True), end - top, 5e-11 * width * size)
