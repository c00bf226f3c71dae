"""Models that can be built at any size, for experiments and benchmarks."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array

from hpc_enkbf.core import Floats, InputError
from hpc_enkbf.linalg import block_rows
from hpc_enkbf.models.model import Model


def ou_blocks(dim: int, block: int = 10, seed: int = 0) -> Model:
    """Independent Ornstein-Uhlenbeck blocks with random coefficients, and X0 ~ N(6, I).

    With G1 to G4 random matrices whose entries have variance 1 / ``block``, each block has

        A = -I/2 - G1 G1ᵀ/4 + (G1 - G1ᵀ)/2        C  = 0.8 I + G2/4
        R1^½ = 0.8 I + G3/4                        R2 = 0.75 I + G4 G4ᵀ/4

    The symmetric part of A is at most -I/2, so every block is stable, even one that is cut short.

    Args:
        dim, block: The number of states, each with a sensor, and of those in a block (default 10).
        seed: Picks the matrices, by default 0. A given block is the same at every `dim`.
    """
    require_integer("dim", dim, 1)
    require_integer("block", block, 1)
    require_integer("seed", seed, 0)
    coords = np.arange(dim)
    A, C, R1_sqrt, R2 = _random_blocks(dim, block, seed)
    return Model(
        A=A, C=C, R1_sqrt=R1_sqrt, R2=R2, m0=6.0, P0=1.0, state_coords=coords, obs_coords=coords
    )


def _random_blocks(dim: int, block: int, seed: int) -> tuple[csr_array, ...]:
    count = -(-dim // block)
    bound = math.sqrt(3 / block)
    draws = np.random.default_rng(seed).uniform(-bound, bound, (count, 4, block, block))
    G1, G2, G3, G4 = draws.swapaxes(0, 1)
    identity = np.eye(block)
    members = np.arange(count * block).reshape(count, block)

    def matrix(stack: Floats) -> csr_array:
        whole = block_rows(members, stack, members.size)
        return whole if members.size == dim else whole[:dim, :dim]

    return (
        matrix(-identity / 2 - G1 @ G1.mT / 4 + (G1 - G1.mT) / 2),
        matrix(0.8 * identity + G2 / 4),
        matrix(0.8 * identity + G3 / 4),
        matrix(0.75 * identity + G4 @ G4.mT / 4),
    )


def advection_diffusion(
    shape: int | Sequence[int],
    damping: float = 0.5,
    diffusion: float = 0.5,
    advection: float = 0.4,
    signal_variance: float = 1.0,
    obs_variance: float = 0.25,
    initial_mean: float = 6.0,
    initial_variance: float = 1.0,
    observe_every: int = 1,
    hyperdiffusion: float = 0.0,
) -> Model:
    """A damped, noisy tracer on a periodic grid of unit spacing, stored row by row.

        A = -damping I + diffusion L - hyperdiffusion L² + advection Σ over axes of (S - Sᵀ)

    where (S x)[i] = x[i + 1] along the axis, and L is the sum over axes of S - 2 I + Sᵀ.

    Args:
        shape: The number of points on a ring, or the two sides of a torus.
        damping, diffusion, advection, hyperdiffusion: As above; by default 0.5, 0.5, 0.4 and 0.
        signal_variance, obs_variance: R1 and R2, times the identity; by default 1 and 0.25.
        initial_mean, initial_variance: m0 and P0, alike for every state; by default 6 and 1.
        observe_every: The spacing of the sensors along each axis, by default 1.
    """
    sides = tuple(shape) if isinstance(shape, Sequence) else (shape,)
    if len(sides) not in (1, 2):
        raise InputError(f"shape is {shape!r}; expected one or two sides. Try 100 or [30, 40].")
    for side in sides:
        require_integer("shape", side, 1)
    require_integer("observe_every", observe_every, 1)
    require_number("damping", damping)
    require_number("advection", advection)
    require_number("initial_mean", initial_mean)
    require_number("diffusion", diffusion, least=0)
    require_number("hyperdiffusion", hyperdiffusion, least=0)
    require_number("signal_variance", signal_variance, least=0)
    require_number("initial_variance", initial_variance, least=0)
    require_number("obs_variance", obs_variance, least=0)
    if obs_variance == 0:
        raise InputError("obs_variance is 0; expected a positive number. Give the sensors noise.")

    dim = math.prod(sides)
    own = -(damping + 2 * diffusion * len(sides))
    A = _stencil(sides, own, diffusion + advection, diffusion - advection)
    if hyperdiffusion:
        laplacian = _stencil(sides, -2.0 * len(sides), 1.0, 1.0)
        A = A - hyperdiffusion * (laplacian @ laplacian)
    coords = np.indices(sides).reshape(len(sides), dim).T
    observed = np.flatnonzero((coords % observe_every == 0).all(axis=1))
    return Model(
        A=A,
        C=eye_array(dim, format="csr")[observed],
        R1=signal_variance,
        R2=obs_variance,
        m0=initial_mean,
        P0=initial_variance,
        state_coords=coords,
        obs_coords=coords[observed],
        period=sides,
    )


def _stencil(sides: tuple[int, ...], own: float, ahead: float, behind: float) -> csr_array:
    """These weights on each point and on its two neighbours along every axis of a torus."""
    dim, width = math.prod(sides), 1 + 2 * len(sides)
    grid = np.arange(dim, dtype=np.int32 if dim * width < 2**31 else np.int64).reshape(sides)
    near = [np.roll(grid, shift, axis) for axis in range(len(sides)) for shift in (-1, 1)]
    weights = np.tile([own, *[ahead, behind] * len(sides)], dim)
    starts = width * np.arange(dim + 1, dtype=grid.dtype)
    return csr_array((weights, np.stack([grid, *near], axis=-1).ravel(), starts), (dim, dim))


def require_integer(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}; expected an integer. Use {least} or more.")


def require_number(name: str, value: Any, least: float = -math.inf) -> None:
    if not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} is {value!r}; expected a finite number. Replace it with one.")
    if value < least:
        raise InputError(f"{name} is {value!r}; expected at least {least}. Raise it.")
