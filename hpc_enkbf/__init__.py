"""A multilevel ensemble Kalman-Bucy filter, parallel over MPI.

The names below load on first use, so that importing the package is instant and starts nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hpc_enkbf import released

__version__ = "0.1.0"

if TYPE_CHECKING:
    from hpc_enkbf.api.analysis import Analysed, analyse
    from hpc_enkbf.api.batch import run_filter, run_job
    from hpc_enkbf.api.online import OnlineFilter
    from hpc_enkbf.api.result import Result
    from hpc_enkbf.core.errors import DivergenceError, EnkbfError, InputError
    from hpc_enkbf.estimators.estimate import Estimate
    from hpc_enkbf.io.model_file import read_model, write_model
    from hpc_enkbf.io.observation_file import read_observations
    from hpc_enkbf.methods.exact.filter import exact_filter
    from hpc_enkbf.methods.settings import FilterSettings
    from hpc_enkbf.models.builtin import advection_diffusion, ou_blocks
    from hpc_enkbf.models.gyre import double_gyre
    from hpc_enkbf.models.hierarchy import FixedEnsemble, Hierarchy
    from hpc_enkbf.models.lorenz import lorenz63, lorenz96, lorenz2005
    from hpc_enkbf.models.model import Model
    from hpc_enkbf.observations import Observations, Points
    from hpc_enkbf.space.grid import Grid
    from hpc_enkbf.space.localization import Localization
    from hpc_enkbf.space.space import Space
    from hpc_enkbf.twin.continuous import Twin
    from hpc_enkbf.twin.snapshots import SnapshotTwin

_HOMES = {
    "core.errors": "DivergenceError EnkbfError InputError",
    "space.space": "Space",
    "space.grid": "Grid",
    "space.localization": "Localization",
    "models.model": "Model",
    "models.builtin": "advection_diffusion ou_blocks",
    "models.lorenz": "lorenz63 lorenz96 lorenz2005",
    "models.hierarchy": "FixedEnsemble Hierarchy",
    "models.gyre": "double_gyre",
    "observations": "Observations Points",
    "io.model_file": "read_model write_model",
    "io.observation_file": "read_observations",
    "twin.continuous": "Twin",
    "twin.snapshots": "SnapshotTwin",
    "methods.settings": "FilterSettings",
    "methods.exact.filter": "exact_filter",
    "estimators.estimate": "Estimate",
    "api.analysis": "Analysed analyse",
    "api.batch": "run_filter run_job",
    "api.online": "OnlineFilter",
    "api.result": "Result",
}
_PUBLIC = {name: home for home, names in _HOMES.items() for name in names.split()}
__all__ = sorted(_PUBLIC)
released.keep_paths()


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_PUBLIC[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
