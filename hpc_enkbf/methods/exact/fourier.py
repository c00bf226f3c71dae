"""The exact filter of a circulant model: one scalar Riccati equation per Fourier mode."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.fft import fftn, ifftn
from scipy.sparse import csr_array, eye_array

from hpc_enkbf.core import Floats, InputError
from hpc_enkbf.methods.exact.riccati import Given, Riccati, Scheme
from hpc_enkbf.methods.exact.stacks import Stack
from hpc_enkbf.models import Model

_CIRCULANT_TOLERANCE = 1e-11


class FourierFilter:
    """The filter of a model that looks the same from every cell of a ring or a row-major torus."""

    def __init__(self, model: Model) -> None:
        if model.obs_dim < model.dim:
            raise InputError(
                f"{model.obs_dim} sensors observe {model.dim} states, expected one in every cell"
            )
        A: Any = model.A
        self._H_transposed = model.H.T
        operators = {
            "A": lambda x: A @ x,
            "R1": lambda x: model.R1_sqrt @ (model.R1_sqrt.T @ x),
            "P0": lambda x: model.P0_sqrt @ (model.P0_sqrt.T @ x),
            "Cᵀ R2⁻¹ C": lambda x: self._H_transposed @ (model.H @ x),
        }
        try:
            self._shape, symbols = _diagonalize(model.dim, operators)
        except NotImplementedError as error:
            raise InputError(
                "a LinearOperator of the model has no transpose, expected one with rmatvec"
            ) from error
        drift, R1, P0, S = (symbol.reshape(-1, 1, 1) for symbol in symbols)
        self._S = S.real.copy()
        self._blind = np.zeros_like(self._S)
        m0, rate = self._transform(model.m0), float(np.abs(drift).max())
        self._modes = Riccati(drift, R1.real.copy(), m0, P0.real + 0j, rate)

    def advance(
        self, scheme: Scheme, y: Floats, weighting: csr_array | None, b: Floats | None, dt: float
    ) -> float:
        """Assimilate one step's data, and return their log-likelihood."""
        S, c = self._S, self._transform(self._H_transposed @ y / dt)
        if weighting is not None:
            share = float(weighting[0, 0])
            if abs(weighting - share * eye_array(len(y))).max() > 1e-9:
                raise InputError(
                    "exact filter: the observations have gaps (NaN) in some sensors only, but the "
                    "Fourier method expects all or none. Use complete data, or a model small "
                    'enough for method="dense".'
                )
            S, c = share**2 * S if share else self._blind, share * c
        return scheme(self._modes, Given(dt, S, c, b if b is None else self._transform(b)))

    def analyse(self, H: Any, y: Floats) -> float:
        """See `Riccati.analyse`."""
        named = {"A snapshot's Cᵀ R⁻¹ C": lambda x: H.T @ (H @ x)}
        _, (S,) = _diagonalize(H.shape[1], named, [self._shape])
        return self._modes.analyse(S.real.reshape(-1, 1, 1), self._transform(H.T @ y))

    def blind(self) -> None:
        """Let the steps that follow observe nothing."""
        self._S = self._blind

    @property
    def stacks(self) -> list[Riccati]:
        """What it carries from step to step."""
        return [self._modes]

    def variances_of(self, rows: Floats, slot: int | None = None) -> Floats:
        """Of these combinations of the states."""
        P = self._modes.at(slot).P.real
        return np.array([np.vdot(np.abs(self._transform(row)) ** 2, P) for row in rows])

    def moments(self, slot: int | None = None) -> tuple[Floats, Floats]:
        """The mean and variance now, or in a slot of the past."""
        mean = ifftn(self._modes.at(slot).m.reshape(self._shape), norm="ortho").real.ravel()
        return mean, np.full(len(mean), self._modes.variance(slot).mean())

    def _transform(self, field: Floats) -> Stack:
        return fftn(field.reshape(self._shape), norm="ortho").reshape(-1, 1, 1)


def _diagonalize(
    dim: int, operators: dict[str, Callable[[Floats], Floats]], shapes: Any = None
) -> tuple[tuple[int, int], list[Stack]]:
    """Find a grid on which every operator is circulant; return it and their eigenvalues.

    An operator is circulant if it acts on a random vector as convolution with its first column
    does. A ring is a grid with one row.
    """
    impulse = np.zeros(dim)
    impulse[0] = 1.0
    probe = np.random.default_rng(0).standard_normal(dim)
    shapes = shapes or [(rows, dim // rows) for rows in range(1, dim // 2 + 2) if dim % rows == 0]
    columns = []
    for name, apply in operators.items():
        column, image = apply(impulse), apply(probe)
        shapes = [shape for shape in shapes if _is_convolution(column, probe, image, shape)]
        if not shapes:
            raise InputError(
                f"{name} is not circulant, expected a model that is the same in every cell of "
                "one periodic 1-D or row-major 2-D grid"
            )
        columns.append(column)
    return shapes[0], [fftn(column.reshape(shapes[0])) for column in columns]


def _is_convolution(kernel: Floats, probe: Floats, image: Floats, shape: tuple[int, int]) -> bool:
    convolved = ifftn(fftn(kernel.reshape(shape)) * fftn(probe.reshape(shape))).real.ravel()
    return bool(np.abs(convolved - image).max() <= _CIRCULANT_TOLERANCE * np.abs(image).max())
