"""The rim of a piece: the patches that need a halo. Those inside can be swept while it travels."""

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.arrays import Flags, Indices
from hpc_enkbf.compiled.blocks import PATCH
from hpc_enkbf.compiled.tables import Tables, Tiles
from hpc_enkbf.model import Localization
from hpc_enkbf.model.pieces import Piece


def rim_last(rows: Indices, piece: Piece, taper: Localization | None) -> Indices:
    """The same patches, with those of the rim at the end, unless they are most."""
    model, rim = piece.model, _reads_halo(piece.model.A, piece)[: piece.own]
    if taper and (waiting := _waiting_groups(piece).repeat(PATCH)[: model.obs_dim]).any():
        assert model.state_coords is not None and model.obs_coords is not None
        if 2 * waiting.sum() > len(waiting):
            return rows
        states = model.state_coords[: piece.own]
        for weights in taper.in_parts(model.obs_coords[waiting], states, piece.whole):
            rim[weights.indices] = True
    patches = rows.reshape(-1, PATCH)
    late = np.count_nonzero(rim[patches], axis=1) > 0
    return rows if 2 * late.sum() > len(late) else patches[np.argsort(late, kind="stable")].ravel()


def inside(tables: Tables | Tiles, piece: Piece) -> int:
    """How many patches a sweep takes before it first needs a halo."""
    if piece.team.size == 1 or isinstance(tables, Tiles):
        return 0
    feed, drifts = tables.sensors, _reads_halo(piece.model.A, piece)[tables.rows]
    position = np.append(_waiting_groups(piece)[feed.group], True).argmax()
    sensing = np.searchsorted(feed.due, position, side="right") - 1
    return int(min(sensing, np.append(drifts, True).argmax() // PATCH))


def _reads_halo(operator: object, piece: Piece) -> Flags:
    """Of each row. An operator that is not sparse is not the sweep's to apply."""
    if not isinstance(operator, csr_array):
        return np.zeros(max(piece.model.dim, piece.model.obs_dim), bool)
    entries = np.flatnonzero(operator.indices >= piece.own)
    return np.diff(np.searchsorted(entries, operator.indptr)) > 0


def _waiting_groups(piece: Piece) -> Flags:
    """Of each group of sensors: whether one of them is a copy, or reads one."""
    count = piece.model.obs_dim
    waiting = np.ones(count, bool)
    waiting[piece.sensors.owned] = _reads_halo(piece.model.H, piece)[:count][piece.sensors.owned]
    return np.logical_or.reduceat(waiting, np.arange(0, count, PATCH))
