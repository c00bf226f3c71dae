"""A snapshot's readings, with what predicts them and what whitens them."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.arrays import Flags, Floats, Ints
from hpc_enkbf.cache import Cache
from hpc_enkbf.errors import InputError
from hpc_enkbf.model import Model, Operator
from hpc_enkbf.model.block_layout import BlockLayout
from hpc_enkbf.model.blocks import block_rows, join_rows
from hpc_enkbf.model.geometry import require_on_sphere
from hpc_enkbf.model.interpolation import Interpolation
from hpc_enkbf.model.operators import stored_bytes
from hpc_enkbf.model.pieces import Share
from hpc_enkbf.model.roots import correlation_modes
from hpc_enkbf.observations.instants import Snapshot


@dataclass(frozen=True, eq=False)
class Readings:
    """Whitening multiplies by `scale`, and then by `mixer` if the errors are correlated."""

    values: Floats  # 0 where absent
    scale: Floats  # 1 / standard deviation, or 0 where absent
    C: Operator | None  # None for the model's `observe`
    coords: Floats | None = None  # None for the model's sensors
    correlated: bool = False
    mixer: csr_array | None = None  # the inverse root of the correlations of those present
    log_mixer: float = 0.0  # the logarithm of its determinant
    outside: int = 0  # readings that were left out, as they lie outside the domain
    share: Share = field(default_factory=Share)  # of all of the snapshot's

    @cached_property
    def present(self) -> Flags:
        """Which readings count."""
        return self.scale > 0

    @cached_property
    def count(self) -> int:
        """How many do."""
        return int(np.count_nonzero(self.present))

    @cached_property
    def log_norm(self) -> float:
        """The logarithm of the errors' density at zero."""
        spread = float(np.log(self.scale[self.present]).sum())
        return spread + self.log_mixer - self.count * math.log(2 * math.pi) / 2


class Network:
    """Turns the snapshots of one model into `Readings`."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._mixers = Cache[tuple[csr_array, float]](2**26, lambda found: stored_bytes(found[0]))

    @cached_property
    def interpolation(self) -> Interpolation:
        """From the state to any positions."""
        return Interpolation(self._model)

    def readings(self, snapshot: Snapshot) -> Readings:
        """Raises `InputError` for readings that do not fit the model."""
        if snapshot.coords is not None:
            return self._anywhere(snapshot, snapshot.coords)
        model, present = self._model, ~np.isnan(snapshot.values)
        variance = model.R2.diagonal() if snapshot.variance is None else snapshot.variance
        scale = present / np.sqrt(np.where(present, variance, 1.0))
        C = model.C if model.observe is None else None
        correlated = snapshot.variance is None and not model.R2_is_diagonal
        return self._mixed(Readings(np.nan_to_num(snapshot.values), scale, C, None, correlated))

    def without(self, readings: Readings, rejected: Flags) -> Readings:
        """The same, with some absent."""
        return self._mixed(replace(readings, scale=readings.scale * ~rejected))

    def _anywhere(self, snapshot: Snapshot, coords: Floats) -> Readings:
        model, C = self._model, snapshot.C
        if model.state_coords is not None and coords.shape[1] != model.state_coords.shape[1]:
            raise InputError(
                f"The readings' coords have {coords.shape[1]} columns; expected "
                f"{model.state_coords.shape[1]}, as in the model's state_coords."
            )
        if model.metric == "sphere":
            require_on_sphere("coords", coords)
        if C is not None and C.shape[1] != model.dim:
            raise InputError(f"The readings' C has {C.shape[1]} columns; expected d = {model.dim}.")
        if C is None:
            C = (
                self.interpolation(coords, snapshot.fields)
                if len(coords)
                else csr_array((0, model.dim))
            )
        # An order of their own makes the table's irrelevant, and keeps neighbours close in memory.
        assert snapshot.variance is not None
        rows = np.flatnonzero(np.diff(C.indptr))
        keys = snapshot.variance[rows], snapshot.values[rows], C.indices[C.indptr[rows]]
        rows = rows[np.lexsort(keys)]
        values, scale = snapshot.values[rows], snapshot.variance[rows] ** -0.5
        return Readings(values, scale, C[rows], coords[rows], outside=len(coords) - len(rows))

    def _mixed(self, readings: Readings) -> Readings:
        if not readings.correlated:
            return readings
        present = readings.present
        mixer, log = self._mixers.get(np.packbits(present).tobytes(), partial(self._mixer, present))
        return replace(readings, mixer=mixer, log_mixer=log)

    @cached_property
    def _blocks(self) -> list[tuple[Ints, Floats]]:
        layout = BlockLayout(self._model.R2_blocks)
        return list(zip(layout.members, layout.stacks(self._model.R2), strict=True))

    def _mixer(self, present: Flags) -> tuple[csr_array, float]:
        rows, parts, log = [], [], 0.0
        for members, stack in self._blocks:
            both = present[members][:, :, None] & present[members][:, None, :]
            _, values, vectors = correlation_modes(np.where(both, stack, np.eye(members.shape[1])))
            rows.append(members.ravel())
            inverse_root = (vectors / np.sqrt(values)[:, None]) @ vectors.mT
            parts.append(block_rows(members, inverse_root * both, len(present)))
            log -= float(np.log(values).sum()) / 2
        return join_rows(rows, parts), log
