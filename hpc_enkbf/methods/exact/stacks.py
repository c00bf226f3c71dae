"""Algebra on stacks of small matrices, shaped (blocks, rows, columns)."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Stack: TypeAlias = NDArray[Any]


def times(left: Stack, right: Stack) -> Stack:
    """The product of each pair."""
    return left * right if left.shape[-1] == 1 else left @ right


def adjoint(stack: Stack) -> Stack:
    """The conjugate transpose of each."""
    return np.ascontiguousarray(stack.mT.conj())


def solve(matrix: Stack, right: Stack) -> Stack:
    """The inverse of each matrix, times `right`."""
    return right / matrix if matrix.shape[-1] == 1 else np.linalg.solve(matrix, right)
