"""Draws from the prior."""

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.kernels.draw import Draw
from hpc_enkbf.linalg import diagonal_of
from hpc_enkbf.models.model import Model
from hpc_enkbf.noise import normals, round_up
from hpc_enkbf.space import IndexSet

_ROWS_PIECE, _COLUMNS_PIECE = 2**16, 2**21
"""Doubles drawn at a time."""
_ALL = IndexSet()


def draw_prior(model: Model, draw: Draw, out: Floats, states: IndexSet = _ALL) -> None:
    """Fill the columns of `out` with these `states` of the particles from `draw.particle` on."""
    if model.initial is not None:
        _deal(model.initial[states.numbers], draw, out)
    else:
        _draw_gaussian(model, draw, out, states)


def _deal(samples: Floats, draw: Draw, out: Floats) -> None:
    """Deal out the samples like a shuffled deck, and shuffle again whenever it runs out."""
    count = samples.shape[1]
    deck, card = np.divmod(draw.particle + np.arange(out.shape[1]), count)
    keys = normals(draw._replace(particle=int(deck[0])), count, int(deck[-1] - deck[0]) + 1)
    out[:] = samples[:, np.argsort(keys, axis=0, kind="stable")[card, deck - deck[0]]]


def _draw_gaussian(model: Model, draw: Draw, out: Floats, states: IndexSet) -> None:
    """Fill `out` with m0 + P0^1/2 z, a piece at a time: by rows if the factor is diagonal."""
    (dim, count), spread = out.shape, diagonal_of(model.P0_sqrt)
    if spread is not None:
        piece, numbers = round_up(max(1, _ROWS_PIECE // count)), states.listed(dim)
        for top in range(0, dim, piece):
            rows = numbers[top : top + piece]
            white = normals(draw, rows, count)
            white *= spread[rows, None]
            np.add(white, model.m0[rows, None], out=out[top : top + piece])
        return
    rank, rows = model.P0_sqrt.shape[1], states.numbers
    piece = round_up(max(1, _COLUMNS_PIECE // max(rank, model.dim)))
    for start in range(0, count, piece):
        columns = out[:, start : start + piece]
        white = normals(draw._replace(particle=draw.particle + start), rank, columns.shape[1])
        np.add((model.P0_sqrt @ white)[rows], model.m0[rows, None], out=columns)
