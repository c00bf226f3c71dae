"""The gain in ensemble space, for N far below d.

With anomalies X, observed anomalies Y = H X and innovations Z, all with a column per particle,

    K Z = X weights,    weights = ((N - 1) I + taming Y^T Y)^-1 Y^T Z.

Each rank takes a slab of rows, in tiles that stay in cache, and the N x N products are summed.
"""

from collections.abc import Iterator

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.kernels.draw import GROUP, draw_block
from hpc_enkbf.kernels.rows import centre
from hpc_enkbf.kernels.tables import Batch
from hpc_enkbf.methods.bucy.gains.base import GainInput
from hpc_enkbf.noise import aligned, groups_of, round_up
from hpc_enkbf.parallel import Members
from hpc_enkbf.parallel.slabs import Slabs

_TILE = 2**15
"""Doubles in a tile."""


class EnsembleGain:
    """K applied as a combination of the particles' anomalies."""

    def __init__(self, dim: int, sensors: int, members: Members) -> None:
        self._comm, self._size = comm, size = members.comm, members.size
        self._states, self._sensors = Slabs(dim, size, comm), Slabs(sensors, size, comm)
        self._width = self._states.columns[-1]
        self._height = min(round_up(max(128, _TILE // self._width)), round_up(max(dim, sensors)))
        self._anomalies = aligned(2 * self._height * self._width)
        self._tile = aligned(self._height, self._width)
        self._ones = np.ones(dim)

    def correct(self, step: GainInput, out: Floats, kick: Floats | None) -> None:
        """See `Gain.correct`. Collective."""
        slabs = self._states
        states = seen = _fetch(slabs, step.parts)
        if step.observed is not step.parts:
            seen = _fetch(self._sensors, step.observed)
        weights = self._weights(step, seen, split=kick is not None)

        # A tile is copied before its rows are overwritten, so results can reuse the buffers.
        targets = [out] if kick is None else [out, kick]
        results = [slabs.blocks(target, buffer) for buffer, target in enumerate(targets)]
        for rows, X in self._tiles(slabs, states, step.parts, self._ones):
            for blocks, matrix in zip(results, weights, strict=True):
                for block, start in zip(blocks, slabs.columns, strict=False):
                    np.matmul(X, matrix[:, start : start + block.shape[1]], out=block[rows])
        for buffer, target in enumerate(targets):
            slabs.deliver(target, buffer)

    def _weights(self, step: GainInput, seen: list[list[Floats]], split: bool) -> list[Floats]:
        """The weights of the correction or, with `split`, of its two terms. Collective."""
        width, slabs, noise = self._width, self._sensors, step.noise
        factors = len(seen) * width
        # An unsplit vanilla Euler step can do without Y^T Y, and so with one product.
        gram = bool(step.taming) or noise is None or split
        sums = np.zeros((1 + gram * factors + (noise is not None) * width, factors))
        YtY, ZtY = sums[1 : 1 + gram * factors], sums[1 + gram * factors :]
        for rows, Y in self._tiles(slabs, seen, step.observed, step.scale):
            first = slabs.rows.start + rows.start
            sums[0] += step.residual[first : first + len(Y)] @ Y
            if gram:
                YtY += Y.T @ Y
            if noise is not None:
                origin = noise.particle - slabs.particles[self._comm.rank].start
                Z = self._tile[: round_up(len(Y), GROUP)]
                groups, share = groups_of(first, len(Y)), step.first_share[first:]
                if not gram:
                    whole = Y if len(seen) == 1 else Y[:, :width] + Y[:, width:]
                    np.multiply(whole, -step.slope, out=Z[: len(Y)])
                for own, start in zip(slabs.particles, slabs.columns, strict=False):
                    draw, count = noise._replace(particle=origin + own.start), round_up(len(own))
                    draw_block(Z, start, count, draw, groups, -step.root, share, not gram)
                ZtY += Z[: len(Y)].T @ Y
        self._comm.sum(sums)

        return self._solve(step, sums[0], YtY, ZtY, split)

    def _solve(
        self, step: GainInput, Ytd: Floats, YtY: Floats, ZtY: Floats, split: bool
    ) -> list[Floats]:
        width, factors, noise = self._width, len(Ytd), step.noise
        pull = np.repeat(Ytd[:, None], width, axis=1)
        if len(YtY):
            pull -= step.slope * YtY.reshape(factors, -1, width).sum(axis=1)
        terms = [pull] if noise is None else [pull, ZtY.T] if split else [pull + ZtY.T]
        if not step.taming:
            return [term / (self._size - 1) for term in terms]
        matrix = (self._size - 1) * np.eye(factors) + step.taming * YtY
        return np.hsplit(np.linalg.solve(matrix, np.hstack(terms)), len(terms))

    def _tiles(
        self, slabs: Slabs, blocks: list[list[Floats]], parts: list[Batch], scale: Floats
    ) -> Iterator[tuple[slice, Floats]]:
        """Rows of the slab, and their scaled anomalies with all parts and ranks side by side."""
        tile = self._anomalies[: self._height * len(parts) * self._width].reshape(self._height, -1)
        scale = scale[slabs.rows]
        for top in range(0, slabs.height, self._height):
            rows = slice(top, min(top + self._height, slabs.height))
            for number, (slab, part) in enumerate(zip(blocks, parts, strict=True)):
                mean = part.mean[slabs.rows][rows]
                for block, own, start in zip(slab, slabs.particles, slabs.columns, strict=False):
                    at = number * self._width + start
                    centre(tile, at, block[rows], len(own), mean, scale[rows])
            yield rows, tile[: rows.stop - top]


def _fetch(slabs: Slabs, parts: list[Batch]) -> list[list[Floats]]:
    return [slabs.fetch(part.values, buffer) for buffer, part in enumerate(parts)]
