"""How ensembles combine into an estimate, and how they are shared out over ranks."""

from hpc_enkbf.estimators.base import Estimator, Held, Projection
from hpc_enkbf.estimators.choice import estimator_for
from hpc_enkbf.estimators.estimate import Estimate
from hpc_enkbf.estimators.plan import Plan, Term
from hpc_enkbf.estimators.problem import Problem
from hpc_enkbf.estimators.request import Request
