"""Small twin experiments: some set up well, and some with a fault put in on purpose."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

import hpc_enkbf as enkbf


class Case(NamedTuple):
    """A filter's `model`, the `truth`, and the options of the twin and of the run."""

    model: Any
    truth: enkbf.Model
    twin: dict[str, Any]
    options: dict[str, Any]

    def data(self, seed: int) -> enkbf.Twin:
        kind = enkbf.SnapshotTwin if "every" in self.twin else enkbf.Twin
        return kind(self.truth, seed, **self.twin)

    def using(self, model: Any = None, **options: Any) -> "Case":
        """The same data, with another model or other options."""
        return self._replace(model=model or self.model, options=self.options | options)

    def within(self, tolerance: float, on: str = "final", **options: Any) -> "Case":
        plan = {"first": None, "particles": None, "tolerance": tolerance, "tolerance_on": on}
        return self.using(**plan, **options)


def settings(radius: float = 0.0, **more: Any) -> enkbf.FilterSettings:
    taper = enkbf.Localization("gaspari-cohn", radius) if radius else None
    return enkbf.FilterSettings(localization=taper, **more)


def continuous(model: enkbf.Model, horizon: float, level: int, size: Any, **keys: Any) -> Case:
    options = {"horizon": horizon, "output_every": horizon / 64, "first": level, "particles": size}
    return Case(
        model,
        model,
        {"level": level + 2 * (model.drift is None), "integrator": keys.get("integrator", "auto")},
        options | {"settings": settings(**keys)},
    )


