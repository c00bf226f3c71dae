"""Normals for a block of (component, particle) entries.

The Philox key is the seed. The counter is (global particle, component // 4, step, tag), so a
number does not depend on which rank draws it, or on what else is drawn.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Floats, Indices, Ints
from .blocks import addresses, fetch, listed, run_of
from .jit import Kernel, inline, routine
from .philox import four_normals
from .simd import NARROW, WIDE, fma, load, medium, narrow, store, wide
from .tables import Feed
from .target import WIDE_REGISTERS

GROUP = 4
"""Components that share a counter."""


SIGNAL, SENSOR = 1, 2
"""The streams of W and V, added to an ensemble's tag."""


class Draw(NamedTuple):
    """The address of one step's noise."""

    seed: int
    tag: int  # term, replica and stream
    step: int  # counted in fine steps
    span: int  # fine steps to sum: 2 for the coarse ensemble of a pair, else 1
    particle: int  # global index of column 0


@inline
def _put(like: Any, out: Floats, row: int, at: int, counter: Any, scales: Any, add: bool) -> None:
    z = four_normals(like, *counter)
    for lane in range(GROUP):
        before = load(like, out, row + lane, at) if add else like
        store(out, row + lane, at, fma(z[lane], scales[lane], before))


@inline
def _weight(first_share: Floats, index: int, half: int) -> float:
    share = first_share[min(index, len(first_share) - 1)]
    return math.sqrt(2.0 * (1.0 - share if half else share))


@routine
def draw_group(
    out: Floats,
    row: int,
    start: int,
    width: int,
    draw: Draw,
    group: int,
    scale: float,
    first_share: Floats,
    members: Any,
    add: bool,
    later: Any,
) -> None:
    """Put or add a group's normals, summed over the step's span, at `out[row:, start:]`.

    `first_share[members]` is the share of each component's variance that the first of two fine
    steps gives. It is empty for equal shares. The `addresses` in `later` are fetched meanwhile.
    """
    for half in range(draw.span):
        scales, step, p = (scale, scale, scale, scale), draw.step + half, 0
        if len(first_share):
            scales = (
                scale * _weight(first_share, members[0], half),
                scale * _weight(first_share, members[1], half),
                scale * _weight(first_share, members[2], half),
                scale * _weight(first_share, members[3], half),
            )
        while p < width:
            counter = draw.seed, draw.particle + p, group, step, draw.tag
            if WIDE_REGISTERS and width - p >= WIDE:
                fetch(wide(), later, p)
                _put(wide(), out, row, start + p, counter, scales, add or half > 0)
                p += WIDE
            elif width - p >= 2 * NARROW:
                fetch(medium(), later, p)
                _put(medium(), out, row, start + p, counter, scales, add or half > 0)
                p += 2 * NARROW
            else:
                fetch(narrow(), later, p)
                _put(narrow(), out, row, start + p, counter, scales, add or half > 0)
                p += NARROW


@inline
def draw_due(
    out: Floats,
    feed: Feed,
    user: int,
    width: int,
    draw: Draw,
    scale: float,
    first_share: Floats,
    members: Indices,
    later: Any,
) -> None:
    """Draw the groups that `user` is the first to need."""
    for position in range(feed.due[user], feed.due[user + 1]):
        slot, group = np.int64(feed.slot[position]), np.int64(feed.group[position])
        own = listed(members, position) if len(first_share) else (0, 0, 0, 0)
        at, add = np.int64(0), np.bool_(False)  # Literals would be compiled apart.
        draw_group(out, slot, at, width, draw, group, scale, first_share, own, add, later)


@inline
def streams(draw: Draw, first: int) -> tuple[Draw, Draw]:
    """The addresses of W and V for the panel that starts at this rank's particle `first`."""
    seed, tag, step, span, particle = draw
    W = Draw(seed, tag + SIGNAL, step, span, particle + first)
    return W, Draw(seed, tag + SENSOR, step, span, particle + first)


@Kernel
def draw_block(
    out: Floats,
    start: int,
    width: int,
    draw: Draw,
    groups: Ints,
    scale: float,
    first_share: Floats,
    add: bool,
) -> None:
    """Fill `out[:, start:start + width]` with the increments of these `groups` of components.

    `first_share` goes by the rows of `out`. `width` is a multiple of `NARROW`.
    """
    for k in range(len(groups)):
        rows = run_of(GROUP * k, len(out))
        later = addresses(out, run_of(rows[0] + GROUP, len(out)), start)
        draw_group(
            out, rows[0], start, width, draw, groups[k], scale, first_share, rows, add, later
        )
