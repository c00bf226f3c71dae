"""A localized job gives the same numbers however its particles and states are shared out."""

from dataclasses import replace

import numpy as np
import pytest
from layouts import dealt, on_one_rank, run, share_every_term
from scipy.sparse import block_diag, csr_array, diags_array, vstack
from scipy.sparse.linalg import aslinearoperator
from twins import random_fields, random_model

import hpc_enkbf as enkbf
from hpc_enkbf import (
    DivergenceError,
    FilterSettings,
    InputError,
    Localization,
    Model,
    Observations,
    SnapshotTwin,
    Twin,
    advection_diffusion,
)
from hpc_enkbf.estimators.plan import Plan
from hpc_enkbf.estimators.problem import Problem
from hpc_enkbf.methods.report import Report
from hpc_enkbf.observations.instants import Snapshot
from hpc_enkbf.observations.whitening.readings import located
from hpc_enkbf.parallel import world
from hpc_enkbf.schedule.outputs import Outputs
from hpc_enkbf.space import SharedSubdomain

pytestmark = [pytest.mark.mpi, pytest.mark.timeout(180)]

NAMES = "A", "C", "R1_sqrt", "R2", "P0_sqrt", "m0", "state_coords", "obs_coords", "period"
DT = 2.0**-6


def varied(model, **changes):
    fields = {name: getattr(model, name) for name in NAMES} | changes
    return Model(**{name: value for name, value in fields.items() if value is not None})


def ring(**changes):
    return varied(advection_diffusion(47, initial_mean=0.5), **changes)


def grid(every=1):
    return advection_diffusion((11, 13), observe_every=every)


def masked_and_shuffled():
    model, rng = grid(), np.random.default_rng(0)
    sea = rng.permutation(np.flatnonzero(np.hypot(*(model.state_coords - 4).T) > 2.5))
    places, read = model.state_coords[sea], rng.permutation(len(sea))[:41]
    C = csr_array(np.eye(len(sea))[read])
    return Model(
        A=model.A[sea][:, sea],
        C=C,
        R1=1,
        R2=0.3,
        m0=np.sin(sea),
        P0=1,
        state_coords=places,
        obs_coords=places[read],
    )


def sphere():
    model = grid(2)
    places = model.state_coords[:, ::-1] * [360 / 13, 16] - [0, 80]
    return varied(
        model, state_coords=places, obs_coords=places[model.C.indices], period=None, metric="sphere"
    )


def unplaced():
    """A parameter that drives every state, and a sensor of their mean."""
    model, nowhere = ring(), np.full((1, 1), np.nan)
    A = block_diag([model.A, [[0.0]]]).tolil()
    A[:47, 47] = 1.0
    C = vstack([csr_array(np.eye(47, 48)[::3]), csr_array(np.full((1, 48), 1 / 48))])
    places = np.vstack([model.state_coords, nowhere]), np.vstack([model.state_coords[::3], nowhere])
    return Model(A=A, C=C, R1=1, R2=0.3, m0=0, P0=1, state_coords=places[0], obs_coords=places[1])


def banded(size):
    return diags_array([0.3, 1.0, 0.3], offsets=[-1, 0, 1], shape=(size, size))


def in_threes():
    return ring(R2=block_diag([banded(3)] * 15 + [banded(2)]))


def cubic(x, t):
    return np.sin(t) + np.roll(x, 5, axis=0) - 2 * x - x**3


def matrix_free():
    model = ring(R1_sqrt=banded(47))
    return varied(model, **{k: aslinearoperator(getattr(model, k)) for k in ("A", "C", "R1_sqrt")})


def twin(model):
    return Twin(model, 1)


def gappy(model):
    values = np.random.default_rng(0).normal(size=(13, model.obs_dim))
    values[np.random.default_rng(1).random(values.shape) < 0.1] = np.nan
    return Observations(np.linspace(0, 3 * DT, 14), rate=values)


def fixed(model):
    return SnapshotTwin(model, 1, 1.5 * DT)


def moving(model):
    return SnapshotTwin(model, 1, 1.5 * DT, readings=17, variance=0.3)


def squared():
    return ring(C=None, observe=lambda x: x + 0.1 * np.roll(x, 1, axis=0) ** 2)


