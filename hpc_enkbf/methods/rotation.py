"""A random rotation of the members that keeps their mean and their covariance.

A square-root update leaves the ensemble's shape to the model. If that is nonlinear, a few members
of a large ensemble come to carry all of the spread (Lawson and Hansen, 2004). A rotation shares it
out again (Sakov and Oke, 2008). This one shuffles the members and flips the signs of their cosine
modes, which takes N log N operations for each state.
"""

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.kernels.draw import SENSOR, Draw
from hpc_enkbf.methods.ensemble import Ensemble
from hpc_enkbf.methods.settings import FilterSettings
from hpc_enkbf.methods.variants import VARIANTS
from hpc_enkbf.noise import normals
from hpc_enkbf.parallel import Comm, Transpose, shard
from hpc_enkbf.parallel.threads import in_threads

LARGE = 64
"""From this many members on, an ensemble is rotated whatever the number of states."""
CONTINUOUS = 16
"""With continuous data, a smaller one gains nothing. With signal noise too, it must be large."""
PERIOD = 0.125
"""With continuous data, the units of time from one rotation to the next."""
_PIECE = 2**16
"""Doubles that are rotated at a time."""


def rotates(settings: FilterSettings, size: int, dim: int, fewest: int = 0) -> bool:
    """By default, if there are `fewest` members, and more than a covariance of `dim` needs."""
    if settings.rotate != "auto":
        return bool(settings.rotate)
    spare = size >= max(fewest, min(LARGE, 2 * dim + 1))
    return spare and not VARIANTS[settings.variant].perturbed


def rotate(ensemble: Ensemble, number: int) -> None:
    """Its members and their past, by the `Rotation` with this number. Collective."""
    rotation = Rotation(ensemble.draw, number, ensemble.size, ensemble.comm)
    rotation(*(one.values[:, : ensemble.count] for one in (ensemble.state, *ensemble.past)))


class Rotation:
    """That of the snapshot or step `number`, for `size` members. `draw` is this rank's own."""

    def __init__(self, draw: Draw, number: int, size: int, comm: Comm) -> None:
        first = draw.particle - shard(size, comm.size, comm.rank).start
        # Only the vanilla variant uses this stream, and both ensembles of a pair draw the same.
        own = draw._replace(tag=draw.tag + SENSOR, step=number, span=1, particle=first)
        keys, signs = normals(own, 2, size)
        self._order, self._signs = np.argsort(keys, kind="stable"), np.copysign(1.0, signs)
        self._signs[0], self._comm = 1.0, comm

    def __call__(self, *arrays: Floats) -> None:
        """Rotate this rank's columns of each in place. Collective."""
        for x in arrays:
            if self._comm.size == 1:
                self._turn(x)
                continue
            transpose = Transpose(self._comm, np.arange(len(x)) * self._comm.size // len(x))
            self._turn(rows := transpose.scatter(x, len(self._order)))
            x[:] = transpose.gather(rows)

    def _turn(self, x: Floats) -> None:
        from scipy.fft import dct, idct

        height = max(1, _PIECE // x.shape[1])

        def work(first: int, stop: int) -> None:
            for top in range(first, stop, height):
                rows = x[top : min(top + height, stop)]
                origin = rows[:, :1].copy()  # Members that agree then stay exactly as they are.
                modes = dct(rows.take(self._order, axis=1) - origin, overwrite_x=True)
                modes *= self._signs
                np.add(idct(modes, overwrite_x=True), origin, out=rows)

        in_threads(work, len(x), 1e-8 * x.size)
