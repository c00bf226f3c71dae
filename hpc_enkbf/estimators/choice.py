"""Which estimator a run has."""

from hpc_enkbf.estimators.base import Estimator
from hpc_enkbf.estimators.exact import ExactEstimator
from hpc_enkbf.estimators.hierarchy.estimator import HierarchyEstimator
from hpc_enkbf.estimators.multilevel.estimator import MultilevelEstimator
from hpc_enkbf.methods import FilterSettings
from hpc_enkbf.models.hierarchy import Hierarchy


def estimator_for(settings: FilterSettings, hierarchy: Hierarchy | None = None) -> type[Estimator]:
    """The one for these settings."""
    if hierarchy is not None:
        return HierarchyEstimator
    return ExactEstimator if settings.variant == "exact" else MultilevelEstimator
