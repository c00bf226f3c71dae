"""A multilevel ensemble Kalman-Bucy filter, parallel over MPI.

The names below load on first use, so that importing the package is instant and starts nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from hpc_enkbf.api import OnlineFilter, Result, run_filter, run_job
    from hpc_enkbf.errors import DivergenceError, EnkbfError, InputError
    from hpc_enkbf.exact import exact_filter
    from hpc_enkbf.filter.settings import FilterSettings
    from hpc_enkbf.model import (
        Grid,
        Localization,
        Model,
        advection_diffusion,
        lorenz63,
        lorenz96,
        ou_blocks,
        read_model,
        write_model,
    )
    from hpc_enkbf.multilevel import Estimate
    from hpc_enkbf.observations import Observations, Points, read_observations
    from hpc_enkbf.observations.snapshot_twin import SnapshotTwin
    from hpc_enkbf.observations.twin import Twin

__all__ = [
    "DivergenceError",
    "EnkbfError",
    "Estimate",
    "FilterSettings",
    "Grid",
    "InputError",
    "Localization",
    "Model",
    "Observations",
    "OnlineFilter",
    "Points",
    "Result",
    "SnapshotTwin",
    "Twin",
    "advection_diffusion",
    "exact_filter",
    "lorenz63",
    "lorenz96",
    "ou_blocks",
    "read_model",
    "read_observations",
    "run_filter",
    "run_job",
    "write_model",
]
_HOMES = (
    "errors",
    "model",
    "observations",
    "exact",
    "observations.twin",
    "observations.snapshot_twin",
    "api",
)


def __getattr__(name: str) -> Any:
    for home in _HOMES if name in __all__ else ():
        module = importlib.import_module(f"{__name__}.{home}")
        if hasattr(module, name):
            return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
