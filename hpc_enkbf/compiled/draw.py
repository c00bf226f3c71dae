"""Normals for a block of (component, particle) entries.

The Philox key is the seed. The counter is (global particle, component // 4, step, tag), so a
number does not depend on which rank draws it, or on what else is drawn.
"""

from typing import Any, NamedTuple

from ..arrays import Floats
from .jit import Kernel, inline, routine
from .philox import four_normals
from .simd import NARROW, WIDE, fma, load, medium, narrow, store, wide
from .target import WIDE_REGISTERS

GROUP = 4
"""Components that share a counter."""


class Draw(NamedTuple):
    """The address of one step's noise."""

    seed: int
    tag: int  # term, replica and stream
    step: int  # counted in fine steps
    span: int  # fine steps to sum: 2 for the coarse ensemble of a pair, else 1
    particle: int  # global index of column 0


@inline
def _put(like: Any, out: Floats, row: int, column: int, z: Any, scales: Any, add: bool) -> None:
    for lane in range(GROUP):
        before = load(like, out, row + lane, column) if add else like
        store(out, row + lane, column, fma(z[lane], scales[lane], before))


@routine
def draw_group(
    out: Floats, row: int, start: int, width: int, draw: Draw, group: int, scales: Any, add: bool
) -> None:
    """Put or add one fine step's normals, times four `scales`, at `out[row:, start:]`."""
    bulk = width - width % WIDE if WIDE_REGISTERS else 0
    for p in range(0, bulk, WIDE):
        z = four_normals(wide(), draw.seed, draw.particle + p, group, draw.step, draw.tag)
        _put(wide(), out, row, start + p, z, scales, add)
    while width - bulk >= 2 * NARROW:
        u = four_normals(medium(), draw.seed, draw.particle + bulk, group, draw.step, draw.tag)
        _put(medium(), out, row, start + bulk, u, scales, add)
        bulk += 2 * NARROW
    if bulk < width:
        v = four_normals(narrow(), draw.seed, draw.particle + bulk, group, draw.step, draw.tag)
        _put(narrow(), out, row, start + bulk, v, scales, add)


@inline
def _weight(scale: float, first_share: Floats, index: int, half: int) -> float:
    share = first_share[min(index, len(first_share) - 1)]
    return scale * (2.0 * (1.0 - share if half else share)) ** 0.5


@inline
def draw_increment(
    out: Floats,
    row: int,
    start: int,
    width: int,
    draw: Draw,
    group: int,
    scale: float,
    first_share: Floats,
    add: bool,
) -> None:
    """Like `draw_group`, summed over the step's span.

    `first_share` is, per component, the share of the variance that the first of two fine steps
    gives. It is empty for equal shares.
    """
    for half in range(draw.span):
        scales = (scale, scale, scale, scale)
        if len(first_share):
            j = GROUP * group
            scales = (
                _weight(scale, first_share, j, half),
                _weight(scale, first_share, j + 1, half),
                _weight(scale, first_share, j + 2, half),
                _weight(scale, first_share, j + 3, half),
            )
        fine = Draw(draw.seed, draw.tag, draw.step + half, 1, draw.particle)
        draw_group(out, row, start, width, fine, group, scales, add or half > 0)


@Kernel
def draw_block(
    out: Floats,
    start: int,
    width: int,
    draw: Draw,
    first: int,
    scale: float,
    first_share: Floats,
    add: bool,
) -> None:
    """Fill `out[:, start:start + width]` with the increments of components from `first` on.

    `first` and the number of rows are multiples of `GROUP`, and `width` one of `NARROW`.
    """
    for row in range(0, len(out), GROUP):
        draw_increment(
            out, row, start, width, draw, (first + row) // GROUP, scale, first_share, add
        )
