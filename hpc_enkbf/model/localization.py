"""Tapers: the sparse weights ρ that cut spurious long-range covariances."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Literal

import numpy as np
from scipy.sparse import csr_array, vstack

from hpc_enkbf.arrays import Floats, Ints
from hpc_enkbf.errors import InputError
from hpc_enkbf.model.neighbours import Search, search_among, wrap
from hpc_enkbf.model.operators import canonical
from hpc_enkbf.model.state_space import Model

TAPERS = ("gaspari-cohn", "blocks")
# Weights are built about this many at a time, which bounds the temporaries.
CHUNK_ENTRIES = 2**17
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
    """A taper and its size, in the unit of the model's coordinates.

    ``gaspari-cohn`` falls smoothly from 1 to 0 at the distance ``radius``. ``blocks`` is 1 for
    two points in the same tile of side ``radius``; tiles start at the lowest state coordinate.
    """

    taper: Literal["gaspari-cohn", "blocks"]
    radius: float

    def __post_init__(self) -> None:
        if self.taper not in TAPERS:
            raise InputError(
                f"localization.taper is {self.taper!r}; expected {' or '.join(map(repr, TAPERS))}. "
                "Choose one of them."
            )
        if not isinstance(self.radius, Real) or not 0 < self.radius < math.inf:
            raise InputError(
                f"localization.radius is {self.radius!r}; expected a positive, finite distance. "
                "To filter without a taper, leave localization out."
            )

    def check(self, model: Model) -> None:
        """Refuse a model that does not say where its states and sensors are."""
        _coordinates(model)

    def state_obs(self, model: Model) -> csr_array:
        """The (d, d_y) weights between states and sensors."""
        states, sensors = _coordinates(model)
        return self.between(states, sensors, model)

    def obs_obs(self, model: Model) -> csr_array:
        """The (d_y, d_y) weights between sensors."""
        _, sensors = _coordinates(model)
        return self.between(sensors, sensors, model)

    def splits_noise(self, model: Model) -> bool:
        """Whether sensors with correlated noise get unlike weights, so that order matters."""
        if model.R2_is_diagonal:
            return False
        _, sensors = _coordinates(model)
        places = self._search(sensors, sensors, model)[0]
        _, leader, block = np.unique(model.R2_blocks, return_index=True, return_inverse=True)
        return bool((places != places[leader[block]]).any())

    def entries(self, model: Model) -> tuple[int, int]:
        """Estimate the entries of `state_obs` and `obs_obs` from a sample of their rows."""
        states, sensors = _coordinates(model)

        def estimate(points: Floats) -> int:
            queries, search = self._search(points, sensors, model)
            return math.ceil(_sampled_counts(queries, search).mean() * len(points))

        return estimate(states), estimate(sensors)

    def between(self, a_coords: Floats, b_coords: Floats, model: Model) -> csr_array:
        """The positive weights between two sets of points in the model's space."""
        queries, search = self._search(a_coords, b_coords, model)
        rows = max(1, CHUNK_ENTRIES // max(1, _sampled_counts(queries, search).max()))
        parts = []
        for start in range(0, len(queries), rows):
            part = search.distances(queries[start : start + rows])
            if self.taper == "blocks":
                part.data[:] = 1
            else:
                part.data = gaspari_cohn(part.data / self.radius)
            parts.append(canonical(part))
        return canonical(vstack(parts, format="csr"))

    def _search(self, a: Floats, b: Floats, model: Model) -> tuple[Floats, Search]:
        """The queries for ``a``, and a search that finds their partners in ``b``."""
        states, _ = _coordinates(model)
        a, b = np.reshape(a, (len(a), -1)), np.reshape(b, (len(b), -1))
        period = np.zeros(states.shape[1]) if model.period is None else model.period
        if self.taper == "gaspari-cohn":
            # Stopping just short leaves out grid points that sit on the radius up to rounding.
            return a, search_among(b, self.radius * (1 - 1e-9), period)
        tiles = _tile_numbers(np.concatenate([a, b]), states.min(axis=0), self.radius, period)
        return tiles[: len(a)], search_among(tiles[len(a) :], 0.5, np.zeros(1))


def _tile_numbers(points: Floats, origin: Floats, side: float, period: Floats) -> Floats:
    """One whole number per tile, as an (n, 1) coordinate on a line."""
    # A point that rounding left just below the edge of a tile belongs to that tile.
    slack = 1e-7 * side + 8 * np.spacing(np.abs(points).max(axis=0))
    cells = np.floor(wrap(points - origin + slack, period) / side)
    numbers = np.zeros(len(points), dtype=np.int64)
    for column in cells.T:
        distinct, rank = np.unique(column, return_inverse=True)
        numbers = np.unique(numbers * len(distinct) + rank, return_inverse=True)[1]
    return numbers.astype(np.float64)[:, None]


def _sampled_counts(queries: Floats, search: Search) -> Ints:
    if len(queries) > SAMPLED_ROWS:
        queries = queries[np.random.default_rng(0).integers(len(queries), size=SAMPLED_ROWS)]
    return search.counts(queries)


def _coordinates(model: Model) -> tuple[Floats, Floats]:
    if model.state_coords is None or model.obs_coords is None:
        missing = [name for name in ("state_coords", "obs_coords") if getattr(model, name) is None]
        raise InputError(
            f"The model has no {' or '.join(missing)}; localization expects the position of every "
            "state and sensor. Add the coordinates to the model, or leave localization out."
        )
    return model.state_coords, model.obs_coords
