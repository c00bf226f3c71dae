"""Draws from the prior."""

import numpy as np

from hpc_enkbf.arrays import Floats
from hpc_enkbf.compiled.draw import Draw
from hpc_enkbf.model.operators import diagonal_of
from hpc_enkbf.model.state_space import Model
from hpc_enkbf.noise import normals, round_up

_ROWS_PIECE, _COLUMNS_PIECE = 2**16, 2**21
"""Doubles drawn at a time."""


def draw_prior(model: Model, draw: Draw, out: Floats) -> None:
    """Fill the columns of `out` with the particles from `draw.particle` on."""
    if model.initial is not None:
        _deal(model.initial, draw, out)
    else:
        _draw_gaussian(model, draw, out)


def _deal(samples: Floats, draw: Draw, out: Floats) -> None:
    """Deal out the samples like a shuffled deck, and shuffle again whenever it runs out."""
    count = samples.shape[1]
    deck, card = np.divmod(draw.particle + np.arange(out.shape[1]), count)
    keys = normals(draw._replace(particle=int(deck[0])), count, int(deck[-1] - deck[0]) + 1)
    out[:] = samples[:, np.argsort(keys, axis=0, kind="stable")[card, deck - deck[0]]]


def _draw_gaussian(model: Model, draw: Draw, out: Floats) -> None:
    """Fill `out` with m0 + P0^1/2 z, a piece at a time: by rows if the factor is diagonal."""
    (dim, count), spread = out.shape, diagonal_of(model.P0_sqrt)
    if spread is not None:
        piece = round_up(max(1, _ROWS_PIECE // count))
        for top in range(0, dim, piece):
            rows = slice(top, min(top + piece, dim))
            white = normals(draw, np.arange(top, rows.stop), count)
            white *= spread[rows, None]
            np.add(white, model.m0[rows, None], out=out[rows])
        return
    rank = model.P0_sqrt.shape[1]
    piece = round_up(max(1, _COLUMNS_PIECE // max(rank, dim)))
    for start in range(0, count, piece):
        columns = out[:, start : start + piece]
        white = normals(draw._replace(particle=draw.particle + start), rank, columns.shape[1])
        np.add(model.P0_sqrt @ white, model.m0[:, None], out=columns)
