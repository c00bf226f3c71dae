"""What the filter needs from any supplier of observations."""

from collections.abc import Callable, Iterator
from typing import Protocol, Self

import numpy as np

from hpc_enkbf.core import Floats


class Source(Protocol):
    """An observation path Y, linear between the edges of its data intervals."""

    @property
    def dim(self) -> int:
        """The number of sensors."""

    @property
    def start(self) -> float:
        """The first observation time. Every other time is an offset from it."""

    @property
    def duration(self) -> float:
        """The offset of the last edge, or infinity."""

    def pieces(self, t0: float, t1: float) -> Iterator[tuple[Floats, Floats]]:
        """Yield consecutive pieces of bounded size that together cover the offsets [t0, t1].

        A piece is `(edges, dY)`: the r + 1 edges of r whole data intervals, and their raw
        increments, of shape (r, dim). NaN means not observed. Asking again gives the same
        pieces, and callers do not write to them.
        """


class Closable:
    """Recorded data, which may hold a file open until the end of a `with` block."""

    on_close: Callable[[], None] | None

    def close(self) -> None:
        """Release the file behind the data, if there is one."""
        if self.on_close is not None:
            self.on_close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def time_tolerance(start: float, offset: float | Floats) -> Floats:
    """How far rounding can have moved a time that lies `offset` after `start`.

    The first term is the resolution of the absolute time. The second allows for a grid that
    was built by adding up its spacing.
    """
    size = np.abs(offset)
    return 2 * np.spacing(abs(start) + size) + 1e-10 * size
