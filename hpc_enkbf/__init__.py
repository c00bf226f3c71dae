"""A multilevel ensemble Kalman-Bucy filter, parallel over MPI."""

__version__ = "0.1.0"
