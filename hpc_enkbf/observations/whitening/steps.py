"""The whitened observations of a batch of time steps.

Step k covers [k dt, (k + 1) dt] after an origin. Let Λ_j be the precision of the marginal of R2 on
the sensors present in data interval j, and Λ its average over the step. The step observes

    y = Λ^{+½} Σ_j Λ_j (interval j's share of dY)    through    H̃ = Λ^½ C = T H,

so the innovation y − H̃ ξ dt carries white noise of variance dt. Without gaps T is the identity
and y = R2^-½ ΔY.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.core import Flags, Floats, InputError
from hpc_enkbf.linalg import stored_bytes
from hpc_enkbf.models import Model
from hpc_enkbf.observations import Source
from hpc_enkbf.observations.whitening.gaps import GapWhitener
from hpc_enkbf.observations.whitening.overlaps import Overlaps, overlaps

MIXING_BYTES = 64 * 2**20

# One per live model, so that batches share the block algebra.
_gap_whiteners: WeakKeyDictionary[Model, GapWhitener] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class StepData:
    """What the filter assimilates in each step of a batch.

    `y` (count, d_y) holds the whitened increments. `presence` (count, d_y) is the fraction of
    each step for which each sensor was seen, or None if the batch has no gap. With diagonal R2,
    T = diag(√presence) and `mixing` is empty. With correlated R2, `mixing[i]` is T for each step
    i that has a gap, and `presence` is not to be applied again.
    """

    y: Floats
    presence: Floats | None = None
    mixing: Mapping[int, csr_array] = field(default_factory=dict)

    def weighting(self, i: int) -> csr_array | None:
        """The matrix T with H̃ = T H for step i of the batch, or None if it has no gap."""
        if i in self.mixing:
            return self.mixing[i]
        if self.presence is None or (self.presence[i] == 1).all():
            return None
        dim = self.y.shape[1]
        diagonal = np.sqrt(self.presence[i]), np.arange(dim), np.arange(dim + 1)
        return csr_array(diagonal, shape=(dim, dim))


def require_sensors(source: Source, model: Model) -> None:
    """Refuse data that do not have a column for each sensor."""
    if source.dim != model.obs_dim:
        raise InputError(
            f"observations: the data have {source.dim} sensors, expected {model.obs_dim}, the "
            "number of rows of C. Give the data one column for each row of C."
        )


def step_data(
    model: Model, source: Source, dt: float, first: int, count: int, origin: float = 0.0
) -> StepData:
    """Whiten the data of steps `first` to `first + count - 1` after the offset `origin`.

    A step's values are the same, bit for bit, in whichever batch it is asked for.
    """
    require_sensors(source, model)
    pieces = partial(overlaps, source, dt, origin=origin)
    y, presence = _increments(pieces(first, count), count, source.dim)
    if model.R2_is_diagonal:
        y *= model.whitener.diagonal()
    else:
        y = np.ascontiguousarray((model.whitener @ y.T).T)

    if presence is None:
        return StepData(y)
    if model.R2_is_diagonal:
        y = np.divide(y, np.sqrt(presence), out=np.zeros_like(y), where=presence > 0)
        return StepData(y, presence)

    if model not in _gap_whiteners:
        _gap_whiteners[model] = GapWhitener(model.R2, model.R2_sqrt, model.R2_blocks)
    mixing = _Mixing(_gap_whiteners[model], lambda i: pieces(first + i, 1), presence < 1)
    for i in mixing:
        mixing.whiten(i, y[i])
    return StepData(y, presence, mixing)


def step_totals(
    source: Source, dt: float, first: int, count: int, origin: float = 0.0
) -> tuple[Floats, Floats]:
    """What each sensor recorded in each of those steps, and for how long."""
    totals, presence = _increments(overlaps(source, dt, first, count, origin), count, source.dim)
    return totals, np.full_like(totals, dt) if presence is None else dt * presence


def _increments(pieces: Iterable[Overlaps], count: int, dim: int) -> tuple[Floats, Floats | None]:
    """Return what each sensor recorded in each step, and for what fraction of it."""
    totals = np.zeros((count, dim))
    # Summed just as `missed` is, so that their ratio is exactly 1 for a sensor never seen.
    elapsed = np.zeros((count, 1))
    missed = None
    for piece in pieces:
        dY = piece.dY
        missing = np.isnan(dY)
        if missing.any():
            if missed is None:
                missed = np.zeros_like(totals)
            piece.add_to(missed, piece.length, missing.astype(np.float64))
            dY = np.where(missing, 0.0, dY)
        piece.add_to(totals, piece.share, dY)
        piece.add_to(elapsed, piece.length, np.ones((len(dY), 1)))
    if missed is None or not missed.any():
        return totals, None
    return totals, 1 - missed / elapsed


class _Mixing(Mapping[int, csr_array]):
    """T for each step with a gap. Those beyond `MIXING_BYTES` are recomputed when asked for."""

    def __init__(
        self, whitener: GapWhitener, pieces: Callable[[int], Iterable[Overlaps]], has_gap: Flags
    ) -> None:
        self._whitener, self._pieces, self._has_gap = whitener, pieces, has_gap
        steps = np.flatnonzero(has_gap.any(axis=1))
        self._kept: dict[int, csr_array | None] = {int(i): None for i in steps}
        self._room = MIXING_BYTES

    def whiten(self, i: int, y: Floats) -> csr_array:
        """Correct `y` for the gaps of step i, and return its T."""
        matrix = self._whitener.whiten(self._pieces(i), self._has_gap[i], y)
        if stored_bytes(matrix) <= self._room:
            self._room -= stored_bytes(matrix)
            self._kept[i] = matrix
        return matrix

    def __getitem__(self, i: int) -> csr_array:
        kept = self._kept[i]
        return self.whiten(i, np.empty(self._has_gap.shape[1])) if kept is None else kept

    def __contains__(self, i: object) -> bool:
        return i in self._kept

    def __iter__(self) -> Iterator[int]:
        return iter(self._kept)

    def __len__(self) -> int:
        return len(self._kept)
