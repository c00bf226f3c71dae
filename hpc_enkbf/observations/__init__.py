"""Observed data: what the filter asks of them, and how to hold or read them."""

from hpc_enkbf.observations.file import read_observations
from hpc_enkbf.observations.instants import Instants
from hpc_enkbf.observations.points import Points
from hpc_enkbf.observations.series import Observations
from hpc_enkbf.observations.source import Source, time_tolerance

__all__ = ["Instants", "Observations", "Points", "Source", "read_observations", "time_tolerance"]
