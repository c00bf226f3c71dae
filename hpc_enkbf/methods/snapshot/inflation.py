"""Inflation at a snapshot: by a fixed rate before it, or by a learnt factor after it."""

import math
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.core import Flags, Floats, Ints
from hpc_enkbf.kernels.tables import Batch
from hpc_enkbf.methods.snapshot.statistics import InnovationStatistics
from hpc_enkbf.parallel.threads import by_rows

LEARNING = 0.01
"""How far one snapshot moves the logarithm of the learnt factor, for an excess of 1."""

FLOOR = 0.3
"""Sampling error makes an analysis shrink a variance too far, by about this share over root N."""

EVIDENCE, LARGEST = 1.0, 1.0
"""Added to the expected pull, so that weak data teach little; the limit of that logarithm."""
MOST_SURPRISE = 10.0


def inflate(state: Batch, count: int, factors: Floats) -> None:
    """Multiply each state's anomalies by its factor."""

    def scale(rows: slice) -> None:
        x = state.values[rows, :count]
        x *= factors[rows, None]
        x += (state.mean[rows] * (1 - factors[rows]))[:, None]

    by_rows(scale, state.values)


def learn(memory: Floats, fit: InnovationStatistics) -> None:
    """Move `memory[0]` up if the readings pulled the mean further than the spread explains.

    That excess is the slope of their log-likelihood in the scale of P.
    """
    excess = (fit.pull - fit.expected_pull) / (fit.expected_pull + EVIDENCE)
    memory[0] = min(max(memory[0] + LEARNING * min(excess, 4.0), 0.0), LARGEST)


def surprise(misfit: Any, count: Any) -> Any:
    """The logarithm of how far the misfit of `count` readings is beyond what chance explains.

    A filter that has lost the truth in one place must widen there at once, and not by learning.
    """
    return np.log(np.clip(misfit / (count + 3 * np.sqrt(count) + 2), 1, MOST_SURPRISE))


def measured(C: csr_array, present: Flags, sizes: Floats | float = 1.0) -> Ints:
    """The states that make up most of some reading. `sizes` are typical ones, for each entry."""
    rows = np.repeat(np.arange(C.shape[0], dtype=np.int32), np.diff(C.indptr))
    size = np.abs(C.data) * sizes
    size /= np.bincount(rows, size)[rows]
    return C.indices[(size > 0.75) & present[rows]]


def learnt_factors(least: Any, before: Floats, after: Floats, read: Flags, size: int) -> Floats:
    """The factors for an analysis that took the variances from `before` to `after`.

    `least` is the logarithm of the factor on the variance that is wanted in any case.
    A state that no reading measures gets back no more variance than the analysis took.
    """
    shrunk = np.divide(before, after, out=np.ones_like(before), where=after > 0)
    taken = np.log(np.maximum(shrunk, 1))
    wanted = least + FLOOR * taken / math.sqrt(size)
    return np.exp(np.where(read, wanted, np.minimum(wanted, taken)) / 2)
