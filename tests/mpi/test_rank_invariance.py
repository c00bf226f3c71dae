"""A job gives the same numbers on any number of ranks."""

import numpy as np
import pytest
from twins import random_model

from hpc_enkbf.errors import DivergenceError
from hpc_enkbf.filter.settings import FilterSettings
from hpc_enkbf.filter.twin import Twin
from hpc_enkbf.model import Localization, advection_diffusion, ou_blocks
from hpc_enkbf.multilevel import Estimator, Goal, Plan, Problem, plan_for
from hpc_enkbf.parallel import Comm, world

pytestmark = [pytest.mark.mpi, pytest.mark.timeout(180)]

FORMS = {
    "dense": (random_model, {"gain": "dense"}),
    "dense in BLAS": (lambda: random_model(75, 66), {"gain": "dense"}),
    "ensemble space": (lambda: advection_diffusion(103), {"gain": "ensemble"}),
    "ensemble space, empty slabs": (random_model, {"gain": "ensemble"}),
    "localized": (
        lambda: advection_diffusion((7, 9), observe_every=2),
        {"localization": Localization("gaspari-cohn", 3.0)},
    ),
    "blocks": (lambda: ou_blocks(33), {"localization": Localization("blocks", 10.0)}),
}
FILTERS = [("vanilla", "euler", "plain"), ("vanilla", "tamed", "quiet"), ("deterministic",)]
PLANS = {
    "first term dearest": Plan(7, (301, 19, 11), (1, 1, 1)),
    "last term dearest": Plan(7, (11, 13, 157), (1, 1, 1)),
    "fewer particles than ranks": Plan(8, (4, 3, 2), (1, 1, 1)),
    "replicas": Plan(7, (150, 19, 11), (2, 3, 2)),
}


def run(problem, plan, comm, steps=3):
    estimator = Estimator(problem, plan, comm)
    try:
        estimator.advance(1)
        estimator.advance(steps * estimator.coarsest)
        return estimator.estimate().fields
    finally:
        estimator.close()


@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.parametrize("choices", FILTERS, ids="-".join)
@pytest.mark.parametrize("form", FORMS)
def test_three_levels_agree_with_one_rank(form, choices, plan):
    build, options = FORMS[form]
    model = build()
    problem = Problem(model, Twin(model, 1), FilterSettings(*choices, **options), seed=5)
    shared, alone = (run(problem, PLANS[plan], comm) for comm in (world(), Comm()))
    assert shared.keys() == alone.keys()
    for name in alone:
        np.testing.assert_allclose(shared[name], alone[name], rtol=0, atol=1e-10, err_msg=name)


@pytest.mark.parametrize("gain", ["dense", "ensemble"])
def test_every_rank_hears_of_a_divergence(gain):
    model = advection_diffusion(10, obs_variance=0.01)
    problem = Problem(model, Twin(model, 1), FilterSettings("vanilla", "euler", gain=gain), 1)
    with pytest.raises(DivergenceError, match="diverged"):
        run(problem, Plan(2, (200, 8, 8), (1, 1, 1)), world(), steps=16)


def test_a_plan_does_not_depend_on_the_ranks():
    model = advection_diffusion(10)
    problem = Problem(model, Twin(model, 1), FilterSettings(), seed=5)
    shared, alone = (plan_for(problem, Goal(0.01, 1.0), comm) for comm in (world(), Comm()))
    assert shared == alone
