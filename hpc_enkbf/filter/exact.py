"""Another import path for `hpc_enkbf.exact`."""

from hpc_enkbf.exact import ExactSolution, exact_filter

__all__ = ["ExactSolution", "exact_filter"]
