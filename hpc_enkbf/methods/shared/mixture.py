"""The members of all levels at one time, as one mean and a weighted sum of covariances."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.space.transfer import Transfers


def mean_of(members: Floats) -> Floats:
    """That of the columns. A product is quicker than a sum along so short rows."""
    return members @ np.full(members.shape[1], 1 / members.shape[1])


class Part(NamedTuple):
    """`factor` Xᵀ X of these anomalies, on their level's own states, is one term of the sum."""

    level: int
    anomalies: Floats
    factor: float
    detail: bool = False  # whether it is only what the next coarser level cannot hold


class Mixture:
    """The mean is that of the finest level. It holds no view of the `members`."""

    def __init__(
        self,
        members: Sequence[Floats],
        weights: Floats,
        fixed: Sequence[bool],
        transfers: Transfers,
    ) -> None:
        self.weights, self.fixed, self.transfers = weights.copy(), fixed, transfers
        self.own_means = [mean_of(x) for x in members]
        self.anomalies = [x - m[:, None] for x, m in zip(members, self.own_means, strict=True)]
        self.mean = self.own_means[-1]
        self.means = transfers.centres(self.mean, self.own_means)

    def weighted(self, weights: Floats) -> "Mixture":
        """The same members with other weights."""
        other = copy.copy(self)
        other.weights = weights.copy()
        vars(other).pop("parts", None)
        return other

    @cached_property
    def parts(self) -> list[Part]:
        """On scales that no coarser level has, the finer ones keep their full weight."""
        found, covered = [], 0.0
        for level, x in reversed(list(enumerate(self.anomalies))):
            if (size := x.shape[1]) == 1:
                continue
            found.append(Part(level, x, self.weights[level] / (size - 1)))
            covered += self.weights[level]
            transfer = self.transfers[level - 1]
            if level and not (self.fixed[level] or transfer.prolong.idle) and covered < 1:
                detail = transfer.detail(x, self.means[level], self.means[level - 1])
                found.append(Part(level, detail, (1 - covered) / (size - 1), True))
        return found

    def lifted(self, level: int, x: Floats) -> Floats:
        """Departures from a level's mean, on the finest."""
        return self.transfers.lifted(level, x, self.means)

    def spread(self) -> Floats:
        """Departures X from the mean, on the finest level, for which X Xᵀ is the covariance."""
        return np.hstack([self.lifted(k, x) * factor**0.5 for k, x, factor, _ in self.parts])

    def sample(self) -> Floats:
        """Equally likely states on the finest level, with this mean and sample covariance."""
        x = self.spread()
        x -= x.mean(axis=1, keepdims=True)  # A function may have shifted them.
        x *= (x.shape[1] - 1) ** 0.5
        return np.add(x, self.mean[:, None], out=x)
