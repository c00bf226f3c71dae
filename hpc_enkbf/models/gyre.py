"""The wind-driven double gyre of Sakov and Oke (2008), at any resolution."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hpc_enkbf.core import Floats
from hpc_enkbf.kernels.gyre import gyre_tendency, helmholtz, solve_across
from hpc_enkbf.models.builtin import require_integer, require_number
from hpc_enkbf.models.model import Model
from hpc_enkbf.space import Space

FROUDE, ROSSBY = 1600.0, 1e-5
_WAVES = 16
"""The prior has this many sine waves along each axis."""
_CACHED = 2**14
"""Doubles of a field that are stepped at a time."""
_PLASTIC = 1.324717957244746
"""Multiples of its inverse powers cover a square evenly."""


def double_gyre(
    side: int = 128,
    wind: float = 1.0,
    friction: float | None = None,
    sensors: int = 300,
    obs_variance: float = 4.0,
) -> Model:
    """A quasi-geostrophic ocean in the unit square. The state is the stream function, row by row.

        dq/dt = -dψ/dx - 1e-5 J(ψ, q) - friction Δ³ψ - 2π wind sin(2π y),    q = Δψ - 1600 ψ

    It takes RK4 steps, which may be up to 160 / `side` long. The prior is two gyres with random
    eddies, which reach the model's climate after about 2,000 units of time.

    Args:
        side: The cells along each axis, by default 128. With the walls that is (side + 1)² states.
        wind: The strength of the forcing, by default 1.
        friction: By default 2e-11 at 128 cells, and 4 times as much at half as many.
        sensors, obs_variance: How many are scattered evenly, and R2; by default 300 and 4.
    """
    require_integer("side", side, 8)
    require_integer("sensors", sensors, 1)
    require_number("wind", wind)
    friction = 2e-11 * (128 / side) ** 2 if friction is None else friction
    require_number("friction", friction, least=0)
    line = np.linspace(0, 1, side + 1)
    x, y = (one.ravel() for one in np.meshgrid(line, line))
    space = Space(np.column_stack([x, y]))
    places = (0.5 + np.arange(sensors)[:, None] / _PLASTIC ** np.array([1, 2])) % 1
    return Model(
        step=_Gyre(side, wind, friction),
        C=space.interpolator(places),
        R1=0.0,
        R2=obs_variance,
        m0=2 * np.pi * wind * np.sin(2 * np.pi * y) * (1 - x) * np.tanh(20 * x),
        P0_sqrt=_eddies(line),
        space=space,
        obs_coords=places,
    )


def _eddies(line: Floats) -> LinearOperator:
    """A factor of the prior: sine waves that vanish at the walls, with a spread of about 5."""
    numbers = np.arange(1, _WAVES + 1)
    waves = np.sin(np.pi * np.outer(line, numbers)) * np.exp(-((numbers / 12) ** 2))
    waves *= (5 / np.mean(np.sum(waves**2, axis=1))) ** 0.5

    def both_ways(factor: Floats, x: Floats) -> Floats:
        square = x.reshape(factor.shape[1], factor.shape[1], -1)
        return (factor @ np.tensordot(factor, square, 1)).reshape(len(factor) ** 2, -1)

    forth, back = (lambda x: both_ways(waves, x)), (lambda x: both_ways(waves.T, x))
    return LinearOperator((len(line) ** 2, _WAVES**2), forth, back, forth, np.float64, back)


class _Gyre:
    """The step. Sine waves in x and elimination in y give ψ from q."""

    def __init__(self, side: int, wind: float, friction: float) -> None:
        k = np.arange(side + 1)
        self._side, self._friction = side, float(friction)
        self._wind = -2 * np.pi * wind * np.sin(2 * np.pi * k / side)
        self._sines = np.pad(np.sin(np.pi * np.outer(k[1:-1], k[1:-1]) / side), 1)
        self._inverse = self._sines * 2 / side**3
        diagonal = 2 * np.cos(np.pi * k / side) - 4 - FROUDE / side**2
        self._pivots = np.zeros((side + 1, side + 1))
        for j in range(1, side):
            self._pivots[j] = 1 / (diagonal - self._pivots[j - 1])

    def __call__(self, x: Floats, t: float, dt: float) -> Floats:
        points, count = self._side + 1, max(1, _CACHED // len(x))
        for first in range(0, x.shape[1], count):
            members = x[:, first : first + count].T
            psi = np.zeros((len(members), points, points))
            psi[:, 1:-1, 1:-1] = members.reshape(psi.shape)[:, 1:-1, 1:-1]
            members[:] = self._step(psi, dt).reshape(members.shape)
        return x

    def _step(self, psi: Floats, dt: float) -> Floats:
        start, slope, total, *work = np.zeros((5, *psi.shape))
        helmholtz(start, psi, FROUDE)
        q = start
        for weight, ahead in (1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0):
            helmholtz(work[0], psi, 0.0)
            helmholtz(work[1], work[0], 0.0)
            helmholtz(work[0], work[1], 0.0)
            gyre_tendency(slope, psi, q, work[0], self._wind, ROSSBY, self._friction)
            total += weight * slope
            q = start + (ahead * dt * slope if ahead else dt * total)
            psi = self._stream(q)
        return psi

    def _stream(self, q: Floats) -> Floats:
        waves = (q.reshape(-1, q.shape[2]) @ self._sines).reshape(q.shape)
        solve_across(waves, self._pivots)
        return (waves.reshape(-1, q.shape[2]) @ self._inverse).reshape(q.shape)
