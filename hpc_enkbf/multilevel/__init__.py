"""The estimate as a sum of independent terms, shared out over ranks."""

from hpc_enkbf.multilevel.estimate import Estimate
from hpc_enkbf.multilevel.estimator import Estimator
from hpc_enkbf.multilevel.plan import Plan
from hpc_enkbf.multilevel.problem import Problem
from hpc_enkbf.multilevel.projection import Projection, TermProjection, project
from hpc_enkbf.multilevel.report import Report

__all__ = [
    "Estimate",
    "Estimator",
    "Plan",
    "Problem",
    "Projection",
    "Report",
    "TermProjection",
    "project",
]
