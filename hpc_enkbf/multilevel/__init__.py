"""The estimate as a sum of independent terms, shared out over ranks."""

from .estimate import Estimate
from .estimator import Estimator
from .forecast import Forecast, TermForecast, forecast
from .pilot import LevelSample, measure_level
from .plan import Plan, Problem
from .planner import Goal, Planned, plan_for
from .report import Report

__all__ = [
    "Estimate",
    "Estimator",
    "Forecast",
    "Goal",
    "LevelSample",
    "Plan",
    "Planned",
    "Problem",
    "Report",
    "TermForecast",
    "forecast",
    "measure_level",
    "plan_for",
]
