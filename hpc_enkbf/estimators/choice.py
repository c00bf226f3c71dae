"""Which estimator a run has."""

from hpc_enkbf.estimators.base import Estimator
from hpc_enkbf.estimators.exact import ExactEstimator
from hpc_enkbf.estimators.multilevel.estimator import MultilevelEstimator
from hpc_enkbf.methods import FilterSettings


def estimator_for(settings: FilterSettings) -> type[Estimator]:
    """The one for these settings."""
    return ExactEstimator if settings.variant == "exact" else MultilevelEstimator
