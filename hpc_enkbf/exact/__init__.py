"""The Kalman–Bucy filter of a linear model, computed without an ensemble."""

from hpc_enkbf.exact.filter import ExactSolution, exact_filter

__all__ = ["ExactSolution", "exact_filter"]
