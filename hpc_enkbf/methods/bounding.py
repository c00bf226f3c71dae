"""Bring an ensemble back within its bounds. Each function is collective over its ranks.

The prior and the noise are clipped, as the truth's are. An analysis has found the best mean, which
clipping would bias, so there the members also move toward the bound until they have it again.
"""

import numpy as np

from hpc_enkbf.core import Floats, Ints
from hpc_enkbf.kernels.tables import Batch
from hpc_enkbf.parallel import Comm, Members
from hpc_enkbf.space.bounds import Bounds

LEAST = 0.75
"""The share of its distance from a bound that a member keeps, so that a spread remains."""


def clip(state: Batch, members: Members, bounds: Bounds) -> Floats:
    """Returns how many members of each state were outside."""
    x, (rows, counts) = state.values[:, : members.count], _outside(state, members, bounds)
    if len(rows):
        x[rows] = clipped = bounds.part(rows).clipped(x[rows])
        state.mean[rows] = _mean(clipped, members)
    return counts


def confine(state: Batch, members: Members, bounds: Bounds) -> Floats:
    """The same, but the mean stays as far as it can."""
    x, (rows, counts) = state.values[:, : members.count], _outside(state, members, bounds)
    if len(rows):
        own = bounds.part(rows)
        wanted, mean = state.mean[rows], _mean(clipped := own.clipped(x[rows]), members)
        edge = np.where(mean > wanted, own.low, own.high)
        edge = np.where(np.isfinite(edge), edge, mean)  # Only rounding picks a side that is open.
        share = np.divide(wanted - edge, mean - edge, out=np.ones(len(rows)), where=mean != edge)
        moved = edge[:, None] + np.clip(share, LEAST, 1)[:, None] * (clipped - edge[:, None])
        x[rows] = moved = own.clipped(moved)
        state.mean[rows] = _mean(moved, members)
    return counts


def confine_whole(x: Floats, bounds: Bounds | None) -> Floats:
    """`confine` all members of some states in place, on this rank alone."""
    if bounds is None:
        return np.zeros(len(x))
    return confine(Batch(x, x.mean(axis=1)), Members(x.shape[1], Comm()), bounds)


def _outside(state: Batch, members: Members, bounds: Bounds) -> tuple[Ints, Floats]:
    """The states that have members outside, and how many each state has."""
    x = state.values[:, : members.count]
    counts = ((x < bounds.low[:, None]) | (x > bounds.high[:, None])).sum(axis=1, dtype=float)
    members.comm.sum(counts)
    return np.flatnonzero(counts), counts


def _mean(x: Floats, members: Members) -> Floats:
    members.average((x, mean := np.empty(len(x))))
    return mean
