"""Sort readings into buckets, so that a kernel finds those near a point without a list of pairs."""

import numpy as np

from hpc_enkbf.core.arrays import Floats, Ints
from hpc_enkbf.kernels.nearby import BLOCKS, FINE, FLAT_TOP, GASPARI_COHN, Buckets
from hpc_enkbf.space.geometry import placed
from hpc_enkbf.space.localization import Localization
from hpc_enkbf.space.space import Space

_TAPERS = {"gaspari-cohn": GASPARI_COHN, "flat-top": FLAT_TOP, "blocks": BLOCKS}
_MOST_AXES, _MOST_BUCKETS = 4, 2**14


def bucketed(
    taper: Localization, space: Space, coords: Floats, nodes: Floats
) -> tuple[Buckets, Ints]:
    """The readings at `coords`, and the key of each of some points in the taper's flat space."""
    numbers, radius = np.flatnonzero(known := placed(coords)), taper.reach / (1 - 1e-9)
    points, period = taper.flat(coords if known.all() else coords[known], space)
    short = (period > 0) & (period < 2.01 * radius)
    for axis in np.flatnonzero((period > 0) & ~short):
        column, turn = points[:, axis], np.eye(len(period))[axis] * period[axis]
        low = np.flatnonzero(column <= radius)
        high = np.flatnonzero(column >= period[axis] - radius)
        points = np.vstack([points, points[low] + turn, points[high] - turn])
        numbers = np.concatenate([numbers, numbers[low], numbers[high]])
    # One row for each axis, as NumPy is slow along a short last one.
    both = np.hstack([points.T, nodes.T])
    least = both.min(axis=1, initial=np.inf)
    extent = np.where(short, 0.0, both.max(axis=1, initial=-np.inf) - least)
    axes = [k for k in np.argsort(extent)[-_MOST_AXES:] if extent[k] > 2 * radius]
    keys, strips = np.zeros(both.shape[1], np.int64), np.zeros(1, np.int64)
    for axis in axes:
        last = axis == axes[-1]
        width = max(radius * (1 + 1e-9) / (FINE if last else 1), extent[axis] / _MOST_BUCKETS)
        count = int(extent[axis] / width) + 2 * FINE + 2
        keys = keys * count + ((both[axis] - least[axis]) / width).astype(np.int64)
        strips = np.add.outer(strips * count, [0] if last else [-1, 0, 1]).ravel()
    order = np.argsort(keys[: len(points)], kind="stable")
    turns, rest = np.where(short, period, np.inf), np.flatnonzero(~known)
    rows = keys[order], points.take(order, axis=0), numbers[order]
    return Buckets(*rows, strips, turns, rest, radius, _TAPERS[taper.taper]), keys[len(points) :]
