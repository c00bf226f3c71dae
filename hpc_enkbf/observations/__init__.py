"""Observed data: how they are held, and what the filter asks of them."""

from hpc_enkbf.observations.checksum import Checksum
from hpc_enkbf.observations.forecast import recorded
from hpc_enkbf.observations.instants import Instants, Snapshot
from hpc_enkbf.observations.labels import Labels
from hpc_enkbf.observations.matching import fitted, in_order
from hpc_enkbf.observations.options import Options
from hpc_enkbf.observations.points import Points
from hpc_enkbf.observations.selection import selected, watched
from hpc_enkbf.observations.series import Observations
from hpc_enkbf.observations.source import Source, time_tolerance
from hpc_enkbf.observations.survey import Survey
from hpc_enkbf.observations.survey_instants import survey_instants, why_outside
from hpc_enkbf.observations.time_units import Stamps
from hpc_enkbf.observations.validate import as_floats, real_array
from hpc_enkbf.observations.whitening.readings import Network, Readings, interpolation_in, located
from hpc_enkbf.observations.whitening.steps import StepData
from hpc_enkbf.released import forwarding

__getattr__ = forwarding(__name__, "", "read_observations")
