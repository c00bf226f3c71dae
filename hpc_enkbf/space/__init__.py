"""Where the states lie: positions, interpolation, tapers and subdomains."""

from hpc_enkbf.space.bisection import Bisection
from hpc_enkbf.space.bounds import Bounds
from hpc_enkbf.space.geometry import as_names, placed
from hpc_enkbf.space.grid import Grid
from hpc_enkbf.space.interpolation import Interpolation, require_axes
from hpc_enkbf.space.localization import Localization
from hpc_enkbf.space.neighbours import wrap
from hpc_enkbf.space.shared import Collective, SharedSubdomain, compacted
from hpc_enkbf.space.space import Space
from hpc_enkbf.space.subdomain import ALL, IndexSet, Subdomain
