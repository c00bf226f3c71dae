"""Every gain form against the equations in NumPy, given the same noise."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import block_diag
from scipy.sparse.linalg import aslinearoperator
from twins import increments, numpy_step, random_fields, random_model

from hpc_enkbf import (
    FilterSettings,
    Localization,
    Model,
    Observations,
    advection_diffusion,
    ou_blocks,
)
from hpc_enkbf.estimators.multilevel.estimator import MultilevelEstimator
from hpc_enkbf.estimators.plan import Plan
from hpc_enkbf.estimators.problem import Problem
from hpc_enkbf.methods.bucy.forecaster import Forecaster
from hpc_enkbf.methods.bucy.fused.patches import patch_order
from hpc_enkbf.models.integrators import INTEGRATORS
from hpc_enkbf.parallel import Comm

LEVEL, STEPS = 8, 4
DT = 2.0**-LEVEL
GC = {"localization": Localization("gaspari-cohn", 4.0)}


def matrix_free():
    fields = random_fields(9, 7)
    fields["R1_sqrt"] = fields.pop("R1")[:, :5]
    return Model(**fields | {k: aslinearoperator(fields[k]) for k in ("A", "C", "R1_sqrt")})


def far_sensors():
    fields = random_fields(12, 30)
    return Model(**fields | {"obs_coords": np.linspace(-14, 25, 30)})


def odd_blocks():
    """Some neighbouring rows share their columns and some do not. A gap only rescales H."""
    blocks, coords = ou_blocks(37, block=5), np.arange(37)
    return Model(
        A=blocks.A,
        C=blocks.C,
        R1_sqrt=blocks.R1_sqrt,
        R2=np.linspace(0.5, 2, 37),
        m0=6.0,
        P0=1.0,
        state_coords=coords,
        obs_coords=coords,
    )


def uneven_tiles():
    """Tiles of unlike sizes, with more or fewer sensors than states, and zeros in A and R1^1/2."""
    rng = np.random.default_rng(2)
    states, sensors = np.array([[10, 1, 32, 9, 20, 14], [3, 2, 32, 13, 17, 14]])
    return Model(
        A=block_diag([np.triu(rng.normal(0, 0.3, (n, n)), -3) - np.eye(n) for n in states]),
        C=block_diag([rng.normal(0, 0.3, shape) for shape in zip(sensors, states, strict=True)]),
        R1_sqrt=block_diag([np.tril(rng.normal(0, 0.3, (n, n))) for n in states]),
        R2=np.linspace(0.5, 2, sensors.sum()),
        m0=1.0,
        P0=1.0,
        state_coords=np.repeat(np.arange(6), states),
        obs_coords=np.repeat(np.arange(6), sensors),
    )


def blocks_of(radius):
    return {"localization": Localization("blocks", radius)}


CASES = {
    "dense in the sweep": (random_model, {"gain": "dense"}),
    "dense in BLAS": (lambda: random_model(75, 66), {"gain": "dense"}),
    "dense, diagonal H": (lambda: advection_diffusion(61), {"gain": "dense"}),
    "ensemble space": (random_model, {"gain": "ensemble"}),
    "ensemble space, diagonal H": (lambda: advection_diffusion(301), {"gain": "ensemble"}),
    "ensemble space, matrix-free": (matrix_free, {"gain": "ensemble"}),
    "localized ring": (lambda: advection_diffusion(43), GC),
    "localized torus": (lambda: advection_diffusion((9, 11), observe_every=2), GC),
    "localized, flat top": (
        lambda: advection_diffusion((7, 6)),
        {"localization": Localization("flat-top", 3.0)},
    ),
    "localized blocks": (lambda: ou_blocks(35), blocks_of(10.0)),
    "localized odd blocks": (odd_blocks, blocks_of(5.0)),
    "localized uneven tiles": (uneven_tiles, blocks_of(1.0)),
    "localized across blocks": (odd_blocks, blocks_of(8.0)),
    "localized, dense operators": (lambda: random_model(75, 66), GC),
    "localized, far sensors": (far_sensors, GC),
    "localized, matrix-free": (matrix_free, GC),
}


def run_pair(model, settings, size, dY):
    """Run a coupled term. Returns its noise address, its first particles and both last ones."""
    source = Observations(DT * np.arange(STEPS + 1), dY=dY)
    plan = Plan(LEVEL - 1, (2, size), (1, 1))
    estimator = MultilevelEstimator(Problem(model, source, settings, seed=3), plan, Comm())
    (pair,) = (r.ensembles for r in estimator.pool.running if r.term.coupled)
    start = pair[LEVEL].particles.copy()
    estimator.advance(STEPS)
    return pair[LEVEL].draw, start, pair[LEVEL].particles, pair[LEVEL - 1].particles


def numpy_pair(model, settings, draw, start, dY):
    fine = coarse = start
    for k in range(0, STEPS, 2):
        noise = [z for s in (k, k + 1) for z in increments(draw, s, model, start.shape[1], DT)]
        W1, V1, W2, V2 = (z - bool(settings.centred) * z.mean(axis=1, keepdims=True) for z in noise)
        fine, n = numpy_step(model, settings, fine, dY[k], W1, V1, DT, t=k * DT)
        kick = n if settings.coupling == "quiet" and settings.variant != "transport" else None
        fine, _ = numpy_step(model, settings, fine, dY[k + 1], W2, V2, DT, kick, (k + 1) * DT)
        both = dY[k] + dY[k + 1], W1 + W2, V1 + V2
        coarse, _ = numpy_step(model, settings, coarse, *both, 2 * DT, t=k * DT)
    return fine, coarse


def data(model):
    return np.sqrt(DT) * np.random.default_rng(1).standard_normal((STEPS, model.obs_dim))


def assert_matches(model, settings, size, dY, atol=1e-11):
    draw, start, *found = run_pair(model, settings, size, dY)
    for ours, theirs in zip(found, numpy_pair(model, settings, draw, start, dY), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=atol)


@pytest.mark.parametrize("coupling", ["plain", "quiet"])
@pytest.mark.parametrize("scheme", ["euler", "tamed"])
@pytest.mark.parametrize("variant", ["vanilla", "deterministic"])
@pytest.mark.parametrize("case", CASES)
def test_a_coupled_pair_follows_the_equations(case, variant, scheme, coupling):
    build, options = CASES[case]
    model, settings = build(), FilterSettings(variant, scheme, coupling, **options)
    assert_matches(model, settings, 171, data(model))
    for size, centred in (13, False), (45, True):
        assert_matches(model, replace(settings, inflation=0.3, centred=centred), size, data(model))


@pytest.mark.parametrize("variant", ["vanilla", "deterministic"])
@pytest.mark.parametrize("case", CASES)
def test_a_missing_sensor_is_a_removed_row(case, variant):
    build, options = CASES[case]
    model = build()
    dY = data(model)
    dY[:2, 1::3] = dY[2:, ::2] = np.nan
    assert_matches(model, FilterSettings(variant, "tamed", "quiet", **options), 53, dY)


def forced(model, form):
    """`model` with an input, given in one of the three ways."""
    names = "C", "R1_sqrt", "R2", "P0_sqrt", "m0", "state_coords", "obs_coords", "period"
    push = np.cos(np.arange(model.dim))

    def drift(x, t):
        return model.A @ x - x**3 / 50 + np.sin(99 * t) * push[:, None]

    dynamics = {
        "A": {"A": model.A, "b": lambda t: np.sin(99 * t) * push},
        "drift": {"drift": drift},
        "step": {"step": lambda x, t, dt: x + dt * drift(x, t + dt / 2)},
    }
    return Model(**{name: getattr(model, name) for name in names}, **dynamics[form])


WAYS = [*itertools.product(["A", "drift"], INTEGRATORS), ("step", "auto")]


@pytest.mark.parametrize(("form", "integrator"), WAYS)
@pytest.mark.parametrize("case", CASES)
def test_every_integrator_follows_the_equations(case, form, integrator):
    build, options = CASES[case]
    model = forced(build(), form)
    for variant in "vanilla", "deterministic":
        settings = FilterSettings(variant, integrator=integrator, inflation=0.3, **options)
        assert_matches(model, replace(settings, centred=variant == "vanilla"), 43, data(model))


@pytest.mark.parametrize(("form", "integrator"), WAYS)
@pytest.mark.parametrize("case", ["dense in the sweep", "ensemble space, matrix-free"])
def test_the_transport_variant_follows_the_equations(case, form, integrator):
    build, options = CASES[case]
    model = forced(build(), form)
    settings = FilterSettings("transport", integrator=integrator, **options)
    assert_matches(model, settings, 43, data(model))


@pytest.mark.parametrize(
    ("build", "options", "starts"),
    [
        (*CASES["localized blocks"], [0, 10, 20, 30, 35]),
        (*CASES["localized odd blocks"], [*range(0, 37, 5), 37]),
        (*CASES["localized uneven tiles"], [0, 10, 11, 43, 52, 72, 86]),
        (*CASES["localized across blocks"], []),
        (*CASES["localized ring"], []),
        (lambda: ou_blocks(40), GC, []),
        (lambda: ou_blocks(40), blocks_of(5.0), []),
        (lambda: ou_blocks(66, block=33), blocks_of(33.0), []),
    ],
)
def test_only_small_independent_blocks_become_tiles(build, options, starts):
    sweep = Forecaster(build(), FilterSettings(**options)).with_gain
    assert list(getattr(sweep.tables, "state", [])) == starts


@pytest.mark.parametrize("case", ["localized uneven tiles", "localized across blocks"])
def test_an_ensemble_of_several_panels_follows_the_equations(case):
    build, options = CASES[case]
    model = build()
    assert_matches(model, FilterSettings("vanilla", "tamed", "quiet", **options), 1100, data(model))


def test_tiles_survive_a_mean_a_million_times_the_spread():
    tiles = ou_blocks(20)
    fields = {name: getattr(tiles, name) for name in ("C", "R1_sqrt", "state_coords", "obs_coords")}
    model = Model(**fields, A=tiles.A * 1e-6, R2=1.0, m0=1e6, P0=1.0)
    settings = FilterSettings("vanilla", "tamed", "quiet", **blocks_of(10.0))
    assert len(Forecaster(model, settings).with_gain.tables.state) == 3
    assert_matches(model, settings, 40, model.C @ np.full(20, 1e6 * DT) + data(model), atol=1e-8)


@pytest.mark.parametrize("shape", [(6, 8), (4, 6, 8)])
def test_the_patches_of_a_grid_are_squares_in_any_numbering(shape):
    grid = np.indices(shape).reshape(len(shape), -1).T
    for coords in grid, np.random.default_rng(0).permutation(grid):
        order = patch_order(coords, len(coords))
        assert sorted(order) == list(range(len(coords)))
        assert (np.ptp(coords[order].reshape(-1, 4, len(shape)), axis=1).sum(axis=1) == 2).all()


@pytest.mark.parametrize("options", [GC, {"gain": "dense"}, {"gain": "ensemble"}], ids=str)
@pytest.mark.parametrize("dim", [12, 60])
def test_the_covariance_survives_a_mean_a_million_times_the_spread(options, dim):
    # Uncentred sums would be wrong by 1e-4 in the gain, and 1e-5 in the particles.
    model = advection_diffusion(dim, damping=0.0, initial_mean=1e6)
    settings = FilterSettings("vanilla", "tamed", "quiet", **options)
    assert_matches(model, settings, 40, 1e6 * DT + data(model), atol=1e-8)


@pytest.mark.parametrize("kind", ["odd grid", "scattered"])
def test_patches_are_compact_off_a_neat_grid_too(kind):
    grid = np.argwhere(np.ones((41, 43))).astype(float)
    coords = grid if kind == "odd grid" else np.random.default_rng(0).uniform(0, 42, grid.shape)
    order = patch_order(coords, len(coords))
    assert set(order) == set(range(len(coords)))
    widths = np.ptp(coords[order.reshape(-1, 4)], axis=1).max(axis=1)
    assert widths.mean() < (1.2 if kind == "odd grid" else 2.2)
    assert widths.max() < (4 if kind == "odd grid" else 8)
