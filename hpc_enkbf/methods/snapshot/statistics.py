"""How well the readings of a snapshot fit the forecast."""

from typing import NamedTuple

import numpy as np

from hpc_enkbf.core.arrays import Floats
from hpc_enkbf.observations.whitening.readings import Readings
from hpc_enkbf.space.subdomain import Subdomain


class InnovationStatistics(NamedTuple):
    """For the whitened innovation d, with the covariance I + S."""

    misfit: float  # dᵀ (I + S)⁻¹ d
    log_det: float  # of I + S
    pull: float  # dᵀ (I + S)⁻¹ S (I + S)⁻¹ d
    expected_pull: float  # its mean if S is right: the trace of S (I + S)⁻¹
    squares: Floats | None = None  # with a taper: each reading's d² / (1 + its entry of S)


def localized_statistics(
    subdomain: Subdomain,
    readings: Readings,
    innovations: Floats,
    variances: Floats,
    residuals: Floats,
    left: Floats,
    log_det: float | None = None,
) -> InnovationStatistics:
    """From the whitened readings before an update, and what it has `left` of both. Collective."""
    owned = readings.share.owned
    before, after = innovations[owned], residuals[owned]
    log_det = mean_over_step(variances[owned], left[owned]) if log_det is None else log_det
    sums = np.array([before @ after, log_det, (before - after) @ after, left[owned].sum()])
    subdomain.comm.sum(sums)
    return InnovationStatistics._make([*sums.tolist(), innovations**2 / (1 + variances)])


def mean_over_step(before: Floats, after: Floats) -> float:
    """The mean of the summed variances over a step, if each falls as 1 / (a + s)."""
    ratio = np.divide(before, after, out=np.ones_like(before), where=(after > 0) & (before > 0)) - 1
    shape = np.divide(np.log1p(ratio), ratio, out=np.ones_like(ratio), where=ratio != 0)
    return float(before @ shape)
