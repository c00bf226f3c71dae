"""A job gives the same numbers on any number of ranks."""

from dataclasses import replace

import numpy as np
import pytest
from layouts import dealt, on_one_rank, run, share_every_term
from twins import random_fields, random_model

from hpc_enkbf import (
    DivergenceError,
    FilterSettings,
    Localization,
    Model,
    Observations,
    SnapshotTwin,
    Twin,
    advection_diffusion,
    ou_blocks,
)
from hpc_enkbf.estimators.plan import Plan
from hpc_enkbf.estimators.problem import Problem
from hpc_enkbf.parallel import Comm, world
from hpc_enkbf.planning import Goal, plan_for
from hpc_enkbf.schedule.outputs import Outputs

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
FILTERS = ["vanilla euler plain", "vanilla tamed quiet", "deterministic"]
PLANS = {
    "shared": Plan(7, (301, 19, 11), (1, 1, 1)),
    "fewer particles than ranks": Plan(8, (4, 3, 2), (1, 1, 1)),
    "replicas": Plan(7, (150, 19, 11), (2, 3, 2)),
}


def assert_agrees(problem, plan):
    """With whole states on every rank. Returns the layout that ran."""
    problem = replace(problem, state_shards=1)
    (shared, ran), alone = run(problem, plan, world()), on_one_rank(problem, plan)
    assert shared.keys() == alone.keys()
    for name in alone:
        np.testing.assert_allclose(shared[name], alone[name], rtol=0, atol=1e-10, err_msg=name)
    return ran.layout


@pytest.mark.parametrize(("form", "plan", "choices"), dealt(FORMS, PLANS, FILTERS))
def test_three_levels_agree_with_one_rank(form, choices, plan, monkeypatch):
    build, options = FORMS[form]
    model, ranks = build(), world().size
    problem = Problem(model, Twin(model, 1), FilterSettings(*choices.split(), **options), seed=5)
    if plan == "shared":
        share_every_term(monkeypatch)
    teams = dict(assert_agrees(problem, PLANS[plan]).schedule)
    busy = len(set().union(*teams.values()))
    assert busy == (min(3, ranks) if plan == "fewer particles than ranks" else ranks)
    assert plan != "shared" or len(teams[0]) == ranks


def forced(**dynamics):
    fields = random_fields()
    return Model(**{name: fields[name] for name in fields if name != "A"}, **dynamics)


def cubic(x, t):
    return np.sin(t) - 300 * x - x**3


NEAR = Localization("gaspari-cohn", 4.0)
REAL = {
    "b, correlated taper": (lambda: Model(**random_fields(), b=np.cos), {"localization": NEAR}),
    "rk4": (lambda: forced(drift=cubic), {"integrator": "rk4", "variant": "vanilla"}),
    "implicit drift": (lambda: forced(drift=cubic), {"integrator": "implicit"}),
    "implicit matrix": (
        lambda: advection_diffusion((7, 9), diffusion=1e3),
        {"integrator": "implicit", "variant": "vanilla", "localization": NEAR},
    ),
    "step": (lambda: forced(step=lambda x, t, dt: x * np.exp(-t * dt)), {}),
    "transport": (random_model, {"variant": "transport"}),
    "initial": (
        lambda: Model(A=-1, C=1, R1=1, R2=1, initial=np.sin(np.arange(21)).reshape(3, 7)),
        {},
    ),
}


@pytest.mark.not_on(6)
@pytest.mark.parametrize("name", REAL)
def test_real_models_agree_with_one_rank_when_one_ensemble_is_shared(name, monkeypatch):
    share_every_term(monkeypatch)
    build, options = REAL[name]
    model, outputs = build(), Outputs(0.0, 0.03, 0.01)
    problem = Problem(model, Twin(model, 1), FilterSettings(**options), 5, outputs=outputs)
    assert len(assert_agrees(problem, Plan(7, (11, 53), (1, 1))).schedule[1][1]) == world().size


def test_every_rank_hears_of_a_nan_that_one_meets():
    samples = np.append(-1.0, np.ones(4000))[None]
    model = Model(drift=np.sqrt, C=1, R1=0, R2=1, initial=samples)
    problem = Problem(model, Observations([0.0, 1.0], rate=[[1.0]]), FilterSettings(), 1)
    with pytest.raises(DivergenceError, match="drift returned NaN for component 0 at time 0,"):
        run(problem, Plan(4, (4001,), (1,)), world())


@pytest.mark.parametrize("gain", ["dense", "ensemble"])
def test_every_rank_hears_of_a_divergence(gain):
    model = advection_diffusion(10, obs_variance=0.01)
    problem = Problem(model, Twin(model, 1), FilterSettings("vanilla", "euler", gain=gain), 1)
    with pytest.raises(DivergenceError, match="diverged"):
        run(problem, Plan(2, (200, 8, 8), (1, 1, 1)), world(), steps=16)


@pytest.mark.not_on(6)
def test_a_plan_does_not_depend_on_the_ranks():
    model = advection_diffusion(10)
    problem = Problem(model, Twin(model, 1), FilterSettings(), seed=5)
    goal, comm = Goal(0.01, 1.0), world()
    alone = comm.broadcast(plan_for(problem, goal, Comm()) if comm.rank == 0 else None)
    assert plan_for(problem, goal, comm) == alone


def squared():
    fields = random_fields()
    C = fields.pop("C")
    return Model(**fields, observe=lambda x: C @ (x + 0.1 * x**2))


@pytest.mark.parametrize(
    ("instants", "build", "variant"),
    dealt(
        [True, False],
        [random_model, lambda: random_model(75, 66), squared],
        ["vanilla", "deterministic"],
    ),
)
def test_sensors_without_a_taper_agree_with_one_rank(instants, build, variant, monkeypatch):
    share_every_term(monkeypatch)
    model, learning = build(), {"inflation": "auto", "gate": 2.0} if instants else {}
    learning["centred"] = build is not squared
    source = SnapshotTwin(model, 1, 2.0**-7) if instants else Twin(model, 1)
    outputs = Outputs.of(source, 0.03, None)
    problem = Problem(model, source, FilterSettings(variant, **learning), 5, outputs=outputs)
    assert len(assert_agrees(problem, Plan(7, (11, 53), (1, 1))).schedule[1][1]) == world().size
