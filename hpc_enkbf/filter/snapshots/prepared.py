"""What all ensembles on a rank share of each snapshot: its readings, its taper and its reach."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from hpc_enkbf.arrays import Flags, Indices
from hpc_enkbf.compiled.tapered import Taper, row_sums
from hpc_enkbf.filter.fused.patches import patch_order, tapered
from hpc_enkbf.filter.inflation import Inflation
from hpc_enkbf.filter.settings import FilterSettings
from hpc_enkbf.model.pieces import Piece
from hpc_enkbf.model.pieces.shared import SharedPiece
from hpc_enkbf.observations.whitening.readings import Network, Readings


class Occasion(NamedTuple):
    """One snapshot, ready for any ensemble."""

    time: float
    since: float  # the time since the last snapshot, or since the start
    number: int
    readings: Readings  # all of them
    near: Readings  # those that this rank's piece needs
    taper: Taper | None
    reached: Flags | None  # with inflation: the states that it acts on in full


class PreparedSnapshots:
    """A model and settings, laid out for analyses."""

    def __init__(self, piece: Piece, settings: FilterSettings) -> None:
        self.piece, self.model, self.settings = piece, piece.model, settings
        self.network = Network(piece.whole)

    def occasion(self, time: float, since: float, number: int, readings: Readings) -> Occasion:
        """With the taper, and the states that are to be inflated. Collective over the team."""
        near, weights, reached = self.near(readings), None, None
        if self.settings.taper is not None and readings.count:
            weights = self._fixed_taper if near.coords is None else self._taper_for(near.coords)
        if self.settings.inflation and readings.count:
            auto = self.settings.inflation == "auto"
            reached = self._read(readings) if auto else self._near(near, weights)
        return Occasion(time, since, number, readings, near, weights, reached)

    def near(self, readings: Readings) -> Readings:
        """Those that the piece needs. Collective over the team."""
        piece, share, C = self.piece, self.piece.sensors, self.model.C
        if not isinstance(piece, SharedPiece) or not len(readings.values):
            return readings
        if readings.coords is not None:
            share, C = piece.readers(readings.coords, readings.C)
        rows, mixer = share.numbers, readings.mixer
        return Readings(
            readings.values[rows],
            readings.scale[rows],
            None if readings.C is None else C,
            None if readings.coords is None else readings.coords[rows],
            mixer=None if mixer is None else mixer[rows][:, rows],
            share=share,
        )

    @cached_property
    def _fixed_taper(self) -> Taper:
        return self._taper_for(self.model.obs_coords)

    @cached_property
    def _rows(self) -> Indices:
        return patch_order(self.model.state_coords, self.piece.own)

    def _taper_for(self, coords: Any) -> Taper:
        model, taper = self.model, self.settings.taper
        assert taper is not None
        return tapered(taper, self.piece.whole, model.state_coords, self._rows, coords)

    @cached_property
    def _linked(self) -> Flags:
        return Inflation(self.piece, self.settings).reached

    def _read(self, readings: Readings) -> Flags:
        """The states that make up most of some reading."""
        C, found = readings.C, np.zeros(self.piece.whole.dim, bool)
        if C is not None and not isinstance(C, LinearOperator):
            entries = csr_array(C).tocoo()
            size = np.abs(entries.data) * self.piece.whole.scales[entries.col]
            share = size / np.bincount(entries.row, size)[entries.row]
            found[entries.col[(share > 0.75) & readings.present[entries.row]]] = True
        return found[self.piece.states.numbers]

    def _near(self, readings: Readings, taper: Taper | None) -> Flags:
        """The states within reach of a reading that is present."""
        weight = np.ones(self.model.dim)
        if taper is not None:
            row_sums(taper, taper.weights.value, 1.0 * readings.present, True, weight)
        near = weight > 0
        return near & self._linked if readings.coords is None else near
