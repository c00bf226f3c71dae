"""The rim of a subdomain: the patches that need a halo. The rest are swept while it travels."""

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.core.arrays import Flags, Indices
from hpc_enkbf.kernels.blocks import PATCH
from hpc_enkbf.kernels.tables import Tables, Tiles
from hpc_enkbf.models.submodel.whole import Submodel
from hpc_enkbf.space.localization import Localization


def rim_last(rows: Indices, subdomain: Submodel, taper: Localization | None) -> Indices:
    """The same patches, with those of the rim at the end, unless they are most."""
    model, rim = subdomain.model, _reads_halo(subdomain.model.A, subdomain)[: subdomain.own]
    if taper and (waiting := _waiting_groups(subdomain).repeat(PATCH)[: model.obs_dim]).any():
        assert model.state_coords is not None and model.obs_coords is not None
        if 2 * waiting.sum() > len(waiting):
            return rows
        states, space = model.state_coords[: subdomain.own], subdomain.whole.positions()[0]
        for weights in taper.in_parts(model.obs_coords[waiting], states, space):
            rim[weights.indices] = True
    patches = rows.reshape(-1, PATCH)
    late = np.count_nonzero(rim[patches], axis=1) > 0
    return rows if 2 * late.sum() > len(late) else patches[np.argsort(late, kind="stable")].ravel()


def inside(tables: Tables | Tiles, subdomain: Submodel) -> int:
    """How many patches a sweep takes before it first needs a halo."""
    if subdomain.comm.size == 1 or isinstance(tables, Tiles):
        return 0
    feed, drifts = tables.sensors, _reads_halo(subdomain.model.A, subdomain)[tables.rows]
    position = np.append(_waiting_groups(subdomain)[feed.group], True).argmax()
    sensing = np.searchsorted(feed.due, position, side="right") - 1
    return int(min(sensing, np.append(drifts, True).argmax() // PATCH))


def _reads_halo(operator: object, subdomain: Submodel) -> Flags:
    """Of each row. An operator that is not sparse is not the sweep's to apply."""
    if not isinstance(operator, csr_array):
        return np.zeros(max(subdomain.model.dim, subdomain.model.obs_dim), bool)
    entries = np.flatnonzero(operator.indices >= subdomain.own)
    return np.diff(np.searchsorted(entries, operator.indptr)) > 0


def _waiting_groups(subdomain: Submodel) -> Flags:
    """Of each group of sensors: whether one of them is a copy, or reads one."""
    count, owned = subdomain.model.obs_dim, subdomain.sensors.owned
    waiting = np.ones(count, bool)
    waiting[owned] = _reads_halo(subdomain.model.H, subdomain)[:count][owned]
    return np.logical_or.reduceat(waiting, np.arange(0, count, PATCH))
