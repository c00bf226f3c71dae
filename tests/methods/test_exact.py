"""The exact filter: its recursion, its three methods, its order and its refusals."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.sparse import diags_array, eye_array
from scipy.sparse.linalg import aslinearoperator

from hpc_enkbf import (
    DivergenceError,
    InputError,
    Model,
    Observations,
    advection_diffusion,
    exact_filter,
    ou_blocks,
)

SCHEMES = ["euler", "continuous"]
TIME = np.linspace(5, 6, 17)


def random_matrices(blocks=((3, 2), (1, 1), (2, 3), (3, 1), (2, 0))):
    """Independent blocks of the given (states, sensors), with both shuffled."""
    rng = np.random.default_rng(3)
    states, sensors = zip(*blocks, strict=True)
    x, y = rng.permutation(sum(states)), rng.permutation(sum(sensors))

    def draw(rows, columns):
        return 0.5 * block_diag(*(rng.normal(size=s) for s in zip(rows, columns, strict=True)))

    def covariance(sizes, order):
        factor = draw(sizes, sizes)[order]
        return factor @ factor.T + 0.5 * np.eye(len(order))

    return {
        "A": draw(states, states)[np.ix_(x, x)] - np.eye(len(x)),
        "C": draw(sensors, states)[np.ix_(y, x)],
        "R1": covariance(states, x),
        "R2": covariance(sensors, y),
        "P0": covariance(states, x),
        "m0": rng.normal(size=len(x)),
    }


def increments(sensors):
    return np.random.default_rng(4).normal(scale=0.25, size=(16, sensors))


def solve(model, dY=None, **options):
    source = Observations(TIME, dY=increments(model.obs_dim) if dY is None else dY)
    return exact_filter(model, source, **{"horizon": 1, "output_every": 0.25, "level": 6} | options)


def distance(one, other):
    fields = ("mean", "variance", "log_likelihood")
    return max(np.abs(getattr(one, name) - getattr(other, name)).max() for name in fields)


@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize("method", ["dense", "blocks"])
def test_euler_is_the_textbook_recursion_with_missing_rows_removed(method, missing):
    given = random_matrices()
    dY = increments(7)
    dY[np.random.default_rng(5).uniform(size=dY.shape) < missing] = np.nan
    m, P, log_likelihood, dt = given["m0"], given["P0"], 0.0, 1 / 32
    for increment in np.repeat(dY / 2, 2, axis=0):
        seen = ~np.isnan(increment)
        C, R2, dy = given["C"][seen], given["R2"][np.ix_(seen, seen)], increment[seen]
        K = P @ C.T @ np.linalg.inv(R2)
        B = np.eye(len(m)) + (given["A"] - K @ C) * dt
        log_likelihood += C @ m @ np.linalg.solve(R2, dy - C @ m * dt / 2)
        m = m + given["A"] @ m * dt + K @ (dy - C @ m * dt)
        P = B @ P @ B.T + (given["R1"] + K @ R2 @ K.T) * dt

    solution = solve(Model(**given), dY, level=5, method=method)
    np.testing.assert_array_equal(solution.time, TIME[::4])
    np.testing.assert_allclose(solution.mean[[0, -1]], [given["m0"], m], atol=1e-12)
    np.testing.assert_allclose(solution.variance[-1], np.diag(P), atol=1e-12)
    np.testing.assert_allclose(solution.log_likelihood[[0, -1]], [0, log_likelihood], atol=1e-12)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("build", "method"),
    [
        (lambda: Model(**random_matrices()), "blocks"),
        (lambda: ou_blocks(40), "blocks"),
        (lambda: advection_diffusion((35,)), "fourier"),
        (lambda: advection_diffusion((5, 8)), "fourier"),
    ],
)
def test_structured_methods_agree_with_dense(build, method, scheme):
    model = build()
    structured = solve(model, scheme=scheme)
    assert structured.method == method
    assert distance(structured, solve(model, scheme=scheme, method="dense")) < 1e-9


@pytest.mark.parametrize("coupled", ["A", "C", "R1", "R2", "P0"])
def test_any_matrix_can_join_blocks(coupled):
    given = {name: np.eye(3) for name in ("A", "C", "R1", "R2", "P0")}
    given[coupled][0, 2] = given[coupled][2, 0] = 0.5
    model = Model(**given, m0=np.arange(3.0))
    assert distance(solve(model, method="blocks"), solve(model, method="dense")) < 1e-12


def test_linear_operators_are_accepted():
    given = random_matrices()
    wrapped = given | {"A": aslinearoperator(given["A"])}
    assert distance(solve(Model(**wrapped)), solve(Model(**given))) < 1e-12


@pytest.mark.parametrize("method", ["dense", "blocks", "fourier"])
def test_scalar_closed_form(method):
    """With A = 0, C = R1 = R2 = 1 and a constant rate r, P is a coth and m − r a cosech."""
    one = np.eye(1)
    model = Model(A=0 * one, C=one, R1=one, R2=one, P0=2 * one, m0=np.array([3.0]))
    solution = solve(model, np.full((16, 1), 0.5 / 16), level=8, scheme="continuous", method=method)
    phase = solution.time - 5 + np.arctanh(1 / 2)
    offset = 2.5 * np.sinh(phase[0])
    np.testing.assert_allclose(solution.variance[:, 0], 1 / np.tanh(phase), atol=1e-9)
    np.testing.assert_allclose(solution.mean[:, 0], 0.5 + offset / np.sinh(phase), atol=1e-9)
    log_likelihood = (0.25 * (phase - phase[0]) + offset**2 * (1 / np.tanh(phase) - 2)) / 2
    np.testing.assert_allclose(solution.log_likelihood, log_likelihood, atol=1e-9)


def test_euler_is_of_first_order_and_continuous_is_exact():
    model = Model(**random_matrices([(6, 4)]))
    truth = solve(model, level=10, scheme="continuous")
    assert truth.method == "dense"
    errors = [distance(solve(model, level=level, scheme="euler"), truth) for level in (6, 7, 8)]
    np.testing.assert_allclose(-np.diff(np.log2(errors)), 1, atol=0.2)
    assert distance(solve(model, level=4, scheme="continuous"), truth) < 1e-10


@pytest.mark.parametrize("method", ["dense", "fourier"])
@pytest.mark.parametrize(("a", "r", "p0"), [(-1e6, 1.0, 1.0), (0.0, 1e-10, 1.0), (2.0, 1.0, 1e12)])
def test_one_long_step_reaches_the_steady_state(method, a, r, p0):
    model = Model(A=a, b=3.0, C=1.0, R1=1.0, R2=r, P0=p0, m0=[5.0])
    data = Observations([0.0, 16.0], rate=[[2.0]])
    solution = exact_filter(model, data, level=-4, method=method)
    rate = np.sqrt(a**2 + 1 / r)
    variance = 1 / (rate - a)
    assert solution.scheme == "continuous"
    np.testing.assert_allclose(solution.variance[-1], variance, rtol=1e-8)
    np.testing.assert_allclose(solution.mean[-1], (3 + 2 * variance / r) / rate, rtol=1e-8)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_forced_forecast_off_the_grid_is_the_same_by_every_method(scheme):
    ring = advection_diffusion(35)
    model = Model(A=ring.A, b=lambda t: np.sin(t + np.arange(35)), C=1, R1=1, R2=1, P0=1, m0=0)
    options = {"horizon": None, "output_every": None, "outputs": [5.3, 6.47], "scheme": scheme}
    solution = solve(model, **options)
    assert (solution.method, list(solution.time)) == ("fourier", [5, 5.3, 6.47])
    assert distance(solution, solve(model, **options, method="dense")) < 1e-9


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_sensor_never_seen_is_a_sensor_removed(scheme):
    given, dY = random_matrices([(6, 4)]), increments(4)
    dY[:, 0] = np.nan
    reduced = Model(**given | {"C": given["C"][1:], "R2": given["R2"][1:, 1:]})
    with_gap = solve(Model(**given), dY, scheme=scheme)
    assert distance(with_gap, solve(reduced, dY[:, 1:], scheme=scheme)) < 1e-12


def test_gaps_rule_out_fourier():
    model, dY = advection_diffusion((35,)), increments(35)
    dY[3, 4] = np.nan
    assert solve(model, dY).method == "dense"
    with pytest.raises(InputError, match="gaps"):
        solve(model, dY, method="fourier")


def test_a_model_that_fits_no_method_is_told_why():
    dim = 2001
    identity = eye_array(dim, format="csr")
    chain = diags_array([-np.ones(dim), np.ones(dim - 1)], offsets=[0, 1], format="csr")
    model = Model(A=chain, C=identity, R1=identity, R2=identity, P0=identity, m0=np.zeros(dim))
    with pytest.raises(InputError, match=r"couple 2001 states.*A is not circulant.*at most 2000"):
        solve(model)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "fft"}, "method is 'fft'"),
        ({"scheme": "tamed"}, "scheme is 'tamed'"),
        ({"horizon": -1}, "horizon is -1"),
        ({"unit": 0}, "unit is 0"),
        ({"method": "fourier"}, "7 sensors observe 11 states"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        solve(Model(**random_matrices()), **options)


def test_an_euler_step_too_long_raises_divergence():
    given = random_matrices()
    with pytest.raises(DivergenceError, match="level 4"):
        solve(Model(**given | {"R2": 1e-4 * given["R2"]}), level=4, scheme="euler")
