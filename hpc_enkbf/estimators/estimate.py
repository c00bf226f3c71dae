"""Add up the terms, and measure the scatter between their replicas."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.estimators.plan import Plan
from hpc_enkbf.parallel import Comm
from hpc_enkbf.space import Bounds

SMOOTHED = "mean", "variance", "stderr", "grid_mean", "grid_variance"
"""What a smoother gives. A result has them as `smoothed_mean` and so on."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """The estimate at one time. What was not asked for, or cannot be had, is None.

    Attributes:
        time: That time, on the data's own clock.
        fields: All arrays, by their paths in a result file.
        notice: Why the estimate cannot be trusted, or "" if the run found no reason.
        innovation_limit: The `innovation_ratio` that a sound filter may reach on these data.
        smoothed: From an `OnlineFilter` with a `lag`: for this and each earlier estimate within the
            lag, the earliest first, its `mean`, `variance` and `stderr` given the data so far.
    """

    time: float
    fields: dict[str, Floats]
    notice: str = field(default="", kw_only=True)
    innovation_limit: float = field(default=1.0, kw_only=True)
    smoothed: tuple["Estimate", ...] = field(default=(), kw_only=True)

    @property
    def mean(self) -> Floats:
        """The filter's mean, shaped (d,)."""
        return self.fields["mean"]

    @property
    def variance(self) -> Floats:
        """The filter's variance, shaped (d,)."""
        return self.fields["variance"]

    @property
    def stderr(self) -> Floats | None:
        """The Monte Carlo standard error of `mean`. It takes two replicas of every term."""
        return self.fields.get("stderr")

    @property
    def truth(self) -> Floats | None:
        """The simulated signal of a twin experiment."""
        return self.fields.get("truth")

    @property
    def forecast_mean(self) -> Floats | None:
        """The mean before any analysis at this time, if it was asked for."""
        return self.fields.get("forecast_mean")

    @property
    def forecast_variance(self) -> Floats | None:
        """The variance then."""
        return self.fields.get("forecast_variance")

    @property
    def phi(self) -> Floats | None:
        """The expectation of the user's function, shaped (k,)."""
        return self.fields.get("phi")

    @property
    def phi_stderr(self) -> Floats | None:
        """The Monte Carlo standard error of `phi`."""
        return self.fields.get("phi_stderr")

    @property
    def weights(self) -> Floats | None:
        """For a hierarchy, the weight of each level's covariance, shaped (levels,)."""
        return self.fields.get("weights")

    @property
    def inflation(self) -> Floats | None:
        """And the factor on its variance that `inflation = "auto"` has learnt."""
        return self.fields.get("inflation")

    @property
    def bounds_acted(self) -> Floats | None:
        """With bounds: how many values of members have been brought back within them so far."""
        return self.fields.get("bounds_acted")

    @property
    def log_likelihood(self) -> Floats:
        """Of the data so far; for continuous data relative to pure noise."""
        return self.fields["log_likelihood"]


def unsmoothed(fields: dict[str, Floats]) -> dict[str, Floats]:
    """What stands for an output's smoothed fields until they are known."""
    names = (name for name in SMOOTHED if name in fields)
    return {f"smoothed_{name}": np.broadcast_to(np.nan, fields[name].shape) for name in names}


def means_within(bounds: Bounds | None, fields: dict[str, Floats]) -> dict[str, Floats]:
    """A sum over levels may lie outside, though no member does. Clipping only brings it nearer."""
    names = fields.keys() & {"mean", "forecast_mean"}
    return {name: bounds.clipped(fields[name]) for name in names} if bounds else {}


class Telescoped(NamedTuple):
    """A statistic's share from each level, and the squared standard error of each, if known."""

    shares: Floats
    errors: Floats | None

    def fields(self, name: str, error_name: str) -> dict[str, Floats]:
        """The sum over levels and, if known, its standard error."""
        fields = {name: self.shares.sum(axis=0)}
        if self.errors is not None:
            fields[error_name] = np.sqrt(self.errors.sum(axis=0))
        return fields


def telescope(
    samples: Sequence[tuple[int, Floats]], width: int, plan: Plan, comm: Comm, scatter: bool = True
) -> Telescoped:
    """Average over replicas. Each replica's (level, share) comes from one rank. Collective."""
    replicas = np.array(plan.replicas)[:, None]
    shares = np.zeros((len(plan.levels), width))
    for level, share in samples:
        shares[level - plan.first] += share
    comm.sum(shares)
    shares /= replicas
    if not scatter or replicas.min() < 2:
        return Telescoped(shares, None)
    squares = np.zeros_like(shares)
    for level, share in samples:
        squares[level - plan.first] += (share - shares[level - plan.first]) ** 2
    comm.sum(squares)
    return Telescoped(shares, squares / (replicas * (replicas - 1)))