BLOCKS, WIDE = (
    {"localization": Localization(*one)} for one in [("blocks", 10.0), ("gaspari-cohn", 20.0)]
)
GLOBAL = {"localization": Localization("gaspari-cohn", 6000.0)}
LEARNING = {"inflation": "auto", "gate": 1.5}
JOBS = {
    "ring": (ring, twin, {}),
    "pieces thinner than the halo": (ring, twin, WIDE),
    "euler, plain": (ring, twin, {"scheme": "euler", "coupling": "plain"}),
    "centred": (ring, twin, {"centred": True}),
    "centred, rk4": (in_threes, gappy, {"centred": True, "integrator": "rk4"}),
    "centred snapshots": (ring, fixed, {"centred": True}),
    "grid with gaps": (lambda: grid(2), gappy, {"inflation": 0.3}),
    "masked and shuffled": (masked_and_shuffled, gappy, {"inflation": 0.3}),
    "sphere": (sphere, twin, GLOBAL),
    "no position": (unplaced, gappy, {"inflation": 0.3}),
    "wide sensors and noise": (
        lambda: ring(C=banded(47), R1_sqrt=banded(47), P0_sqrt=banded(47)),
        twin,
        {},
    ),
    "correlated sensors": (in_threes, gappy, {}),
    "tiles": (lambda: enkbf.ou_blocks(73), twin, BLOCKS),
    "tiles with gaps": (lambda: enkbf.ou_blocks(73), gappy, BLOCKS),
    "tiles of plain sensors": (lambda: ring(A=-1.0), twin, BLOCKS | {"centred": True}),
    "dense": (lambda: random_model(75, 66), twin, {"inflation": 0.3}),
    "forced": (lambda: Model(**random_fields(9, 7), b=np.cos), twin, {}),
    "matrix-free": (matrix_free, twin, {}),
    "another model's twin": (ring, lambda _: Twin(ring(m0=2.0), 1), {}),
    "initial": (
        lambda: ring(m0=None, P0_sqrt=None, initial=np.sin(np.arange(329)).reshape(47, 7)),
        twin,
        {},
    ),
    "rk4": (lambda: ring(b=np.arange(47.0)), twin, {"integrator": "rk4"}),
    "implicit": (grid, twin, {"integrator": "implicit"}),
    "drift": (lambda: ring(A=None, drift=cubic), twin, {}),
    "drift, rk4": (lambda: ring(A=None, drift=cubic), gappy, {"integrator": "rk4"}),
    "drift, implicit": (lambda: ring(A=None, drift=cubic), gappy, {"integrator": "implicit"}),
    "step": (lambda: ring(A=None, step=lambda x, t, dt: x + dt * cubic(x, t)), twin, {}),
    "observe": (squared, twin, {}),
    "snapshots": (lambda: grid(2), fixed, {"inflation": 0.3}),
    "snapshots, correlated": (in_threes, fixed, LEARNING),
    "snapshots, observe": (squared, fixed, LEARNING),
    "snapshots, no position": (unplaced, fixed, LEARNING),
    "points": (lambda: masked_and_shuffled().without_sensors(), moving, LEARNING),
    "points, transforms": (
        lambda: grid().without_sensors(),
        moving,
        LEARNING | {"analysis": "letkf"},
    ),
    "points on the sphere": (
        lambda: sphere().without_sensors(),
        moving,
        GLOBAL | {"inflation": 0.3},
    ),
}


def long_ring(**changes):
    return varied(advection_diffusion(301, initial_mean=0.5), **changes)


LARGE = {
    "ring": (long_ring, twin, {"centred": True}, 13),
    "several panels": (long_ring, gappy, {"scheme": "euler"}, 2100),
    "wide sensors": (lambda: long_ring(C=banded(301)), gappy, {}, 13),
    "drift": (lambda: long_ring(A=None, drift=cubic), twin, {}, 13),
    "grid": (lambda: advection_diffusion((90, 9), observe_every=2), gappy, {}, 13),
    "snapshots": (long_ring, fixed, {}, 13),
}


def problem_of(name, variant):
    build, data, options = JOBS[name]
    source = data(model := build())
    settings = FilterSettings(
        variant, **{"localization": Localization("gaspari-cohn", 3.0)} | options
    )
    report = Report(lambda x: x[[0, -1]] * x[3], forecast=isinstance(source, SnapshotTwin))
    return Problem(model, source, settings, 5, 1.0, report, Outputs.of(source, 3 * DT, None))


@pytest.mark.parametrize(("name", "variant"), dealt(JOBS, ["vanilla", "deterministic"]))
def test_every_layout_agrees_with_one_rank(name, variant, monkeypatch):
    share_every_term(monkeypatch)
    plan, comm = Plan(6, (53, 5), (1, 1)), world()
    alone = on_one_rank(problem_of(name, variant), plan)
    for shards in [3] if comm.size == 6 else [1, comm.size]:  # On six, both at once.
        shared, ran = run(replace(problem_of(name, variant), state_shards=shards), plan, comm)
        assert (ran.pool.running[0].comm.size, ran.subdomain.comm.size) == (
            comm.size // shards,
            shards,
        )
        assert (ran.subdomain.own < ran.problem.model.dim) == (shards > 1)
        if name in ("ring", "snapshots", "points"):
            assert ran.twin.subdomain is ran.subdomain or shards == 1
        assert shared.keys() == alone.keys()
        for field in alone:
            np.testing.assert_allclose(
                shared[field], alone[field], rtol=0, atol=1e-10, err_msg=f"{field}, {shards}"
            )


