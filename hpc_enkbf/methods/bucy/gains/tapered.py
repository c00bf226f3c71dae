"""The tapered covariance of the states with readings that Python has predicted."""

from collections.abc import Sequence

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.kernels.blocks import PATCH
from hpc_enkbf.kernels.tables import Batch
from hpc_enkbf.kernels.tapered import Pull, Taper, covariances, move, row_sums
from hpc_enkbf.noise import aligned, round_up
from hpc_enkbf.parallel import Members


class TaperedCovariance:
    """K = ρ∘cov(x, y) for an x of `dim` rows. Rows that the taper leaves out are zero."""

    def __init__(self, taper: Taper, dim: int, members: Members) -> None:
        self.taper, self._members, self._divisor = taper, members, members.size - 1
        self._sums = np.zeros(len(taper.weights.value) + dim)
        self._cross, self._squares = np.split(self._sums, [len(taper.weights.value)])
        self._woven = aligned(PATCH * round_up(members.count))

    @property
    def variance(self) -> Floats:
        """Of each row of x."""
        return self._squares / self._divisor

    def measure(self, parts: Sequence[Batch], anomalies: Sequence[Floats]) -> None:
        """Add up the covariances of each part of x with those anomalies of y. Collective."""
        for k, (x, y) in enumerate(zip(parts, anomalies, strict=True)):
            before = self._sums.copy() if k else None
            count = self._members.count
            covariances(self.taper, x, count, y, self._woven, self._cross, self._squares)
            if before is not None:
                self._sums += before
        self._members.comm.sum(self._sums)

    def dot(self, vector: Floats, absolute: bool = False) -> Floats:
        """K, or its `absolute` values, times a vector."""
        out = np.zeros(len(self._squares))
        row_sums(self.taper, self._cross, vector / self._divisor, absolute, out)
        return out

    def add(
        self, x: Floats, shift: Floats, factor: Floats, z: Floats, out: Floats, average: bool
    ) -> None:
        """Write x + shift + factor K z to `out` or, with `average`, the mean of the two."""
        pull = Pull(self._cross, z, shift, factor / self._divisor)
        move(self.taper, pull, x, self._members.count, out, average)

    def times(self, z: Floats, out: Floats) -> None:
        """`out = K z`."""
        out[:] = 0.0
        self.add(out, np.zeros(len(out)), np.ones(len(out)), z, out, False)
