"""Observed data: how they are held, and what the filter asks of them."""

from hpc_enkbf.observations.instants import Instants
from hpc_enkbf.observations.points import Points
from hpc_enkbf.observations.series import Observations
from hpc_enkbf.observations.source import Source, time_tolerance
from hpc_enkbf.released import forwarding

__all__ = ["Instants", "Observations", "Points", "Source", "time_tolerance"]
__getattr__ = forwarding(__name__, "", "read_observations")
