"""When things happen: the outputs that are asked for, and the steps that lead to them."""

from hpc_enkbf.schedule.clock import Anchor, Clock, Stretch
from hpc_enkbf.schedule.outputs import Outputs, require_positive