def snapshots(
    model: enkbf.Model, every: float, count: int, level: int, size: int, **keys: Any
) -> Case:
    """With 2^`level` steps between snapshots. `readings` and `variance` make them points."""
    points = {name: keys.pop(name) for name in ("readings", "variance") if name in keys}
    twin = {"every": every, "unit": every, "level": level + (model.drift is None), **points}
    options = {"horizon": count * every, "output_every": every * (1 + count // 100)}
    options |= {"unit": every, "first": level, "particles": size}
    return Case(model, model, twin, options | {"settings": settings(**keys)})


def lorenz84(obs_variance: float = 0.1) -> enkbf.Model:
    def drift(state: np.ndarray) -> np.ndarray:
        x, y, z = state
        return np.array(
            [-y * y - z * z - x / 4 + 2, x * y - 4 * x * z - y + 1.23, 4 * x * y + x * z - z]
        )

    prior = {"m0": [1.65, 0.49, 1.21], "P0": 0.01}
    return enkbf.Model(drift=drift, C=np.eye(3), R1=0.0, R2=obs_variance, **prior)


def spring(**changes: Any) -> enkbf.Model:
    """A damped oscillator whose position is read."""
    usual = {"C": [[1.0, 0.0]], "R1": 0.5, "R2": 0.1, "m0": 0.0, "P0": 1.0}
    return enkbf.Model(A=[[0.0, 1.0], [-2.0, -0.3]], **usual | changes)


def constants(P0: float) -> enkbf.Model:
    return enkbf.Model(A=0.0, C=1.0, R1=0.0, R2=1.0, m0=np.zeros(8), P0=P0)


ring = partial(enkbf.advection_diffusion, 40)
lorenz = partial(enkbf.lorenz96, signal_variance=0.0, obs_variance=1.0)
AUTO: dict[str, Any] = {"inflation": "auto", "integrator": "rk4"}
SCALAR = enkbf.Model(A=-0.5, C=1.0, R1=1.0, R2=0.5, m0=[0.0], P0=1.0)

RING = continuous(ring(), 16, 4, 32, radius=5.0)
SPRING = continuous(spring(), 64, 5, 32)
STILL = continuous(constants(1.0), 16, 4, 64)
FLOW = continuous(enkbf.lorenz96(), 4, 7, 20, radius=10.0, integrator="rk4", inflation=0.3)
RING_READ = snapshots(ring(), 0.5, 40, 3, 32, radius=5.0)
SPRING_READ = snapshots(spring(), 0.5, 80, 4, 24)
RING_POINTS = snapshots(ring(), 0.5, 40, 3, 32, radius=5.0, readings=15, variance=0.25)
L63 = snapshots(enkbf.lorenz63(), 0.25, 120, 3, 10, **AUTO)
L84 = snapshots(lorenz84(), 0.5, 150, 3, 10, **AUTO)
L96 = snapshots(lorenz(), 0.05, 150, 0, 20, radius=12.0, **AUTO)
L96_POINTS = snapshots(lorenz(), 0.05, 100, 0, 20, radius=10.0, readings=30, variance=0.5, **AUTO)
WAVES = snapshots(enkbf.lorenz2005(60), 0.05, 60, 1, 10, radius=0.3, **AUTO)


def waves(**changes: Any) -> Case:
    both = enkbf.Hierarchy([enkbf.lorenz2005(n, **changes) for n in (30, 60)], steps=[0.025] * 2)
    return WAVES.using(both, first=None, particles=[24, 10])


SOUND = {
    "Linear, continuous: taper": RING,
    "Linear, continuous: levels": RING.using(first=3, particles=[64, 16, 16]),
    "Linear, continuous: inflation": RING.using(settings=settings(5.0, inflation=0.1)),
    "Linear, continuous: vanilla": continuous(enkbf.ou_blocks(10), 16, 4, 64, variant="vanilla"),
    "Linear, continuous: spring": SPRING,
    "Linear, continuous: constants": STILL,
    "Linear, continuous: wide prior": continuous(spring(), 32, 5, 64).using(spring(P0=1e6)),
    "Linear, snapshots: taper": RING_READ,
    "Linear, snapshots: spring": SPRING_READ,
    "Linear, snapshots: levels, gate": SPRING_READ.using(
        first=3, particles=[48, 16], settings=settings(gate=4.0)
    ),
    "Linear, snapshots: precise": snapshots(
        enkbf.advection_diffusion(6, obs_variance=0.01), 0.5, 60, 3, 16
    ),
    "Linear, snapshots: short": snapshots(SCALAR, 1.0, 12, 3, 10, variant="vanilla"),
    "Linear, points: taper": RING_POINTS,
    "Chaotic, continuous: Lorenz-96": FLOW,
    "Chaotic, snapshots: Lorenz-63": L63,
    "Chaotic, snapshots: Lorenz-84": L84,
    "Chaotic, snapshots: Lorenz-84, 40": L84.using(particles=40, horizon=40),
    "Chaotic, snapshots: Lorenz-96": L96,
    "Chaotic, snapshots: half read": snapshots(
        lorenz(observe_every=2), 0.05, 150, 0, 20, radius=10.0, analysis="letkf", **AUTO
    ),
    "Chaotic, snapshots: no taper": L96.using(particles=40, settings=settings(**AUTO)),
    "Chaotic, points: Lorenz-96": L96_POINTS,
    "With a tolerance: ring": continuous(enkbf.advection_diffusion(10), 2, 6, 0).within(0.03),
    "With a tolerance: spring": continuous(spring(), 2, 6, 0).within(0.02, "outputs"),
    "With a tolerance: snapshots": snapshots(SCALAR, 0.5, 3, 5, 0).within(0.03),
    "Hierarchy: waves": waves(),
    "Hierarchy: Lorenz-96": L96.using(
        enkbf.Hierarchy([lorenz(), lorenz()], steps=[0.05] * 2),
        first=None,
        particles=[12, 8],
        horizon=4,
    ),
}

FAULTY = {
    "R2 too small: ring": RING.using(ring(obs_variance=0.025)),
    "R2 too small: snapshots": RING_READ.using(ring(obs_variance=0.025)),
    "R2 too small: spring": SPRING_READ.using(spring(R2=0.005)),
    "R2 too small: Lorenz-84": L84.using(lorenz84(0.02)),
    "R2 too small: hierarchy": waves(obs_variance=0.5),
    "R1 too small: ring": RING.using(ring(signal_variance=0.2)),
    "R1 too small: spring": SPRING.using(spring(R1=0.05)),
    "R1 too small: points": RING_POINTS.using(ring(signal_variance=0.25)),
    "P0 too small: constants": STILL.using(constants(0.05)),
    "Too few particles: Lorenz-96": L96.using(particles=5, settings=settings(12.0)),
    "Too few particles: Lorenz-63": L63.using(particles=3, settings=settings(integrator="rk4")),
    "No taper: ring": RING_READ.using(particles=12, settings=settings()),
    "No taper: Lorenz-96": FLOW.using(particles=10, settings=settings(integrator="rk4")),
    "Wrong forcing: continuous": FLOW.using(enkbf.lorenz96(forcing=6.0)),
    "Wrong forcing: snapshots": L96.using(lorenz(forcing=7.0), settings=settings(12.0)),
    "Wrong units: factor": SPRING_READ._replace(truth=spring(C=[[3.28, 0.0]], R2=1.08)),
    "Wrong units: time": RING_READ.using(ring(damping=5.0, diffusion=1.0, signal_variance=1.0)),
}
