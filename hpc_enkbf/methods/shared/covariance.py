"""One level's tapered covariance, among the readings and between them and its own states."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import aslinearoperator

from hpc_enkbf.core import Floats
from hpc_enkbf.observations import Readings
from hpc_enkbf.space import Localization, Space
from hpc_enkbf.space.lattice import distinct

FEW = 500
"""Up to this many readings, their covariance is a dense matrix."""
_PIECE = 2**16


class Covariance:
    """X and Y are anomalies of the states and of the readings, with X Yᵀ their covariance."""

    def __init__(self, space: Space | None, taper: Localization | None) -> None:
        self._space, self._taper, self._fixed = space, taper, False
        self._sites: Any = slice(None)
        if taper is not None:
            assert space is not None
            labels, firsts = distinct(space.coords, taper.axes(space))
            self._places = space.coords
            if len(firsts) < space.size:  # The states of a column share their weights.
                self._sites, self._places = labels, space.coords[firsts]

    def prepare(self, readings: Readings) -> None:
        """Find the taper's weights for these, unless they are the same sensors again."""
        if self._taper is None or (self._fixed and readings.fixed):
            return
        assert self._space is not None
        self._coords, self._fixed = readings.coords, readings.fixed
        among = self._taper.between(self._coords, self._coords, self._space)
        self._among = among.toarray() if among.shape[0] <= FEW else among
        self._kept: list[csr_array] = []

    def among(self, Y: Floats) -> Any:
        """That of the readings: an array if they are few, and otherwise an operator."""
        if len(Y) <= FEW:
            return Y @ Y.T if self._taper is None else Y @ Y.T * self._among
        if self._taper is None:
            return aslinearoperator(Y) @ aslinearoperator(Y.T)
        S = self._among.copy()
        rows = np.repeat(np.arange(len(Y), dtype=S.indices.dtype), np.diff(S.indptr))
        for top in range(0, S.nnz, _PIECE):
            k = slice(top, top + _PIECE)
            S.data[k] *= np.einsum("ij,ij->i", Y[rows[k]], Y[S.indices[k]])
        return S

    def blend(self, Y: Floats, z: Floats) -> Floats:
        """How much of each member's anomaly each site takes, for the weights z on the readings."""
        if self._taper is None:
            return (z @ Y)[None]
        assert self._space is not None
        parts: Any = self._kept or self._taper.in_parts(self._places, self._coords, self._space)
        if self._fixed:
            parts = self._kept = list(parts)
        pulled = Y * z[:, None]
        return np.vstack([part @ pulled for part in parts])

    def correction_at(self, coords: Floats, X: Floats, Y: Floats, z: Floats) -> Floats:
        """The tapered X Yᵀ z, for rows of X at these positions."""
        if self._taper is None:
            return X @ (z @ Y)
        assert self._space is not None
        parts, pulled = self._taper.in_parts(coords, self._coords, self._space), Y * z[:, None]
        return np.einsum("ij,ij->i", X, np.vstack([part @ pulled for part in parts]))

    def correction(self, X: Floats, blend: Floats) -> Floats:
        """The tapered X Yᵀ z."""
        return np.einsum("ij,ij->i", X, np.broadcast_to(blend[self._sites], X.shape))
