"""Solve (I + S) z = d for the readings, where S is the sum of the levels' covariances."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import issparse
from scipy.sparse.linalg import aslinearoperator, cg

from hpc_enkbf.core import Floats
from hpc_enkbf.linalg.operators import diagonal
from hpc_enkbf.methods.snapshot.statistics import mean_over_step

_PROBES, _TOLERANCE = 2, 1e-12


class Solution(NamedTuple):
    """With many readings the `traces` are sampled, and `log_det` is estimated from them."""

    z: Floats
    traces: Floats  # of each level's share of S (I + S)⁻¹
    log_det: float  # of I + S


def solve(parts: Sequence[Any], d: Floats, variances: Floats, number: int) -> Solution:
    """`variances` is about the diagonal of S. Raises `LinAlgError` unless I + S is positive."""
    if not isinstance(parts[0], np.ndarray):
        return _iterated(parts, d, variances, np.random.default_rng(number))
    factor, failed = lapack.dpotrf(sum(parts, np.eye(len(d))).T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError
    z, log_det = lapack.dpotrs(factor, d, lower=True)[0], 2 * np.log(factor.diagonal()).sum()
    half = lapack.dpotri(factor, lower=True, overwrite_c=True)[0].T  # one triangle of the inverse
    traces = [2 * np.vdot(half, S) - half.diagonal() @ S.diagonal() for S in parts]
    return Solution(z, np.array(traces), float(log_det))


def _iterated(parts: Sequence[Any], d: Floats, variances: Floats, rng: Any) -> Solution:
    terms = [diagonal(np.ones(len(d))), *parts]
    terms = terms if all(map(issparse, terms)) else list(map(aslinearoperator, terms))
    total, scaling = sum(terms[1:], terms[0]), diagonal(1 / (1 + variances))

    def solved(right: Floats) -> Floats:
        found, failed = cg(total, right, rtol=_TOLERANCE, M=scaling)
        if failed or found @ right < 0:
            raise np.linalg.LinAlgError
        return found

    traces = np.zeros(len(parts))
    for probe in rng.choice([-1.0, 1.0], (_PROBES, len(d))):
        z = solved(probe)
        traces += [probe @ (S @ z) / _PROBES for S in parts]
    left = variances / (1 + variances)
    left *= traces.sum() / (left.sum() or 1.0)
    return Solution(solved(d), traces, mean_over_step(variances, left))
