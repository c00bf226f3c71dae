"""A piece of a model whose other pieces are on other ranks."""

import copy
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from hpc_enkbf.arrays import Flags, Floats, Ints
from hpc_enkbf.compiled.draw import GROUP, Draw
from hpc_enkbf.errors import StepFailure
from hpc_enkbf.model.integrators import Integrator, integrator_for
from hpc_enkbf.model.localization import Localization
from hpc_enkbf.model.pieces.bisection import Bisection, near_box
from hpc_enkbf.model.pieces.whole import Piece, Share
from hpc_enkbf.model.state_space import Model
from hpc_enkbf.noise import Components
from hpc_enkbf.parallel import Comm, shard
from hpc_enkbf.parallel.comm import Arrival
from hpc_enkbf.parallel.halo import Halo
from hpc_enkbf.parallel.transpose import Transpose


class Collective(LinearOperator):
    """An operator that all ranks of a team apply together."""

    def __init__(self, shape: tuple[int, int], product: Callable[[Floats], Floats]) -> None:
        super().__init__(np.float64, shape)
        self._product = product

    def _matmat(self, x: Floats) -> Floats:
        return self._product(x)

    def __matmul__(self, x: Any) -> Any:
        """A batch goes straight to the product, as it does in every step."""
        batch = isinstance(x, np.ndarray) and x.ndim == 2
        return self._product(x) if batch else super().__matmul__(x)


def compacted(matrix: csr_array, columns: Ints, height: int | None = None) -> csr_array:
    """`matrix` on these columns, which include all in use, and with empty rows up to `height`."""
    height, order = height or matrix.shape[0], np.argsort(columns, kind="stable")
    indices = order[np.searchsorted(columns, matrix.indices, sorter=order)].astype(np.int32)
    starts = np.pad(matrix.indptr, (0, height - matrix.shape[0]), "edge")
    return csr_array((matrix.data, indices, starts), (height, len(columns)))


