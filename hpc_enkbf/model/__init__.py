"""State-space models: their matrices, their files, and the geometry used for localization."""

from hpc_enkbf.model.builtin import advection_diffusion, ou_blocks
from hpc_enkbf.model.files import read_model, write_model
from hpc_enkbf.model.grid import Grid
from hpc_enkbf.model.localization import Localization
from hpc_enkbf.model.lorenz import lorenz63, lorenz96
from hpc_enkbf.model.operators import Operator
from hpc_enkbf.model.state_space import Model

__all__ = [
    "Grid",
    "Localization",
    "Model",
    "Operator",
    "advection_diffusion",
    "lorenz63",
    "lorenz96",
    "ou_blocks",
    "read_model",
    "write_model",
]
