"""Sensors that cannot act where they should, and the likely cause."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import LinearOperator

from hpc_enkbf.core import Flags, Floats
from hpc_enkbf.linalg import Operator
from hpc_enkbf.models.model import Model
from hpc_enkbf.space import Localization, Space, placed

_SAMPLE = 2000
_ROWS = 2**14  # of C, that are judged at a time
_WIDE = 0.5
"""A sensor is wider than the taper if that covers less than this share of what it reads."""


def covered(taper: Localization, model: Model, C: Operator | None, coords: Floats) -> Floats:
    """For each sensor, the share of its row of C on states within the taper's reach.

    Without explicit rows, it is 1 if any state is within reach.
    """
    space = model.positions(sensors=False)[0]
    states = space.coords
    if C is None or isinstance(C, LinearOperator):
        near = taper.between(coords, states[placed(states)], model)
        return (np.diff(near.indptr) > 0).astype(np.float64)
    if len(coords) > _ROWS:
        runs = (slice(top, top + _ROWS) for top in range(0, len(coords), _ROWS))
        return np.concatenate([covered(taper, model, C[rows], coords[rows]) for rows in runs])
    entries = coo_array(C)
    size = np.abs(entries.data) * model.scales[entries.col]
    within = taper.pairwise(states[entries.col], coords[entries.row], space) > 0
    part, whole = (np.bincount(entries.row, w, len(coords)) for w in (size * within, size))
    return np.divide(part, whole, out=np.ones(len(coords)), where=whole > 0)


def reach_warnings(
    taper: Localization, model: Model, C: Operator | None, coords: Floats, what: str
) -> list[str]:
    """Warnings about the `what`, such as "sensors", at `coords` that read the states through C."""
    share, found = covered(taper, model, C, coords), []
    if len(missed := np.flatnonzero(share == 0)):
        some = missed[:_SAMPLE]
        rows = C if C is None or isinstance(C, LinearOperator) else C[some]
        space = model.positions(sensors=False)[0]
        cause = likely_cause(space, coords[some], lambda at: covered(taper, model, rows, at) > 0)
        cause = cause or (
            f"The likely cause is units: the radius, {taper.radius:g}, must be in "
            f"{'km' if model.metric == 'sphere' else 'those of the coordinates'}, and reach across "
            "a cell. Otherwise check the positions and the order of their axes."
        )
        found.append(
            f"{len(missed)} of the {len(coords)} {what}, such as number {missed[0]}, are further "
            f"than the radius from every state that they read, so their data cannot act. {cause}"
        )
    if len(wide := np.flatnonzero((share > 0) & (share < _WIDE))):
        found.append(
            f"{len(wide)} of the {len(coords)} {what}, such as number {wide[0]}, read mostly "
            "states beyond the radius, which they cannot correct. Raise the radius or, for a "
            "sensor of an area, set its row of obs_coords to NaN so that it is not tapered."
        )
    return found


def likely_cause(space: Space, coords: Floats, works: Callable[[Floats], Flags]) -> str:
    """The slip whose correction makes most of these positions work, as a sentence, if any does."""
    for cause, corrected in _slips(space, coords):
        if works(corrected).mean() > 0.5:
            return f"The likely cause is {cause}."
    return ""


def _slips(space: Space, coords: Floats) -> Iterator[tuple[str, Floats]]:
    axes = coords.shape[1]
    for axis in range(min(axes, 2) if space.metric != "sphere" else 0):
        for turn in 360, -360:
            yield (
                "the longitude convention: 0 to 360 on one side, and -180 to 180 on the other. Use "
                'one, or set metric = "sphere"',
                coords + turn * np.eye(axes)[axis],
            )
    if axes > 1:
        swapped = coords[:, [1, 0, *range(2, axes)]]
        yield ("swapped axes: they fit with their first two exchanged", swapped)
    for factor in 1e3, 1e-3, 180 / np.pi, np.pi / 180, 100, 0.01:
        yield f"units: they fit when multiplied by {factor:.6g}", coords * factor
