"""The exact filter's smoother, against Rauch, Tung and Striebel's."""

import math

import numpy as np
import pytest
from checks import rms
from estimators.test_smoother import FORMS, TIMES, VALUES, C, R, problem, rauch_tung_striebel, run
from numpy.testing import assert_allclose, assert_array_equal

import hpc_enkbf as enkbf
from hpc_enkbf import FilterSettings, InputError, Model, Observations

EXACT = FilterSettings("exact")


def reference(form, R2, end):
    """Its steps through continuous data are of first order, which extrapolation removes."""
    if form != "rate":
        return rauch_tung_striebel(form, R2, end, 2.0**-3)
    coarse, middle, fine = (rauch_tung_striebel(form, R2, end, 2.0**-k) for k in (7, 8, 9))
    return (coarse - 6 * middle + 8 * fine) / 3


@pytest.mark.parametrize("lag", [0.375, math.inf])
@pytest.mark.parametrize("form", FORMS)
def test_it_is_the_smoother_of_rauch_tung_and_striebel(form, lag):
    model, data = problem(form)
    times = np.append(0, TIMES)
    ends = np.searchsorted(times, times + lag, side="right") - 1
    given = {end: reference(form, model.R2.toarray(), end) for end in set(ends)}
    right = np.array([given[end][k] for k, end in enumerate(ends)])
    alone = enkbf.exact_filter(model, data, outputs=TIMES, lag=lag, scheme="continuous", level=3)
    for found in alone, run(model, data, lag, settings=EXACT):
        assert rms(found.mean - right[:, 0]) > 0.1
        tolerance = 1e-4 if form == "rate" else 1e-11
        assert_allclose(found.smoothed_mean, right[:, 0], rtol=0, atol=tolerance)
        assert_allclose(found.smoothed_variance, right[:, 1], rtol=0, atol=tolerance)


def test_euler_steps_smooth_as_a_large_vanilla_ensemble_does():
    model, data = problem("rate", 4 * R)
    exact = enkbf.exact_filter(model, data, outputs=TIMES, lag=math.inf, scheme="euler", level=3)
    settings = FilterSettings("vanilla", scheme="euler", integrator="euler")
    found = run(model, data, settings=settings, first=3, particles=200_000)
    assert rms(found.smoothed_mean - exact.smoothed_mean) < 0.004
    assert rms(found.smoothed_variance / exact.smoothed_variance - 1) < 0.006


@pytest.mark.parametrize("form", ["snapshot", "euler", "continuous"])
@pytest.mark.parametrize("method", ["blocks", "fourier"])
def test_every_method_gives_the_dense_numbers(method, form):
    shift = np.roll(np.eye(6), 1, 1)
    A = (
        shift - 1.5 * np.eye(6)
        if method == "fourier"
        else np.diag([1.0, 0, 1, 1, 0], 1) - np.eye(6)
    )
    model = Model(A=A, C=np.eye(6), R1=0.5, R2=0.3, m0=0.0, P0=1.0, b=np.arange(6.0))
    values = np.random.default_rng(0).normal(size=(6, 6))
    data, scheme = Observations(np.append(0, TIMES), rate=values), form
    if form == "snapshot":
        data, scheme = Observations(TIMES, snapshot=values, start=0), "auto"
    found, dense = (
        enkbf.exact_filter(model, data, outputs=TIMES, lag=0.8, level=5, method=one, scheme=scheme)
        for one in (method, "dense")
    )
    assert rms(dense.smoothed_mean - dense.mean) > 0.1
    assert_allclose(found.smoothed_mean, dense.smoothed_mean, atol=1e-11)
    assert_allclose(found.smoothed_variance, dense.smoothed_variance, atol=1e-11)


def test_a_lag_leaves_the_filter_alone_and_a_short_one_gives_it():
    plain, short, long = (
        enkbf.exact_filter(*problem("snapshot"), outputs=TIMES, lag=lag) for lag in (None, 0.1, 1)
    )
    assert plain.smoothed_mean is None
    assert_array_equal(long.mean, plain.mean)
    assert_array_equal(short.smoothed_variance, plain.variance)
    with pytest.raises(InputError, match="lag is -1"):
        enkbf.exact_filter(*problem("snapshot"), lag=-1)


def test_its_memory_is_checked_first():
    model = Model(
        A=np.diag(np.ones(299), 1) - 2 * np.eye(300),
        C=np.eye(300)[:1],
        R1=1.0,
        R2=1.0,
        m0=0.0,
        P0=1.0,
    )
    data = Observations([1.0, 1e6], snapshot=np.ones((2, 1)), start=0)
    with pytest.raises(InputError, match=r"does not fit in memory.* any lag"):
        enkbf.run_filter(
            model, data, output_every=10.0, lag=math.inf, settings=EXACT, components=[0]
        )


def test_a_cycle_gives_the_smoother_of_readings_at_their_own_times():
    model, data = problem("points")
    right = reference("points", model.R2.toarray(), 6)
    k, j = np.nonzero(~np.isnan(VALUES))
    cycled = enkbf.Points(TIMES[k], VALUES[k, j], R[j, j], 1.0 * j, C=C[j], start=0, cycle=0.75)
    for found in (
        enkbf.exact_filter(model, cycled, outputs=TIMES, lag=math.inf),
        run(model, cycled, settings=EXACT),
    ):
        assert rms(found.mean[1] - run(model, data, settings=EXACT).mean[1]) > 0.1
        assert_allclose(found.smoothed_mean, right[:, 0], atol=1e-11)
        assert_allclose(found.smoothed_variance, right[:, 1], atol=1e-11)