class SharedPiece(Piece):
    """It holds the sensors within the taper's reach, and the states that they and A read.

    Functions and solves need whole particles, and get them through a transpose.
    """

    def __init__(self, whole: Model, taper: Localization, team: Comm) -> None:
        """Collective."""
        super().__init__(whole)
        assert whole.state_coords is not None
        self.team, self._taper = team, taper
        points = taper.flat(whole.state_coords, whole)[0]
        self._cuts = Bisection(points, team.size, 0.5 if taper.taper == "blocks" else 0.003)
        self.owners = self._cuts.owners
        """The rank of each state of the whole."""
        own = np.flatnonzero(self.owners == team.rank)
        self.own, self._box = len(own), np.array([points[own].min(axis=0), points[own].max(axis=0)])
        del points

        C = csr_array(whole.C) if isinstance(whole.C, np.ndarray) else whole.C
        sensors = self._find_sensors(C)
        A = whole.A[own] if isinstance(whole.A, csr_array) else None
        C = C[sensors] if isinstance(C, csr_array) else None
        used = np.concatenate([own[:0], *(part.indices for part in (A, C) if part is not None)])
        halo = np.unique(used[self.owners[used] != team.rank])
        self._halo = Halo(team, own, halo, self.owners[halo])
        self.states = Share(np.append(own, halo[self._halo.order]), slice(len(own)))
        self.model = self._cut_out(A, C)
        self.isolated = self._halo.idle and (not len(sensors) or self._sensor_halo.idle)

    def near(self, coords: Floats, owners: Ints | None = None) -> tuple[Flags, Ints]:
        """Which of these readings act on this piece or on one that it owns, and their owners.

        Not collective.
        """
        points, period = self._taper.flat(coords, self.whole)
        owners = self._cuts.locate(points) if owners is None else owners
        owned = owners == self.team.rank
        found = owned | near_box(
            points, np.vstack([self._box, points[owned]]), self._taper.reach, period
        )
        found[:1] |= not found.any()  # No array is then empty.
        return found, owners

    def readers(self, coords: Floats, C: Any) -> tuple[Share, LinearOperator]:
        """This piece's share of some readings, and their rows of the sparse C."""
        near, owners = self.near(coords)
        numbers, own = np.flatnonzero(near), self.states.numbers[: self.own]
        C = C[numbers]
        far = np.unique(C.indices[self.owners[C.indices] != self.team.rank]).astype(np.int64)
        halo = Halo(self.team, own, far, self.owners[far])
        C = compacted(C, np.append(own, far[halo.order]))
        here, there = C[:, : self.own], C[:, self.own :]
        product = Collective(
            (len(numbers), self.model.dim),
            lambda x: here @ x[: self.own] + there @ halo.fetch(x),
        )
        return Share(numbers, owners[numbers] == self.team.rank), product

    def _find_sensors(self, C: Any) -> Ints:
        whole, team = self.whole, self.team
        if whole.obs_coords is None:
            return np.empty(0, np.int64)
        explicit = isinstance(C, csr_array)
        one_each = explicit and (np.diff(C.indptr) == 1).all()
        near, owners = self.near(whole.obs_coords, self.owners[C.indices] if one_each else None)
        if explicit and not one_each:  # Inflation follows all that read a state.
            near |= abs(C) @ (self.owners == team.rank) > 0
        if (
            whole.R2_is_diagonal and self._taper.taper != "blocks"
        ):  # Noise is drawn for whole groups anyway.
            near = np.logical_or.reduceat(near, np.arange(0, len(near), GROUP)).repeat(GROUP)[
                : len(near)
            ]
        sensors = np.flatnonzero(np.isin(whole.R2_blocks, whole.R2_blocks[near], kind="table"))
        owned, self._sensor_owners = owners[sensors] == team.rank, owners
        self._sensor_halo = Halo(team, sensors, sensors[~owned], owners[sensors[~owned]])
        self.sensors = Share(sensors, owned)
        self._copied = np.flatnonzero(~owned)[self._sensor_halo.order]
        return sensors

    def _cut_out(self, A: csr_array | None, C: csr_array | None) -> Model:
        whole, states, sensors = self.whole, self.states.numbers, self.sensors.listed(0)
        F, dim = whole.R1_sqrt, len(states)
        if isinstance(F, csr_array):
            F = F[states[: self.own]]
            self.sources = np.unique(F.indices).astype(np.int64)
            if (
                np.isin(self.sources, states[: self.own]).all()
                and whole.R1_sqrt.shape[1] == whole.dim
            ):
                self.sources = states[: self.own]  # Tiles are square.
            F, self._noise = compacted(F, self.sources, dim), Components(self.sources)
        lifted = Collective((len(sensors), dim), lambda x: self.read(whole.C.__matmul__, x))
        return whole.part(
            states,
            sensors,
            A=None if A is None else compacted(A, states, dim),
            C=lifted if C is None else compacted(C, states),
            R1_sqrt=F,
        )

    @cached_property
    def _transpose(self) -> Transpose:
        return Transpose(self.team, self.owners)

    @cached_property
    def _sensor_transpose(self) -> Transpose:
        return Transpose(self.team, self._sensor_owners)

    def integrator(self, name: str) -> Integrator:
        inner, A = integrator_for(self.whole, name), self.model.A
        if A is None or inner.takes_noise:
            return _Lifted(inner, self)

        def product(x: Floats) -> Floats:
            self.fill(x := np.array(x))
            return A @ x

        model = copy.copy(self.model)
        model.A = Collective(A.shape, product)
        return type(inner)(model)

    def send(self, *arrays: Floats) -> Arrival | None:
        return self._halo.send(slice(self.own, None), *arrays)

    def send_sensors(self, *arrays: Floats) -> Arrival | None:
        return self._sensor_halo.send(self._copied, *arrays)

    def move(self, function: Callable[[Floats], Floats], x: Floats) -> Floats:
        """The owned rows of a function from whole states to whole states."""
        return self._deliver(self._on_whole(function, x, self.whole.dim), x.shape[1])

    def read(self, function: Callable[[Floats], Floats], x: Floats) -> Floats:
        out, whole = (
            np.zeros((self.model.obs_dim, x.shape[1])),
            self._on_whole(function, x, self.whole.obs_dim),
        )
        out[self.sensors.owned] = self._sensor_transpose.scatter(whole, x.shape[1])
        self.fill_sensors(out)
        return out

    def whole_particles(self, x: Floats) -> Floats:
        return self._transpose.gather(x[: self.own])

    def collect(self, values: Floats, everywhere: bool = True) -> Floats:
        whole = self.whole_particles(values[:, None]).ravel()
        return self.team.broadcast(whole) if everywhere else whole

    def noise(self, F: Any, draw: Draw, count: int, scale: float) -> Floats:
        if isinstance(F, csr_array):
            return F @ self._noise.normals(draw, count, scale)
        own, whole = shard(count, self.team.size, self.team.rank), np.empty((self.whole.dim, 0))
        if own:
            whole = super().noise(
                F, draw._replace(particle=draw.particle + own.start), len(own), scale
            )
        return self._deliver(whole, count)

    def _deliver(self, whole: Floats, count: int) -> Floats:
        return np.pad(
            self._transpose.scatter(whole, count), ((0, self.model.dim - self.own), (0, 0))
        )

    def _on_whole(self, function: Callable[[Floats], Floats], x: Floats, height: int) -> Floats:
        """If it fails on any rank, all raise the first `StepFailure`."""
        whole, cause = self.whole_particles(x), ""
        try:
            whole = function(whole) if whole.shape[1] else np.empty((height, 0))
        except StepFailure as failure:
            cause = str(failure)
        if self.team.max(bool(cause)):
            raise StepFailure(next(filter(None, self.team.allgather(cause))))
        return whole


class _Lifted(Integrator):
    """Another integrator, run on whole particles."""

    def __init__(self, inner: Integrator, piece: SharedPiece) -> None:
        super().__init__(piece.model)
        self._inner, self._piece, self.takes_noise = inner, piece, inner.takes_noise

    def advance(self, x: Floats, t: float, dt: float) -> Floats:
        return self._piece.move(partial(self._inner.advance, t=t, dt=dt), x)

    def slope(self, x: Floats, t: float) -> Floats:
        return self._piece.move(partial(self._inner.slope, t=t), x)

    def amplification(self, z: Any) -> Any:  # type: ignore[override]
        return self._inner.amplification(z)
