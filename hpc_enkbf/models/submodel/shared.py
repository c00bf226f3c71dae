"""The model on one subdomain, where other ranks hold the rest."""

import copy
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.core import Floats, Ints, StepFailure
from hpc_enkbf.kernels.draw import GROUP, Draw
from hpc_enkbf.models.integrators import Integrator, integrator_for
from hpc_enkbf.models.model import Model
from hpc_enkbf.models.submodel.whole import Submodel
from hpc_enkbf.noise import Components
from hpc_enkbf.parallel import Comm, Halo, Transpose, shard
from hpc_enkbf.space import Collective, IndexSet, Localization, SharedSubdomain, compacted


class SharedSubmodel(SharedSubdomain, Submodel):
    """It holds the sensors within the taper's reach, and the states that they and A read.

    Functions and solves need whole particles, and get them through a transpose.
    """

    def __init__(self, whole: Model, taper: Localization, comm: Comm, margin: float) -> None:
        """Collective."""
        Submodel.__init__(self, whole)
        SharedSubdomain.__init__(self, whole.positions()[0], taper, comm, margin)
        own = self.states.numbers
        C = csr_array(whole.C) if isinstance(whole.C, np.ndarray) else whole.C
        sensors = self._find_sensors(C)
        A = whole.A[own] if isinstance(whole.A, csr_array) else None
        C = C[sensors] if isinstance(C, csr_array) else None
        self._hold(np.concatenate([own[:0], *(one.indices for one in (A, C) if one is not None)]))
        self.model = self._cut_out(A, C)
        self.isolated = self._halo.idle and (not len(sensors) or self._sensor_halo.idle)

    def _find_sensors(self, C: Any) -> Ints:
        whole, comm = self.whole, self.comm
        if whole.obs_coords is None:
            return np.empty(0, np.int64)
        explicit = isinstance(C, csr_array)
        one_each = explicit and (np.diff(C.indptr) == 1).all()
        near, owners = self.near(whole.obs_coords, self.owners[C.indices] if one_each else None)
        if explicit and not one_each:  # Inflation follows all that read a state.
            near |= abs(C) @ (self.owners == comm.rank) > 0
        if whole.R2_is_diagonal and self._taper.taper != "blocks":
            # Noise is drawn for whole groups anyway.
            groups = np.logical_or.reduceat(near, np.arange(0, len(near), GROUP))
            near = groups.repeat(GROUP)[: len(near)]
        sensors = np.flatnonzero(np.isin(whole.R2_blocks, whole.R2_blocks[near], kind="table"))
        owned, self._sensor_owners = owners[sensors] == comm.rank, owners
        self._sensor_halo = Halo(comm, sensors, sensors[~owned], owners[sensors[~owned]])
        self.sensors = IndexSet(sensors, owned)
        self._copied = np.flatnonzero(~owned)[self._sensor_halo.order]
        return sensors

    def _cut_out(self, A: csr_array | None, C: csr_array | None) -> Model:
        whole, states, sensors = self.whole, self.states.numbers, self.sensors.listed(0)
        F, dim = whole.R1_sqrt, len(states)
        if isinstance(F, csr_array):
            F = F[states[: self.own]]
            self.sources = np.unique(F.indices).astype(np.int64)
            square = whole.R1_sqrt.shape[1] == whole.dim
            if np.isin(self.sources, states[: self.own]).all() and square:
                self.sources = states[: self.own]  # Tiles are square.
            F, self._noise = compacted(F, self.sources, dim), Components(self.sources)
        lifted = Collective((len(sensors), dim), lambda x: self.read(whole.C.__matmul__, x))
        A = None if A is None else compacted(A, states, dim)
        rows = lifted if C is None else compacted(C, states)
        return whole.part(states, sensors, A=A, C=rows, R1_sqrt=F)

    @cached_property
    def _sensor_transpose(self) -> Transpose:
        return Transpose(self.comm, self._sensor_owners)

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

    def fill_sensors(self, *arrays: Floats) -> None:
        self._sensor_halo.fill(self._copied, *arrays)

    def move(self, function: Callable[[Floats], Floats], x: Floats) -> Floats:
        """The owned rows of a function from whole states to whole states."""
        return self._deliver(self._on_whole(function, x, self.whole.dim), x.shape[1])

    def read(self, function: Callable[[Floats], Floats], x: Floats) -> Floats:
        out = np.zeros((self.model.obs_dim, x.shape[1]))
        whole = self._on_whole(function, x, self.whole.obs_dim)
        out[self.sensors.owned] = self._sensor_transpose.scatter(whole, x.shape[1])
        self.fill_sensors(out)
        return out

    def noise(self, F: Any, draw: Draw, count: int, scale: float) -> Floats:
        if isinstance(F, csr_array):
            return F @ self._noise.normals(draw, count, scale)
        own, whole = shard(count, self.comm.size, self.comm.rank), np.empty((self.whole.dim, 0))
        if own:
            mine = draw._replace(particle=draw.particle + own.start)
            whole = super().noise(F, mine, len(own), scale)
        return self._deliver(whole, count)

    def _deliver(self, whole: Floats, count: int) -> Floats:
        own = self._transpose.scatter(whole, count)
        return np.pad(own, ((0, self.model.dim - self.own), (0, 0)))

    def _on_whole(self, function: Callable[[Floats], Floats], x: Floats, height: int) -> Floats:
        """If it fails on any rank, all raise the first `StepFailure`."""
        whole, cause = self.whole_particles(x), ""
        try:
            whole = function(whole) if whole.shape[1] else np.empty((height, 0))
        except StepFailure as failure:
            cause = str(failure)
        if self.comm.max(bool(cause)):
            raise StepFailure(next(filter(None, self.comm.allgather(cause))))
        return whole


class _Lifted(Integrator):
    """Another integrator, run on whole particles."""

    def __init__(self, inner: Integrator, subdomain: SharedSubmodel) -> None:
        super().__init__(subdomain.model)
        self._inner, self._subdomain, self.takes_noise = inner, subdomain, inner.takes_noise

    def advance(self, x: Floats, t: float, dt: float) -> Floats:
        return self._subdomain.move(partial(self._inner.advance, t=t, dt=dt), x)

    def slope(self, x: Floats, t: float) -> Floats:
        return self._subdomain.move(partial(self._inner.slope, t=t), x)

    def amplification(self, z: Any) -> Any:  # type: ignore[override]
        return self._inner.amplification(z)
