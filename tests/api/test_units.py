"""Rescaling any state, any sensor or time gives the rescaled answer, at about the same cost."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from twins import random_fields

import hpc_enkbf as enkbf
from hpc_enkbf.models.integrators import INTEGRATORS

pytestmark = pytest.mark.filterwarnings("error")
NEAR = enkbf.Localization("gaspari-cohn", 5.0)


def powers(count):
    exponents = st.lists(
        st.floats(-6, 6) | st.sampled_from([-6, 6]), min_size=count, max_size=count
    )
    return exponents.map(lambda values: 10.0 ** np.array(values))


def rescaled(states, sensors, time, correlated, as_function):
    """One model and record, with x, the readings and t multiplied by these factors."""
    fields = random_fields(5, 4) | {"obs_coords": [0.2, 1.0, 2.7, 4.0]}
    A, R2 = states[:, None] * fields.pop("A") / states / time, fields["R2"]
    fields |= {"drift": lambda x: A @ x} if as_function else {"A": A}
    fields |= {
        "b": lambda t: states * np.sin(t / time) / time,
        "C": sensors[:, None] * fields["C"] / states,
        "R1": np.outer(states, states) * fields["R1"] / time,
        "R2": np.outer(sensors, sensors) * (R2 if correlated else np.diag(np.diag(R2))) * time,
        "P0": np.outer(states, states) * fields["P0"],
        "m0": states * fields["m0"],
    }
    rate = np.sin(np.arange(36.0)).reshape(9, 4)
    rate[2, 1] = rate[5:7, ::2] = np.nan
    data = enkbf.Observations(time * (3 + 0.13 * np.arange(10)), rate=rate * sensors)
    return enkbf.Model(**fields), data


@settings(derandomize=True, deadline=None, max_examples=12)
@given(powers(5), powers(4), powers(1), st.sampled_from(list(INTEGRATORS)), st.booleans())
@pytest.mark.parametrize(
    ("variant", "correlated", "taper"),
    [
        ("deterministic", True, None),
        ("deterministic", True, NEAR),
        ("deterministic", False, NEAR),
        ("vanilla", False, None),
        ("vanilla", False, NEAR),
        ("transport", True, None),
    ],
)
def test_the_ensemble(variant, correlated, taper, states, sensors, time, integrator, as_function):
    def run(states, sensors, time):
        options = enkbf.FilterSettings(
            variant, "tamed", "quiet", 0.1 / time, taper, "auto", integrator
        )
        problem = rescaled(states, sensors, time, correlated, as_function)
        result = enkbf.run_filter(
            *problem, outputs="data", first=4, particles=[24, 16], unit=time, settings=options
        )
        return np.c_[result.mean / states, result.variance / states**2, result.log_likelihood]

    np.testing.assert_allclose(
        run(states, sensors, time[0]), run(np.ones(5), np.ones(4), 1.0), rtol=0, atol=1e-8
    )


@settings(derandomize=True, deadline=None, max_examples=12)
@given(powers(5), powers(4), powers(1), st.sampled_from(["euler", "continuous"]))
def test_the_exact_filter(states, sensors, time, scheme):
    def run(states, sensors, time):
        problem = rescaled(states, sensors, time, True, False)
        exact = enkbf.exact_filter(*problem, outputs="data", level=4, unit=time, scheme=scheme)
        return np.c_[exact.mean / states, exact.variance / states**2, exact.log_likelihood]

    np.testing.assert_allclose(
        run(states, sensors, time[0]), run(np.ones(5), np.ones(4), 1.0), rtol=0, atol=1e-8
    )


@pytest.mark.parametrize(("variant", "taper"), [("deterministic", NEAR), ("vanilla", None)])
@pytest.mark.slow
def test_a_tolerance_needs_no_unit(variant, taper):
    def run(states, sensors, time):
        problem = rescaled(states, sensors, time, taper is None, False)
        options = enkbf.FilterSettings(variant, localization=taper)
        result = enkbf.run_filter(*problem, tolerance=0.05 * states[0], settings=options)
        work = sum(term.particle_steps(time) for term in result.plan.terms)
        return result.mean[-1] / states, work

    usual_mean, usual_work = run(np.ones(5), np.ones(4), 1.0)
    for time in 1e-6, 1e6:
        mean, work = run(np.full(5, 1e6), 10.0 ** np.array([6, -6, 0, 3]), time)
        assert np.sqrt(np.mean((mean - usual_mean) ** 2)) < 0.1
        assert 1 / 3 < work / usual_work < 3


def test_one_state_in_another_unit_changes_no_plan():
    def plan(scale):
        D, back = np.diag([1, scale]), np.diag([1, 1 / scale])
        A = D @ np.array([[-1, 0.5], [0.2, -0.7]]) @ back
        model = enkbf.Model(A=A, C=back, R1=D @ D, R2=0.1, m0=0.0, P0=D @ D)
        data = enkbf.Observations(np.linspace(0, 2, 33), rate=np.tile([1.0, -0.5], (32, 1)))
        assert enkbf.Twin(model, 0).level == 8
        return enkbf.run_filter(model, data, tolerance=0.02).plan

    assert abs(plan(1e-6).levels[-1] - plan(1.0).levels[-1]) <= 1


def test_hourly_data_in_epoch_seconds_take_long_steps():
    model = enkbf.Model(A=-1 / 86400, C=1.0, R1=1 / 86400, R2=144.0, m0=[0.0], P0=1.0)
    data = enkbf.Observations(1.7e9 + 3600 * np.arange(73), rate=np.sin(np.arange(72) / 6)[:, None])
    result = enkbf.run_filter(model, data, tolerance=0.02)
    exact = enkbf.exact_filter(model, data, level=0, unit=3600, scheme="continuous")
    assert result.plan.levels[-1] < -5 and abs(result.mean[-1] - exact.mean[-1]) < 0.04


@pytest.mark.parametrize("variant", ["deterministic", "vanilla"])
@pytest.mark.parametrize("unit", [1, 1e6])
def test_correlated_sensors_far_apart_are_tapered_before_whitening(unit, variant):
    at, D = [5, 35], np.diag([1.0, unit])
    R2 = D @ [[0.1, 0.09], [0.09, 0.1]] @ D
    places = {"state_coords": np.arange(40), "obs_coords": at}
    model = enkbf.Model(A=-0.1, C=D @ np.eye(40)[at], R1=0.1, R2=R2, m0=0.0, P0=1.0, **places)
    data = enkbf.Observations([0.0, 1.0], rate=[[1.0, -unit]])
    options = enkbf.FilterSettings(variant, localization=NEAR)
    result = enkbf.run_filter(model, data, first=8, particles=1000, settings=options)
    exact = enkbf.exact_filter(model, data, level=0, scheme="continuous")
    np.testing.assert_allclose(result.mean[-1, at], exact.mean[-1, at], atol=0.05)
