"""Forcing, a user's step, initial samples and the transport variant."""

import numpy as np
import pytest
from scipy.linalg import expm

import hpc_enkbf as enkbf

A = np.array([[-0.5, 2.0], [-2.0, -1.0]])
REST = {"C": [[1.0, 0.0]], "R1": 0.5, "R2": 0.2, "m0": [1.0, -1.0], "P0": 1.0}
DATA = enkbf.Observations(np.linspace(7, 8.5, 13), rate=np.cos(np.arange(12.0))[:, None])
TIMES = np.linspace(6, 10, 4001)


def push(t):
    return np.array([3 * np.sin(4 * t), 2.0])


def step(x, t, dt):
    return expm(A * dt) @ x + dt * push(t + dt / 2)[:, None]


FORMS = {
    "function": {"A": A, "b": push},
    "table": {"A": A, "b": [push(t) for t in TIMES], "b_time": TIMES},
    "drift": {"drift": lambda x, t: A @ x + push(t)[:, None]},
    "drift and b": {"drift": lambda x: A @ x, "b": push},
    "step": {"step": step},
}


@pytest.mark.parametrize("variant", ["deterministic", "vanilla", "transport"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_forced_model_converges_to_one_exact_filter(form, variant):
    times = {"outputs": [7.7, 8.5, 8.9]}
    exact = enkbf.exact_filter(
        enkbf.Model(**FORMS["function"], **REST), DATA, level=9, scheme="continuous", **times
    )
    model, errors = enkbf.Model(**FORMS[form], **REST), []
    for particles in [16000], [16000, 2000, 800, 300, 100]:
        settings = enkbf.FilterSettings(variant, integrator="auto" if form == "step" else "euler")
        result = enkbf.run_filter(
            model, DATA, first=4, particles=particles, replicas=2, settings=settings, **times
        )
        errors.append(np.abs(result.mean - exact.mean).max())
    assert errors[1] < min(0.025, errors[0] / 2)
    np.testing.assert_allclose(result.variance, exact.variance, rtol=0.05)


def test_a_twin_follows_the_forced_model():
    paths = [
        enkbf.Twin(enkbf.Model(**FORMS[form], **REST), 3).truth(2.0)
        for form in ("function", "drift", "step")
    ]
    np.testing.assert_allclose(paths, [paths[0]] * 3, atol=0.05)
    assert np.abs(paths[0] - enkbf.Twin(enkbf.Model(A=A, **REST), 3).truth(2.0)).max() > 0.5


@pytest.mark.parametrize("form", FORMS)
def test_the_online_filter_passes_the_same_times(form):
    model = enkbf.Model(**FORMS[form], **REST)
    online = enkbf.OnlineFilter(model, first=6, particles=[16, 8], start=7.0)
    for time, rate in zip(DATA.time[1:], np.cos(np.arange(12.0)), strict=True):
        online.observe(time, rate=rate)
    whole = enkbf.run_filter(model, DATA, first=6, particles=[16, 8])
    np.testing.assert_allclose(online.estimate().mean, whole.mean[-1], atol=1e-12)


def test_a_step_may_work_in_place():
    def in_place(x, t, dt):
        x[:] = step(x, t, dt)
        return x

    one, other = (
        enkbf.run_filter(enkbf.Model(step=g, **REST), DATA, first=4, particles=[16, 8]).mean
        for g in (step, in_place)
    )
    np.testing.assert_array_equal(one, other)


def test_a_parameter_with_a_default_is_not_taken_for_the_time():
    def run(drift):
        return enkbf.run_filter(enkbf.Model(drift=drift, **REST), DATA, first=4, particles=8).mean

    expected = run(lambda x: -2 * x)
    np.testing.assert_array_equal(run(lambda x, rate=2: -rate * x), expected)
    with pytest.warns(UserWarning, match="second parameter, t, has a default"):
        np.testing.assert_array_equal(run(lambda x, t=2: -t * x), expected)


def test_initial_samples_are_dealt_out_whole():
    samples = np.random.default_rng(0).exponential(size=(2, 24))
    model = enkbf.Model(A=0.0, C=[[1, 0]], R1=1e-30, R2=1.0, initial=samples)
    blind = enkbf.Observations([0.0, 1.0], rate=[[np.nan]])
    result = enkbf.run_filter(model, blind, first=0, particles=[48, 10], final_ensemble=True)
    np.testing.assert_allclose(np.sort(result.ensembles[0, 0, 0]), np.sort(np.tile(samples, 2)))
    chosen = np.abs(result.ensembles[1, 0, 1][:, :, None] - samples[:, None]).sum(axis=0)
    assert chosen.min(axis=1).max() < 1e-12 and len(set(chosen.argmin(axis=1))) == 10
    np.testing.assert_allclose(result.mean[-1], samples.mean(axis=1))
    assert np.abs(samples.T - enkbf.Twin(model, 1).truth(0.0)).sum(axis=1).min() == 0


def test_the_transport_variant_has_no_noise_after_the_start():
    model = enkbf.Model(A=0.0, C=[[1, 0]], R1=[[2, 1], [1, 3]], R2=1.0, P0=1e-4, m0=0.0)
    blind = enkbf.Observations([0.0, 1.0], rate=[[np.nan]])
    settings = enkbf.FilterSettings("transport")
    result = enkbf.run_filter(model, blind, first=2, particles=5, settings=settings)
    np.testing.assert_allclose(np.diff(result.variance, axis=0), [[2, 3]])
    np.testing.assert_allclose(result.mean[1], result.mean[0], atol=1e-12)


@pytest.mark.parametrize(
    ("fields", "options", "message"),
    [
        ({"A": A, "b": [1, 2, 3]}, {}, r"b has shape \(3,\); expected \(2,\)"),
        ({"A": A, "b": np.ones((5, 2))}, {}, "give those times as b_time"),
        ({"A": A, "b": np.ones((2, 3)), "b_time": [0, 1, 2]}, {}, r"expected \(3, 2\)"),
        ({"A": A, "b": np.ones((2, 2)), "b_time": [0, 1.5]}, {}, "cover the run, 7 to 8.5"),
        ({"A": A, "b": np.ones((2, 2)), "b_time": [9, 7]}, {}, "strictly increase"),
        ({"A": A, "b_time": [7, 9]}, {}, "b_time but no b"),
        ({"A": A, "b": lambda t: [0, np.nan if t > 8 else 0]}, {}, r"b\(8.0625\)\[1\] is NaN"),
        ({"A": -np.ones((32, 2, 2))}, {}, r"give drift\(x, t\)"),
        ({"step": step, "b": 1.0}, {}, "both step and b"),
        ({"step": step, "A": A}, {}, "both A and step"),
        ({"step": lambda x, dt: x}, {}, r"expected \(x, t, dt\)"),
        ({"step": lambda x, t, dt: None}, {}, "step returned nothing"),
        ({"step": step}, {"integrator": "rk4"}, "a step of its own"),
        ({"drift": lambda t, x: x}, {}, "with the states first"),
        ({"A": A, "initial": np.ones((2, 5))}, {}, "both m0 and initial"),
        ({"A": A, "initial": np.ones((5, 2)), "m0": None, "P0": None}, {}, "sample in each column"),
        ({"A": A}, {"integrator": "rk45"}, "integrator is 'rk45'"),
        ({"A": A, "P0": [1, 0]}, {"variant": "transport"}, "the prior has rank 1"),
        ({"A": -np.ones(8), "C": np.ones((1, 8)), "m0": 0}, {"variant": "transport"}, "d = 8"),
        (
            {"A": A},
            {"variant": "transport", "localization": enkbf.Localization("blocks", 1)},
            "cannot be localized",
        ),
    ],
)
def test_mistakes_are_named(fields, options, message):
    with pytest.raises(enkbf.InputError, match=message):
        model, settings = enkbf.Model(**REST | fields), enkbf.FilterSettings(**options)
        enkbf.run_filter(model, DATA, first=4, particles=8, settings=settings)
