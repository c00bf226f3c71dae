"""Tapers: the sparse weights ρ that cut spurious long-range covariances."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from scipy.sparse import csr_array, hstack, vstack

from hpc_enkbf.core import Floats, InputError, Ints
from hpc_enkbf.linalg import canonical
from hpc_enkbf.space.geometry import EARTH_RADIUS, in_space, placed
from hpc_enkbf.space.neighbours import Search, search_among, wrap
from hpc_enkbf.space.space import Space

if TYPE_CHECKING:
    from hpc_enkbf.models.model import Model

TAPERS = ("gaspari-cohn", "flat-top", "blocks")
# Weights are built about this many at a time, which bounds the temporaries.
CHUNK_ENTRIES = 2**18
SAMPLED_ROWS = 1024


def gaspari_cohn(fraction: Floats) -> Floats:
    """Gaspari and Cohn's (1999) taper, at distances given as fractions of its support."""
    z = 2 * fraction
    near = 1 + z * z * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    # Their outer polynomial, factored so that rounding cannot turn it negative.
    w = np.clip(z, 1, 2)
    far = np.square(np.square(2 - w)) * (w * (w + 2) - 1 / 2) / (12 * w)
    return np.where(z < 1, near, far)


@dataclass(frozen=True)
class Localization:
    """A taper and its size. A point with no position has the weight 1 with every other.

    Args:
        taper: "gaspari-cohn" falls smoothly from 1 to 0 at the radius. "flat-top" is 1 out to half
            of it, and then falls linearly. "blocks" is 1 for two points in the same tile of that
            side; tiles start at the lowest state coordinate.
        radius: In the unit of the coordinates, or in km on the sphere.
        height_radius: The size along the last coordinate, if that is a height. Infinity
            leaves the height untapered, as the default does where the space knows its vertical.
    """

    taper: Literal["gaspari-cohn", "flat-top", "blocks"]
    radius: float
    height_radius: float | None = None

    def __post_init__(self) -> None:
        if self.taper not in TAPERS:
            raise InputError(
                f"localization.taper is {self.taper!r}; expected {' or '.join(map(repr, TAPERS))}. "
                "Choose one of them."
            )
        for name in "radius", "height_radius":
            size = getattr(self, name)
            if (size is not None or name == "radius") and not (
                isinstance(size, Real)
                and float(size) > 0
                and (name != "radius" or size != math.inf)
            ):
                raise InputError(
                    f"localization.{name} is {size!r}; expected a positive, finite distance. "
                    "To filter without a taper, leave localization out."
                )

    def check(self, model: "Space | Model") -> None:
        """Refuse a space, or a `model`'s, of another kind than the taper is for."""
        space = model if isinstance(model, Space) else model.positions()[0]
        axes, sphere = space.coords.shape[1], space.metric == "sphere"
        if sphere and self.taper == "blocks":
            raise InputError('The "blocks" taper has no tiles on a sphere. Use "gaspari-cohn".')
        if self.height_radius is not None and axes < 2 + sphere:
            raise InputError(
                "localization.height_radius is set, but state_coords has no column for a height "
                "after the others. Add one, or remove the key."
            )

    def state_obs(self, model: "Model") -> csr_array:
        """The (d, d_y) weights between the states and the sensors of a `model`."""
        space, sensors = model.positions()
        return self.between(space.coords, sensors, space)

    def obs_obs(self, model: "Model") -> csr_array:
        """The (d_y, d_y) weights between the sensors of a `model`."""
        space, sensors = model.positions()
        return self.between(sensors, sensors, space)

    def splits_noise(self, model: "Model") -> bool:
        """Whether a `model`'s sensors with correlated noise get unlike weights."""
        if model.R2_is_diagonal:
            return False
        space, sensors = model.positions()
        places, known = np.zeros((len(sensors), 5 + sensors.shape[1])), placed(sensors)
        if known.any():
            found = self._search(sensors[known], sensors[known], space)[0]
            places[known, 0], places[known, 1 : 1 + found.shape[1]] = 1, found
        _, leader, block = np.unique(model.R2_blocks, return_index=True, return_inverse=True)
        return bool((places != places[leader[block]]).any())

    def entries(self, model: "Model") -> tuple[int, int]:
        """Estimate the entries of `state_obs` and `obs_obs` from a sample of their rows."""
        space, sensors = model.positions()
        cross, inner = (self.entries_between(a, sensors, space) for a in (space.coords, sensors))
        return cross, inner

    def entries_between(self, rows: Floats, columns: Floats, space: Space) -> int:
        """Likewise for any two sets of points."""
        a, b = rows[placed(rows)], columns[placed(columns)]
        near = _sampled_counts(*self._search(a, b, space)).mean() if a.size and b.size else 0
        return math.ceil((near - len(b)) * len(a)) + len(rows) * len(columns)

    def between(self, a_coords: Any, b_coords: Any, model: "Space | Model") -> csr_array:
        """The positive weights between two sets of points, in a space or in a model's."""
        space = model if isinstance(model, Space) else model.positions(sensors=False)[0]
        parts = list(self.in_parts(a_coords, b_coords, space))
        return canonical(vstack(parts, format="csr") if parts else csr_array((0, len(b_coords))))

    def in_parts(self, a_coords: Any, b_coords: Any, space: Space) -> Iterator[csr_array]:
        """The same, a multiple of 8 rows at a time."""
        a, b = (
            np.asarray(one, float)[:, None] if np.ndim(one) < 2 else one
            for one in (a_coords, b_coords)
        )
        rows, columns = placed(a), placed(b)
        known, everywhere = np.flatnonzero(columns), np.flatnonzero(~columns)
        before, most = np.append(0, np.cumsum(rows)), len(everywhere)
        if searched := bool(rows.any() and len(known)):
            queries, search = self._search(a[rows], b[known], space)
            most += _sampled_counts(queries, search).max()
        height = 8 * max(1, CHUNK_ENTRIES // 8 // max(1, most))
        for top in range(0, len(a), height):
            own = rows[top : top + height]
            near = csr_array((own.sum(), len(known)))
            if searched and own.any():
                near = search.distances(queries[before[top] : before[top + len(own)]])
                near.data = self._weights(near.data)
            if len(everywhere) or not own.all():
                wide = hstack(
                    [near, csr_array(np.ones((own.sum(), len(everywhere))))], format="csr"
                )
                near = vstack([wide, csr_array(np.ones((int(np.sum(~own)), len(b))))], format="csr")
                back = (np.argsort(np.argsort(~one, kind="stable")) for one in (own, columns))
                near = near[next(back)][:, next(back)]
            yield canonical(near)

    def _weights(self, distance: Floats) -> Floats:
        """For blocks, `distance` is between the tiles' numbers."""
        if self.taper == "flat-top":
            return np.clip(2 - 2 * distance / self.radius, 0, 1)
        return (
            1.0 * (distance == 0)
            if self.taper == "blocks"
            else gaspari_cohn(distance / self.radius)
        )

    def pairwise(self, a: Floats, b: Floats, space: Space) -> Floats:
        """The weight between each row of `a` and the same row of `b`."""
        weights, known = np.ones(len(a)), placed(a) & placed(b)
        if known.any():
            both, period = self.flat(np.concatenate([a[known], b[known]]), space)
            gaps = np.abs(np.subtract(*np.split(both, 2)))
            distance = np.linalg.norm(
                np.where(period, np.minimum(gaps, period - gaps), gaps), axis=1
            )
            weights[known] = self._weights(distance)
        return weights

    def _search(self, a: Floats, b: Floats, space: Space) -> tuple[Floats, Search]:
        """The queries for ``a``, and a search that finds their partners in ``b``."""
        both, period = self.flat(np.concatenate([a, b]), space)
        if self.taper == "blocks":
            both, period = _tile_numbers(both), np.zeros(1)
        return both[: len(a)], search_among(both[len(a) :], self.reach, period)

    @property
    def reach(self) -> float:
        """How far apart in the `flat` space two points with a weight can be."""
        # Stopping just short leaves out grid points that sit on the radius up to rounding.
        return 0.5 if self.taper == "blocks" else self.radius * (1 - 1e-9)

    def axes(self, space: Space) -> int:
        """How many coordinates of a `space` count: all but a vertical that is not tapered."""
        whole = space.vertical if self.height_radius is None else self.height_radius == math.inf
        return space.coords.shape[1] - whole

    def stretch(self, space: Space) -> Floats:
        """The factor on each of those in a `space` that makes the taper round."""
        stretch = np.ones(self.axes(space))
        if len(stretch) == space.coords.shape[1]:
            stretch[-1] = self.radius / (self.height_radius or self.radius)
        return stretch

    def flat(self, points: Floats, space: Space) -> tuple[Floats, Floats]:
        """Points and period in a space where the taper is round. Blocks shrink to points there."""
        axes = len(stretch := self.stretch(space))
        states, points = space.coords[:, :axes], points[:, :axes] * stretch
        period = stretch * (0 if space.period is None else space.period[:axes])
        if space.metric == "sphere":  # Chords, unlike arcs, keep the taper positive definite.
            points, angle = in_space(points), min(self.radius / EARTH_RADIUS, math.pi) / 2
            points[:, :3] *= angle / math.sin(angle)
            return points, np.zeros(points.shape[1])
        if self.taper != "blocks":
            return wrap(points, period), period
        # A point that rounding left just below the edge of a tile belongs to that tile.
        origin = np.nanmin(states, axis=0) * stretch
        slack = 1e-7 * self.radius + 8 * np.spacing(np.nanmax(np.abs(states), axis=0) * stretch)
        return np.floor(wrap(points - origin + slack, period) / self.radius), 0 * period


def _tile_numbers(cells: Floats) -> Floats:
    """One whole number per tile, as an (n, 1) coordinate on a line."""
    numbers = np.zeros(len(cells), dtype=np.int64)
    for column in cells.T:
        distinct, rank = np.unique(column, return_inverse=True)
        numbers = np.unique(numbers * len(distinct) + rank, return_inverse=True)[1]
    return numbers.astype(np.float64)[:, None]


def _sampled_counts(queries: Floats, search: Search) -> Ints:
    if len(queries) > SAMPLED_ROWS:
        queries = queries[np.random.default_rng(0).integers(len(queries), size=SAMPLED_ROWS)]
    return search.counts(queries)


def localization_of(keys: Any) -> Any:
    """What a job or a checkpoint means by a taper's keys, by a list of those, or by a word."""
    if isinstance(keys, list):
        return [localization_of(one) for one in keys]
    return Localization(**keys) if isinstance(keys, dict) else None if keys == "none" else keys
