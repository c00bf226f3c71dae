"""What the levels of a hierarchy predicted for the readings of a cycle, at their own times.

One batch holds it. Its mean is the finest level's, and its columns are departures from that: one
for each member of each level, and then as many for their details.
"""

from typing import Any

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.kernels.tables import Batch
from hpc_enkbf.methods.ensemble import empty_batch
from hpc_enkbf.methods.shared.mixture import Mixture


def columns(mixture: Mixture, level: int, detail: bool = False) -> slice:
    """Those of a level's members, or of their details."""
    edges = np.cumsum([0, *(x.shape[1] for x in mixture.anomalies)])
    return slice(*edges[level : level + 2] + detail * edges[-1])


def predicted(mixture: Mixture, C: Any) -> Batch:
    """Such a batch, for what C reads of the members now."""
    readers = mixture.transfers.readers(C)
    seen = empty_batch(C.shape[0], columns(mixture, len(readers) - 1, True).stop)
    seen.mean[:] = C @ mixture.mean
    # With no weights it has every part that any weights could give it.
    for level, x, _, detail in mixture.weighted(0 * mixture.weights).parts:
        y = C @ mixture.lifted(level, x) if readers[level] is None else readers[level] @ x
        seen.values[:, columns(mixture, level, detail)] = y - y.mean(axis=1, keepdims=True)
    return seen


def spread(mixture: Mixture, kept: Batch) -> list[Floats]:
    """For each part, the Y of which Y Yᵀ is its share of their covariance."""
    parts = mixture.parts
    return [kept.values[:, columns(mixture, p.level, p.detail)] * p.factor**0.5 for p in parts]


def sample(mixture: Mixture, kept: Batch) -> Batch:
    """The predictions that go with `Mixture.sample`."""
    Y = np.hstack(spread(mixture, kept))
    found = empty_batch(*Y.shape)
    found.values[:, : Y.shape[1]] = Y * (Y.shape[1] - 1) ** 0.5 + kept.mean[:, None]
    found.mean[:] = kept.mean
    return found
