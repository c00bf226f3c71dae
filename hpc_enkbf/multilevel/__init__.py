"""The estimate as a sum of independent terms, shared out over ranks."""

from .estimate import Estimate
from .estimator import Estimator
from .forecast import Forecast, TermForecast, forecast
from .plan import Plan, Problem

__all__ = ["Estimate", "Estimator", "Forecast", "Plan", "Problem", "TermForecast", "forecast"]
