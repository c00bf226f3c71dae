"""How one ensemble, or the exact filter, takes in each kind of data."""

from hpc_enkbf.methods.base import Assimilation, Method
from hpc_enkbf.methods.ensemble import Ensemble
from hpc_enkbf.methods.report import Phi, Report, with_data
from hpc_enkbf.methods.settings import DEFAULTS, FilterSettings
from hpc_enkbf.methods.tracked import Tracked
from hpc_enkbf.methods.variants import VARIANTS
