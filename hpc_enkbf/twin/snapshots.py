"""A twin experiment that is read at instants: by the model's sensors, or from random places."""

import math
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.core import Floats, InputError
from hpc_enkbf.kernels.draw import SENSOR
from hpc_enkbf.models import Model, Submodel
from hpc_enkbf.models.hierarchy import require_one_model
from hpc_enkbf.noise import Purpose, address, normals
from hpc_enkbf.observations import Instants, Snapshot, interpolation_in
from hpc_enkbf.space import placed
from hpc_enkbf.twin.continuous import Twin, in_truth


class SnapshotTwin(Instants, Twin):
    """A simulated truth and snapshots of it, which runs take as their observations.

    Args:
        model, seed: The `Model` to simulate from time 0, and the seed of its noise.
        every: The time to the first snapshot, and between them. Steps are shortened to divide it.
        unit, level, integrator, horizon: As in `Twin`, with the same defaults, except that a drift
            function takes RK4 steps unless it is stiff.
        readings, variance: How many points each snapshot reads, at new places between neighbouring
            states, and their errors' variance. By default it reads the model's sensors.
    """

    def __init__(
        self,
        model: Model,
        seed: int,
        every: float,
        unit: float = 1.0,
        level: int | None = None,
        integrator: str = "auto",
        horizon: float | None = None,
        readings: int | None = None,
        variance: float | None = None,
    ) -> None:
        require_one_model(model, "A twin")
        if not 0 < every < math.inf:
            raise InputError(f"twin.every is {every}; expected a positive, finite time.")
        if (readings is None) != (variance is None) or not (readings or model.obs_dim):
            raise InputError(
                "twin.readings and twin.variance go together, and a model without sensors needs "
                "them. Give both, or neither."
            )
        self.every, self.readings, self.variance = every, readings, variance
        Twin.__init__(self, model, seed, unit, level, integrator, horizon)
        if (integrator, self.integrator) == ("auto", "euler") and model.drift is not None:
            self.set_steps(self.level, "rk4")
        self.dim = 0 if readings else model.obs_dim
        if readings:
            self._interpolation = interpolation_in(model.space)

    @property
    def divisible(self) -> bool:  # type: ignore[override]
        return isinstance(self.model.A, csr_array) and not self._dynamics.takes_noise

    def on(self, subdomain: Submodel) -> Self:
        """Each snapshot is still taken of the whole truth."""
        if not self.divisible:
            return self
        part = super().on(subdomain)
        part.dim = self.dim
        return part

    def set_steps(self, level: int, integrator: str) -> None:
        super().set_steps(level, integrator)
        self.dt = self.every / math.ceil(self.every / self.dt * (1 - 1e-9))

    def offset(self, k: int) -> float:
        return (k + 1) * self.every

    def snapshot(self, k: int) -> Snapshot:
        """The readings at time (`k` + 1) · every, as `values`, with any `coords` and `variance`."""
        model, t = self.model, self.offset(k)
        truth = self.subdomain.collect(self.truth(t))[:, None]
        draw = address(self.seed, Purpose.TWIN, replica=1)._replace(step=k)
        noise = normals(draw._replace(tag=draw.tag + SENSOR), self.readings or self.dim, 4)
        if self.variance is None:
            with in_truth():
                exact = Submodel(model).predict(truth, t)
            return Snapshot((exact + model.R2_sqrt @ noise[:, :1])[:, 0])
        coords, fields = self._places(noise[:, 1:])
        values = self._interpolation(coords, fields) @ truth[:, 0]
        variance = np.full(len(values), self.variance)
        return Snapshot(values + np.sqrt(variance) * noise[:, 0], variance, coords, None, fields)

    def _increments(self, path: Floats, first: int) -> Floats:
        return np.empty((len(path) - 1, 0))

    def _places(self, draws: Floats) -> tuple[Floats, np.ndarray | None]:
        """Points between a random state and the next, or at the first if those are far apart."""
        from scipy.special import ndtr

        coords, fields = self.model.state_coords, self.model.state_fields
        assert coords is not None
        states, (which, share) = np.flatnonzero(placed(coords)), ndtr(draws[:, :2].T)
        weights = np.ones(len(states))
        if self.model.metric == "sphere":  # evenly over its area
            weights = np.cos(np.radians(coords[states, 1]))
        at = np.searchsorted(np.cumsum(weights)[:-1], which * weights.sum())
        here, offsets = states[at], np.diff(coords[states], axis=0, append=coords[states[-1:]])
        lengths = np.linalg.norm(offsets, axis=1)
        step = offsets[at] * (share * (lengths[at] <= 1.5 * np.median(lengths)))[:, None]
        return coords[here] + step, None if fields is None else fields[here]
