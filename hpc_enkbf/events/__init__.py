"""When things happen: the outputs that are asked for, and the steps that lead to them."""

from hpc_enkbf.events.clock import Anchor, Clock, Stretch
from hpc_enkbf.events.outputs import Outputs, require_positive

__all__ = ["Anchor", "Clock", "Outputs", "Stretch", "require_positive"]
