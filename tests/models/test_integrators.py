"""Each integrator's order and variance rate, and the implicit one's solves."""

import numpy as np
import pytest
from scipy.sparse import diags_array
from scipy.sparse.linalg import aslinearoperator

import hpc_enkbf as enkbf
from hpc_enkbf.estimators.problem import Problem
from hpc_enkbf.linalg.roots import DenseFactors, compressed, factor
from hpc_enkbf.models.integrators import INTEGRATORS
from hpc_enkbf.models.jacobian import Jacobians
from hpc_enkbf.parallel import Comm
from hpc_enkbf.planning import Notes, measure_level
from hpc_enkbf.planning.probe import Probe
from hpc_enkbf.schedule.outputs import Outputs

ORDERS = {"euler": 1, "rk4": 4, "implicit": 1}
BLIND = enkbf.Observations([1.0, 3.0], rate=[[np.nan]])
KNOWN = {"C": 1.0, "R1": 0.0, "R2": 0.1, "P0": 0.0}


def response(t):
    return 3 / 17 * (np.sin(4 * t) - 4 * np.cos(4 * t))


CLOSED_FORMS = {
    "forced matrix": ({"A": -1.0, "b": lambda t: 3 * np.sin(4 * t)}, response),
    "forced drift": ({"drift": lambda x, t: 3 * np.sin(4 * t) - x}, response),
    "nonlinear": ({"drift": lambda x, t: -t * x**2}, lambda t: 2 / (t**2 + 1)),
}


@pytest.mark.parametrize("name", INTEGRATORS)
@pytest.mark.parametrize("case", CLOSED_FORMS)
def test_order_on_a_closed_form(case, name):
    dynamics, solution = CLOSED_FORMS[case]
    model, errors = enkbf.Model(**dynamics, **KNOWN, m0=[solution(1.0)]), []
    for level in 5, 6, 7:
        settings = enkbf.FilterSettings(integrator=name)
        result = enkbf.run_filter(
            model,
            BLIND,
            outputs=[1.7, 2.9],
            first=3,
            particles=[2] * (level - 2),
            settings=settings,
        )
        errors.append(np.abs(result.mean[:, 0] - solution(result.time)).max())
    np.testing.assert_allclose(-np.diff(np.log2(errors)), ORDERS[name], atol=0.15)


def variance_rate(name, variant, coupling, every):
    model = enkbf.advection_diffusion(6)
    settings = enkbf.FilterSettings(variant, coupling=coupling, integrator=name)
    outputs = Outputs(0.0, 0.5, every)
    problem = Problem(model, enkbf.Twin(model, 1, level=10), settings, 0, outputs=outputs)
    coarse, fine = (
        measure_level(problem, Probe.whole(0.5), k, 32, 32, Notes(Comm())).difference
        for k in (6, 9)
    )
    return np.log2(coarse.variance / fine.variance) / 3


@pytest.mark.parametrize(
    ("variant", "every"),
    [pytest.param("deterministic", 0.5, marks=pytest.mark.slow), ("vanilla", 0.1537)],
)
@pytest.mark.parametrize("name", INTEGRATORS)
def test_quiet_keeps_its_variance_rate(name, variant, every):
    assert variance_rate(name, variant, "quiet", every) > 1.8


def test_plain_does_not_reach_that_rate():
    assert variance_rate("implicit", "vanilla", "plain", 0.1537) < 1.6


def heat(dim):
    return diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(dim, dim)).tocsr() * 1e4


STIFF = {
    "sparse": (300, {"A": heat(300)}),
    "dense": (70, {"A": heat(70).toarray() + 1.0}),
    "matrix-free": (300, {"A": aslinearoperator(heat(300))}),
    "reaction and diffusion": (3000, {"drift": lambda x: heat(3000) @ x + 5 * (x - x**3)}),
    "unlike particles": (3, {"drift": lambda x: 100 * np.roll(x, 1, axis=0) - 1e4 * x**3}),
    "saturating": (1, {"drift": lambda x: -1e4 * np.arctan(x)}),
    "fast rotation": (2, {"drift": lambda x: 1e4 * np.stack([x[1], -x[0]])}),
}


@pytest.mark.parametrize("case", STIFF)
def test_the_implicit_step_solves_its_equation(case):
    dim, dynamics = STIFF[case]
    model = enkbf.Model(**dynamics, C=1, R1=1, R2=1, P0=1, m0=np.zeros(dim))
    x = 3 * np.random.default_rng(0).standard_normal((dim, 37))
    y = INTEGRATORS["implicit"](model).advance(x, 0.0, 0.1)
    np.testing.assert_allclose(y - 0.1 * model.tendency(y), x, rtol=0, atol=1e-8)


def test_a_large_sparse_jacobian_takes_few_evaluations():
    grid, columns = enkbf.advection_diffusion((100, 120)), []

    def drift(x):
        columns.append(x.shape[1])
        return grid.A @ x

    model = enkbf.Model(drift=drift, C=1, R1=1, R2=1, P0=1, m0=np.zeros(grid.dim))
    assert abs(Jacobians(model)(np.ones((grid.dim, 1)), 0.0) - grid.A).max() < 1e-8
    assert sum(columns) < grid.dim / 10


def test_a_smooth_factor_is_compressed_and_a_rough_one_is_not():
    x, units = np.linspace(0, 1, 300), np.logspace(-6, 6, 300)
    smooth = np.exp(-((x[:, None] - x) ** 2) / 0.02)
    root = factor("R1", smooth * np.outer(units, units), DenseFactors())
    thin = compressed(root)
    assert thin is not root and compressed(rough := root + np.diag(units)) is rough
    scaled = (thin @ np.eye(300)) / units[:, None]
    np.testing.assert_allclose(scaled @ scaled.T, smooth, atol=1e-10)


@pytest.mark.parametrize("form", ["A", "drift"])
def test_a_stiff_filter_converges_from_long_steps(form):
    A, places = heat(30), np.linspace(0, np.pi, 32)[1:-1]
    smooth = np.sin(np.outer(places, [1, 2]))
    rest = {"C": np.eye(30)[::10], "R1_sqrt": 10 * smooth, "R2": 0.01, "P0_sqrt": smooth, "m0": 0}
    data = enkbf.Observations(np.linspace(0, 1, 5), rate=np.full((4, 3), 2.0))
    exact = enkbf.exact_filter(enkbf.Model(A=A, **rest), data, level=2)
    model = enkbf.Model(**({"A": A} if form == "A" else {"drift": lambda x: A @ x}), **rest)
    settings = enkbf.FilterSettings(integrator="implicit")
    result = enkbf.run_filter(model, data, first=8, particles=[512, 128, 64], settings=settings)
    assert np.abs(result.mean[-1] - exact.mean[-1]).max() < 0.25 * np.sqrt(exact.variance[-1].max())
    assert np.abs(exact.mean[-1]).max() > np.sqrt(exact.variance[-1].max())
