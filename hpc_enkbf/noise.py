"""Where each random number comes from.

A number is a pure function of (seed, term, replica, stream, step, component, global particle).
Term, replica and stream share the counter's last word, the tag:

    bits 0-1 stream | 2-7 level | 8 coupled | 9-11 purpose | 12-31 replica
"""

import math
from enum import IntEnum

import numpy as np

from hpc_enkbf.core import Floats, Ints
from hpc_enkbf.kernels.draw import GROUP, Draw, draw_block
from hpc_enkbf.kernels.simd import NARROW

MAX_LEVEL = 60
"""The finest level, and minus the coarsest. Those of one plan differ in their last six bits."""
MAX_REPLICAS = 2**20
MAX_COUNTER = 2**32
"""The most particles in an ensemble, and the most steps on a level."""

_LINE = 64  # bytes
_EQUAL = np.empty(0)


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


def normals(draw: Draw, components: int | Ints, particles: int, scale: float = 1.0) -> Floats:
    """`scale` times the sum of `draw.span` standard normals, shaped (components, particles).

    `components` is how many to draw from the first on, or else their numbers.
    """
    return Components(components).normals(draw, particles, scale)


class Components:
    """Some rows of a stream of noise, laid out to be drawn again and again."""

    def __init__(self, numbers: int | Ints) -> None:
        self._rows: slice | Ints
        if isinstance(numbers, np.ndarray):
            self._groups, place = np.unique(numbers.astype(np.int64) // GROUP, return_inverse=True)
            self._rows = GROUP * place + numbers % GROUP
            if len(numbers) and (np.diff(self._rows) == 1).all():  # A run needs no copy.
                self._rows = slice(self._rows[0], self._rows[-1] + 1)
        else:
            self._groups, self._rows = groups_of(0, numbers), slice(numbers)

    def normals(
        self, draw: Draw, particles: int, scale: float = 1.0, first_share: Floats = _EQUAL
    ) -> Floats:
        """See `normals` and, for `first_share`, `kernels.draw.draw_group`."""
        out = aligned(GROUP * len(self._groups), round_up(particles))
        shares = np.zeros(len(out) if len(first_share) else 0)
        if len(first_share):
            shares[self._rows] = first_share
        draw_block(out, 0, out.shape[1], draw, self._groups, float(scale), shares, False)
        return out[self._rows, :particles]


def groups_of(first: int, count: int) -> Ints:
    """The groups that hold `count` components from `first` on, which starts a group."""
    return np.arange(first // GROUP, -(-(first + count) // GROUP))
