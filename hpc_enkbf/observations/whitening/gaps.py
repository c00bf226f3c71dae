"""The whitening of a step in which some correlated sensors are missing.

Λ_k is the precision of the marginal of R2 on the sensors present in data interval k, and Λ is
its average over the step. Both are block-diagonal like R2, so only blocks with a gap need work.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from hashlib import blake2b
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.core import Cache, Flags, Floats, Ints
from hpc_enkbf.linalg import BlockLayout, correlation_modes, root_and_inverse, stored_bytes
from hpc_enkbf.observations.whitening.overlaps import Overlaps

_CACHE_BYTES = 32 * 2**20


@dataclass(frozen=True)
class _Blocks:
    """The blocks of R2 of one size."""

    sensors: Ints  # (blocks, size)
    covariance: Floats  # (blocks, size, size)
    root: Floats  # (blocks, size, size)

    def containing(self, chosen: Flags) -> "_Blocks":
        keep = chosen[self.sensors].any(axis=1)
        return _Blocks(self.sensors[keep], self.covariance[keep], self.root[keep])


@dataclass(frozen=True)
class _Roots:
    inverse: list[Floats]  # Λ^{+½} on the blocks with gaps
    mixing: csr_array  # Λ^½ R2^½ on all sensors

    def nbytes(self) -> int:
        return sum(stack.nbytes for stack in self.inverse) + stored_bytes(self.mixing)


class GapWhitener:
    """Whitens steps with gaps, and remembers the algebra of patterns that recur."""

    def __init__(self, R2: Any, R2_sqrt: Any, labels: Ints) -> None:
        layout = BlockLayout(labels)
        self._dim = len(labels)
        self._groups = list(map(_Blocks, layout.members, layout.stacks(R2), layout.stacks(R2_sqrt)))
        self._precisions = Cache[list[Floats]](_CACHE_BYTES, lambda s: sum(map(stored_bytes, s)))
        self._roots = Cache[_Roots](_CACHE_BYTES, _Roots.nbytes)

    def whiten(self, pieces: Iterable[Overlaps], has_gap: Flags, y: Floats) -> csr_array:
        """Overwrite one step's `y` on the blocks with gaps, and return T = Λ^½ R2^½."""
        groups = [blocks.containing(has_gap) for blocks in self._groups]
        groups = [blocks for blocks in groups if blocks.sensors.size]
        precision = [np.zeros(blocks.covariance.shape) for blocks in groups]
        information = [np.zeros((*blocks.sensors.shape, 1)) for blocks in groups]

        gaps_key = np.packbits(has_gap).tobytes()
        history = blake2b(gaps_key)
        for seen, length, increment in _by_pattern(pieces):
            seen_key = np.packbits(seen).tobytes()
            history.update(seen_key + length.tobytes())
            key = blake2b(gaps_key + seen_key).digest()
            marginals = self._precisions.get(key, partial(_marginal_precisions, groups, seen))
            for g, blocks in enumerate(groups):
                precision[g] += length * marginals[g]
                information[g] += marginals[g] @ increment[blocks.sensors, None]

        roots = self._roots.get(history.digest(), partial(self._take_roots, groups, precision))
        for g, blocks in enumerate(groups):
            y[blocks.sensors] = (roots.inverse[g] @ information[g])[..., 0]
        return roots.mixing

    def _take_roots(self, groups: list[_Blocks], precision: list[Floats]) -> _Roots:
        inverses, rows, columns, values = [], [], [], []
        complete = np.ones(self._dim, dtype=bool)
        for blocks, stack in zip(groups, precision, strict=True):
            root, inverse = _root_and_pseudoinverse(stack)
            inverses.append(inverse)
            size = blocks.sensors.shape[1]
            rows.append(np.repeat(blocks.sensors, size))
            columns.append(np.tile(blocks.sensors, size).ravel())
            values.append((root @ blocks.root).ravel())
            complete[blocks.sensors] = False
        identity = np.flatnonzero(complete)
        places = np.concatenate([*rows, identity]), np.concatenate([*columns, identity])
        entries = np.concatenate([*values, np.ones(len(identity))])
        return _Roots(inverses, csr_array((entries, places), shape=(self._dim, self._dim)))


def _by_pattern(pieces: Iterable[Overlaps]) -> Iterator[tuple[Flags, np.float64, Floats]]:
    """Pool intervals that saw the same sensors; yield those, the time and the increment."""
    for piece in pieces:
        dY = piece.dY[piece.row]
        seen = ~np.isnan(dY)
        increments = np.where(seen, dY, 0.0) * piece.share[:, None]
        packed = np.ascontiguousarray(np.packbits(seen, axis=1))
        patterns = packed.view(f"V{packed.shape[1]}").ravel()
        order = np.argsort(patterns, kind="stable")
        changes = np.flatnonzero(patterns[order[1:]] != patterns[order[:-1]]) + 1
        for alike in np.split(order, changes):
            yield seen[alike[0]], piece.length[alike].sum(), increments[alike].sum(axis=0)


def _marginal_precisions(groups: list[_Blocks], seen: Flags) -> list[Floats]:
    """Invert each block on the sensors seen, leaving zeros for the others."""
    stacks = []
    for blocks in groups:
        present = seen[blocks.sensors]
        both = present[:, :, None] & present[:, None, :]
        spread = np.sqrt(np.diagonal(blocks.covariance, axis1=1, axis2=2))
        units = spread[:, :, None] * spread[:, None, :]
        padded = np.where(both, blocks.covariance / units, np.eye(present.shape[1]))
        stacks.append(np.linalg.inv(padded) * both / units)
    return stacks


def _root_and_pseudoinverse(precision: Floats) -> tuple[Floats, Floats]:
    """Return Λ^½ and Λ^{+½}.

    The null space of Λ is exactly the sensors never seen. Padding their diagonal, at the scale
    of the block, spares a threshold on the eigenvalues.
    """
    diagonal = np.diagonal(precision, axis1=1, axis2=2)
    present = diagonal > 0
    both = present[:, :, None] & present[:, None, :]
    scale = np.where(present.any(axis=1), diagonal.max(axis=1), 1.0)
    padding = scale[:, None, None] * np.eye(present.shape[1])
    spread, values, vectors = correlation_modes(np.where(both, precision, padding))
    values = np.where(values > 0, values, np.finfo(np.float64).eps * values[:, -1:])
    root, inverse = root_and_inverse(spread, values, vectors)
    return root * present[:, None, :], inverse * present[:, None, :]
