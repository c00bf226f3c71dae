"""The gain as a d x d_y matrix: one Allreduce of P H^T and, if tamed, H P H^T."""

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.kernels.draw import GROUP, draw_block
from hpc_enkbf.kernels.rows import centre
from hpc_enkbf.methods.bucy.gains.base import GainInput
from hpc_enkbf.noise import aligned, groups_of, round_up
from hpc_enkbf.parallel import Members


class DenseGain:
    """K = P H^T (I + taming H P H^T)^-1, formed on every rank."""

    def __init__(self, dim: int, sensors: int, members: Members) -> None:
        self._comm, self._size = members.comm, members.size
        self._count = members.count
        self._ones = np.ones(dim)
        self._seen = aligned(sensors, round_up(self._count))
        self._innovation = aligned(round_up(sensors, GROUP), round_up(self._count))

    def correct(self, step: GainInput, out: Floats, kick: Floats | None) -> None:
        """See `Gain.correct`. Collective."""
        dim, sensors, seen = len(out), len(self._seen), self._seen
        z = self._innovation[:sensors]
        z[:] = step.residual[:, None]
        sums = np.zeros((dim + (sensors if step.taming else 0), sensors))
        for part, observed in zip(step.parts, step.observed, strict=True):
            centre(out, 0, part.values, self._count, part.mean, self._ones)
            centre(seen, 0, observed.values, self._count, observed.mean, step.scale)
            sums[:dim] += out @ seen.T
            if step.taming:
                sums[dim:] += seen @ seen.T
            seen *= step.slope
            z -= seen
        self._comm.sum(sums)
        sums /= self._size - 1
        K = sums[:dim]
        if step.taming:
            K[:] = np.linalg.solve(np.eye(sensors) + step.taming * sums[dim:], K.T).T

        if kick is not None:
            np.matmul(K, z, out=out)
        if step.noise is not None:
            groups, share, add = groups_of(0, sensors), step.first_share, kick is None
            draw_block(self._innovation, 0, z.shape[1], step.noise, groups, -step.root, share, add)
        np.matmul(K, z, out=out if kick is None else kick)
