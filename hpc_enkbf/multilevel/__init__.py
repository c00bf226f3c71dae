"""The estimate as a sum of independent terms, shared out over ranks."""

from hpc_enkbf.multilevel.estimate import Estimate
from hpc_enkbf.multilevel.estimator import Estimator
from hpc_enkbf.multilevel.pilot import LevelSample, measure_level
from hpc_enkbf.multilevel.plan import Plan
from hpc_enkbf.multilevel.planner import Goal, Planned, plan_for
from hpc_enkbf.multilevel.problem import Problem
from hpc_enkbf.multilevel.projection import Projection, TermProjection, project
from hpc_enkbf.multilevel.report import Report

__all__ = [
    "Estimate",
    "Estimator",
    "Goal",
    "LevelSample",
    "Plan",
    "Planned",
    "Problem",
    "Projection",
    "Report",
    "TermProjection",
    "measure_level",
    "plan_for",
    "project",
]