@pytest.mark.parametrize("name", LARGE)
def test_large_subdomains_agree_with_one_rank(name, monkeypatch):
    build, data, options, size = LARGE[name]
    monkeypatch.setitem(JOBS, name, (build, data, options))
    plan, comm = Plan(6, (size, 5), (1, 1)), world()
    problem = problem_of(name, "vanilla")
    alone = on_one_rank(problem, plan)
    share_every_term(monkeypatch)
    shards = min(comm.size, 3)
    shared, ran = run(replace(problem, state_shards=shards), plan, comm)
    assert ran.layout.shards == shards
    for field in alone:
        np.testing.assert_allclose(shared[field], alone[field], rtol=0, atol=1e-10, err_msg=field)


@pytest.mark.parametrize("name", ["tiles", "tiles of plain sensors", "ring"])
def test_pieces_need_each_other_only_if_the_model_links_them(name):
    problem = replace(problem_of(name, "vanilla"), state_shards=min(world().size, 3))
    _, ran = run(problem, Plan(6, (5,), (1,)), world())
    assert ran.subdomain.isolated == (name != "ring") == (not problem.method.cuts(3).neighbours)


@pytest.mark.parametrize("name", ["ring", "points"])
def test_replicas_on_teams_of_their_own_agree_with_one_rank(name):
    plan, problem, comm = Plan(6, (9, 7), (3, 2)), problem_of(name, "vanilla"), world()
    shards = 2 if comm.size % 2 == 0 else comm.size
    shared, ran = run(replace(problem, state_shards=shards), plan, comm)
    alone = on_one_rank(problem, plan)
    assert ran.layout.shards == shards
    for field in alone:
        np.testing.assert_allclose(shared[field], alone[field], rtol=0, atol=1e-10, err_msg=field)


def test_each_reading_is_interpolated_on_one_rank_alone():
    space, comm, rng = grid().space, world(), np.random.default_rng(0)
    places = rng.uniform(0, 10, (200, 2))
    snapshot = Snapshot(rng.normal(size=200), np.ones(200), places)
    subdomain = SharedSubdomain(space, Localization("gaspari-cohn", 3.0), comm, 0.0)
    whole, part = (located(snapshot, space, space.size, one) for one in (None, subdomain))
    assert np.array_equal(part.rows, whole.rows)
    assert sum(comm.allgather(part.C.nnz)) == whole.C.nnz
    x = rng.normal(size=(space.size, 3))
    share, C = subdomain.readers(part.coords, part.C)
    assert np.allclose(C @ x[subdomain.states.numbers], (whole.C @ x)[share.numbers], atol=1e-13)


def test_python_gets_whole_estimates_and_whole_particles():
    from mpi4py import MPI

    model, data, comm = ring(), gappy(ring()), world()
    keys = {"first": 6, "particles": 9, "settings": FilterSettings(**WIDE), "components": [40, 3]}
    cut = {"comm": MPI.COMM_WORLD, "state_shards": comm.size}
    alone, shared = (
        enkbf.run_filter(model, data, final_ensemble=True, **keys, **more) for more in ({}, cut)
    )
    assert shared.state_shards == comm.size
    np.testing.assert_allclose(shared.mean, alone.mean, rtol=0, atol=1e-10)
    particles = np.hstack(comm.allgather(shared.ensembles[6, 0, 6]))
    np.testing.assert_allclose(particles, alone.ensembles[6, 0, 6], rtol=0, atol=1e-10)
    online = enkbf.OnlineFilter(model, **keys, **cut)
    for edges, dY in data.pieces(0, 3 * DT):
        online.observe(edges[1:], dY=dY)
    np.testing.assert_allclose(online.estimate().mean, alone.mean[-1], rtol=0, atol=1e-10)
    online.close()
    with pytest.raises(InputError, match="state_shards is 7, which does not divide"):
        enkbf.run_filter(model, data, **keys, **cut | {"state_shards": 7})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": np.append(np.zeros(46), 1e200)}, "diverged"),
        (
            {"A": None, "drift": np.sqrt, "m0": np.append(np.full(46, 99.0), -99)},
            "NaN for component 46",
        ),
    ],
)
def test_every_piece_hears_of_a_failure_in_one(changes, message):
    model, near = ring(**changes), FilterSettings(localization=Localization("gaspari-cohn", 2.0))
    problem = Problem(
        model, gappy(model), near, 1, outputs=Outputs(0.0, 3 * DT), state_shards=world().size
    )
    with pytest.raises(DivergenceError, match=message):
        run(problem, Plan(6, (3,), (1,)), world())
