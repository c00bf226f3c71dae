"""The gain as a d x d_y matrix: one Allreduce of P H^T and, if tamed, H P H^T."""

import numpy as np

from ..arrays import Floats
from ..compiled.draw import GROUP, draw_block
from ..compiled.rows import centre
from ..parallel import Comm, shard
from .gain import Analysis
from .noise import aligned, round_up


class DenseGain:
    """K = P H^T (I + taming H P H^T)^-1, formed on every rank."""

    def __init__(self, dim: int, sensors: int, size: int, comm: Comm) -> None:
        self._comm, self._size = comm, size
        self._count = len(shard(size, comm.size, comm.rank))
        self._ones = np.ones(dim)
        self._seen = aligned(sensors, round_up(self._count))
        self._innovation = aligned(round_up(sensors, GROUP), round_up(self._count))

    def correct(self, analysis: Analysis, out: Floats, kick: Floats | None) -> None:
        """See `Gain.correct`. Collective."""
        dim, sensors, seen = len(out), len(self._seen), self._seen
        z = self._innovation[:sensors]
        z[:] = analysis.residual[:, None]
        sums = np.zeros((dim + (sensors if analysis.taming else 0), sensors))
        for part, observed in zip(analysis.parts, analysis.observed, strict=True):
            centre(out, 0, part.values, self._count, part.mean, self._ones)
            centre(seen, 0, observed.values, self._count, observed.mean, analysis.scale)
            sums[:dim] += out @ seen.T
            if analysis.taming:
                sums[dim:] += seen @ seen.T
            seen *= analysis.slope
            z -= seen
        self._comm.sum(sums)
        sums /= self._size - 1
        K = sums[:dim]
        if analysis.taming:
            K[:] = np.linalg.solve(np.eye(sensors) + analysis.taming * sums[dim:], K.T).T

        if kick is not None:
            np.matmul(K, z, out=out)
        if analysis.noise is not None:
            noise, root, early = analysis.noise, analysis.root, analysis.early
            draw_block(self._innovation, 0, z.shape[1], noise, 0, -root, early, kick is None)
        np.matmul(K, z, out=out if kick is None else kick)
