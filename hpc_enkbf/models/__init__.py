"""State-space models: their dynamics, sensors and prior."""

from hpc_enkbf.models.builtin import advection_diffusion, ou_blocks
from hpc_enkbf.models.functions import optional_time, read_only
from hpc_enkbf.models.gyre import double_gyre
from hpc_enkbf.models.lorenz import lorenz63, lorenz96, lorenz2005
from hpc_enkbf.models.model import Model
from hpc_enkbf.models.prior import draw_prior
from hpc_enkbf.models.reach import likely_cause, reach_warnings
from hpc_enkbf.models.stability.check import StabilityCheck, log_gain
from hpc_enkbf.models.submodel.cuts import Cut, Cuts
from hpc_enkbf.models.submodel.shared import SharedSubmodel
from hpc_enkbf.models.submodel.whole import Submodel
