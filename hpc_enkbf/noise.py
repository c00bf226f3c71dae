"""Where each random number comes from.

A number is a pure function of (seed, term, replica, stream, step, component, global particle).
Term, replica and stream share the counter's last word, the tag:

    bits 0-1 stream | 2-7 level | 8 coupled | 9-11 purpose | 12-31 replica
"""

import math
from enum import IntEnum

import numpy as np

from hpc_enkbf.arrays import Floats
from hpc_enkbf.compiled.draw import GROUP, Draw, draw_block
from hpc_enkbf.compiled.simd import NARROW

MAX_LEVEL = 60
"""The finest level, and minus the coarsest. Those of one plan differ in their last six bits."""
MAX_REPLICAS = 2**20
MAX_COUNTER = 2**32
"""The most particles in an ensemble, and the most steps on a level."""

_LINE = 64  # bytes


class Purpose(IntEnum):
    """Keeps apart the noise of things that share a seed."""

    FILTER = 0
    TWIN = 1
    PILOT = 2


def address(
    seed: int, purpose: Purpose, level: int = 0, coupled: bool = False, replica: int = 0
) -> Draw:
    """The address of a term's initial draw. Streams of W and V are added to its tag."""
    tag = level % 64 << 2 | coupled << 8 | purpose << 9 | replica << 12
    signed = (int(seed) + 2**63) % 2**64 - 2**63
    return Draw(signed, int(tag), 0, 1, 0)


def round_up(count: int, multiple: int = NARROW) -> int:
    """The least multiple that holds `count`."""
    return -(-count // multiple) * multiple


def aligned(*shape: int) -> Floats:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = math.prod(shape)
    memory = np.zeros(size + _LINE // 8)
    skip = -memory.ctypes.data % _LINE // 8
    return memory[skip : skip + size].reshape(shape)


def normals(
    draw: Draw, components: int, particles: int, scale: float = 1.0, first: int = 0
) -> Floats:
    """`scale` times the sum of `draw.span` standard normals, shaped (components, particles).

    The components are those from `first` on, which is a multiple of `GROUP`.
    """
    out = aligned(round_up(components, GROUP), round_up(particles))
    draw_block(out, 0, out.shape[1], draw, first, float(scale), np.empty(0), False)
    return out[:components, :particles]
