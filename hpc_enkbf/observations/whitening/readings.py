"""A snapshot's readings, with what predicts them and what whitens them."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from hpc_enkbf.core import Cache, Flags, Floats, InputError, Ints
from hpc_enkbf.linalg.block_layout import BlockLayout
from hpc_enkbf.linalg.blocks import block_rows, join_rows
from hpc_enkbf.linalg.operators import Operator, stored_bytes
from hpc_enkbf.linalg.roots import correlation_modes
from hpc_enkbf.models import Model
from hpc_enkbf.observations.instants import Snapshot
from hpc_enkbf.parallel.threads import in_threads
from hpc_enkbf.space import ALL, IndexSet, Interpolation, Space, Subdomain, require_axes

_PIECE = 2**14
"""Readings that are interpolated at a time."""


class Kept(NamedTuple):
    """The predictions that an ensemble has kept from earlier times, on this rank."""

    coords: Floats
    rows: slice | None  # those of the readings that it owns; None if the states predict these


@dataclass(frozen=True, eq=False)
class Readings:
    """Whitening multiplies by `scale`, and then by `mixer` if the errors are correlated."""

    values: Floats  # 0 where absent
    scale: Floats  # 1 / standard deviation, or 0 where absent
    C: Operator | None  # None for the model's `observe`
    coords: Floats | None = None
    fixed: bool = False  # whether they are the model's own sensors
    correlated: bool = False
    mixer: csr_array | None = None  # the inverse root of the correlations of those present
    log_mixer: float = 0.0  # the logarithm of its determinant
    outside: int = 0  # readings that were left out, as they lie outside the domain
    share: IndexSet = field(default_factory=IndexSet)  # of all of the snapshot's
    rows: Ints | None = None  # for points: where the snapshot has each
    kept: Kept | None = None  # for those of a cycle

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

    def log_density(self, misfit: float, log_det: float) -> float:
        """That of the readings, from dᵀ (I + S)⁻¹ d and the log-determinant of I + S."""
        return self.log_norm - (misfit + log_det) / 2

    def part(self, share: IndexSet, C: Operator | None) -> "Readings":
        """Those of a subdomain, which reads them through `C`."""
        if (rows := share.numbers) is ALL:
            return self
        coords = None if self.coords is None else self.coords[rows]
        mixer = None if self.mixer is None else self.mixer[rows][:, rows]
        values, scale, C = self.values[rows], self.scale[rows], None if self.C is None else C
        return Readings(
            values, scale, C, coords, self.fixed, mixer=mixer, share=share, kept=self.kept
        )


def interpolation_in(space: Space | None) -> Interpolation:
    """From the states to any positions."""
    if space is None:
        raise InputError(
            "The model has no state_coords, so the state cannot be interpolated to the "
            "readings. Add them, or give the readings a matrix C."
        )
    return space.interpolator


def prepare_for_points(model: Model, snapshot: Snapshot) -> None:
    """Have the model build now the tables that such readings need. Faults are left for later."""
    model.scales  # noqa: B018
    if snapshot.C is None and snapshot.coords is not None and len(snapshot.coords):
        fields = snapshot.fields
        rows = np.zeros(1, int) if fields is None else np.unique(fields, return_index=True)[1]
        with suppress(InputError):
            _interpolated(snapshot, model.space, model.dim, rows)


def _interpolated(snapshot: Snapshot, space: Space | None, dim: int, rows: Ints) -> csr_array:
    """The matrix that reads the states at these `rows`, which rise. Any others are empty."""
    coords, fields = np.asarray(snapshot.coords), snapshot.fields
    parts: list[Any] = np.split(rows, range(_PIECE, len(rows), _PIECE)) if len(rows) else []

    def place(first: int, stop: int) -> None:
        for k, at in enumerate(parts[first:stop], first):
            parts[k] = interpolation_in(space)(coords[at], None if fields is None else fields[at])

    place(0, 1)  # This builds the tables that the threads share.
    in_threads(lambda first, stop: place(first + 1, stop + 1), len(parts) - 1, 1e-6 * len(rows))
    C = vstack([csr_array((0, dim)), *parts], format="csr")
    starts = np.zeros(len(coords) + 1, C.indptr.dtype)
    starts[rows + 1] = np.diff(C.indptr)
    return csr_array((C.data, C.indices, starts.cumsum(out=starts)), (len(coords), dim))


def _first_states(C: csr_array) -> Floats:
    """For each row, 1 more than its first column, or 0 if it is empty."""
    first, rows = np.zeros(C.shape[0]), np.flatnonzero(np.diff(C.indptr))
    first[rows] = C.indices[C.indptr[rows]] + 1.0
    return first


def positions(snapshot: Snapshot, space: Space | None) -> Floats:
    """Those of its readings, with a number for each axis of any `space`."""
    coords = np.asarray(snapshot.coords)
    if space is not None:
        if snapshot.C is None:
            coords = space.interpolator.completed(coords, snapshot.fields)
        require_axes(coords, space)
    return coords


def located(
    snapshot: Snapshot, space: Space | None, dim: int, subdomain: Subdomain | None = None
) -> Readings:
    """Readings that bring their own positions, less those that lie outside the domain.

    With a `subdomain` it is collective, and interpolates only to those that it owns. The other
    rows of C are then empty.
    """
    (values, variance, _, C, _), coords = snapshot, positions(snapshot, space)
    assert variance is not None
    if C is not None and C.shape[1] != dim:
        raise InputError(f"The readings' C has {C.shape[1]} columns; expected d = {dim}.")
    if C is None and subdomain is not None and subdomain.comm.size > 1 and len(coords):
        with subdomain.comm.agree():
            C = _interpolated(snapshot, space, dim, np.flatnonzero(subdomain.owns(coords)))
        subdomain.comm.sum(first := _first_states(C))
    else:
        C = _interpolated(snapshot, space, dim, np.arange(len(coords))) if C is None else C
        first = _first_states(C)
    # An order of their own makes the table's irrelevant, and keeps neighbours close in memory.
    rows = np.argsort(first)[np.count_nonzero(first == 0) :]
    same = np.diff(first[rows], prepend=0, append=0) == 0
    own = np.sort(rows[ties := same[1:] | same[:-1]])
    rows[ties] = own[np.lexsort((variance[own], values[own], first[own]))]
    scale, outside = variance[rows] ** -0.5, len(coords) - len(rows)
    return Readings(values[rows], scale, C[rows], coords[rows], outside=outside, rows=rows)


class Network:
    """Turns the snapshots of one model into `Readings`."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._mixers = Cache[tuple[csr_array, float]](2**26, lambda found: stored_bytes(found[0]))

    def readings(self, snapshot: Snapshot, subdomain: Subdomain | None = None) -> Readings:
        """Raises `InputError` for readings that do not fit the model. See `located`."""
        if snapshot.coords is not None:
            return located(snapshot, self._model.space, self._model.dim, subdomain)
        model, present = self._model, ~np.isnan(snapshot.values)
        variance = model.R2.diagonal() if snapshot.variance is None else snapshot.variance
        scale = present / np.sqrt(np.where(present, variance, 1.0))
        C = model.C if model.observe is None else None
        correlated = snapshot.variance is None and not model.R2_is_diagonal
        values = np.nan_to_num(snapshot.values)
        return self._mixed(Readings(values, scale, C, model.obs_coords, True, correlated))

    def without(self, readings: Readings, rejected: Flags) -> Readings:
        """The same, with some absent."""
        return self._mixed(replace(readings, scale=readings.scale * ~rejected))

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
