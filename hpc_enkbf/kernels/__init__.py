"""Numba kernels. They take arrays and numbers only, and allocate nothing."""
