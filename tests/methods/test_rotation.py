"""Large ensembles of a nonlinear model are rotated, and no others."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from runs import assert_result, attribute, command, run_and_stop, uninterrupted, write_job

import hpc_enkbf as enkbf
from hpc_enkbf import FilterSettings, InputError, Model, Points, analyse

pytestmark = pytest.mark.filterwarnings("ignore")
LORENZ = enkbf.lorenz63(signal_variance=0.0, obs_variance=2.0)


def run(model, particles, horizon=1.0, variant="deterministic", keys=(), **settings):
    twin, own = enkbf.SnapshotTwin(model, 1, 0.25, level=5), FilterSettings(variant, **settings)
    plan = {"first": 5, "particles": particles, "horizon": horizon, "output_every": 0.25}
    return enkbf.run_filter(model, twin, settings=own, **plan, **dict(keys))


@pytest.mark.parametrize("size", [3, 37, 1000])
def test_it_keeps_the_moments_and_shares_out_an_outlier(size):
    x = np.random.default_rng(0).normal(size=(3, size))
    x[1, 0], x[2] = 1000.0, 0.1
    given = x, Points([0.0], [1.0], 1.0, [0.0]), enkbf.Space([0.0, 1.0, 2.0])
    plain, turned = (analyse(*given, FilterSettings(rotate=k)).ensemble for k in ("auto", True))
    assert_allclose(turned.mean(axis=1), plain.mean(axis=1), 0, 1e-11)
    assert_allclose(np.cov(turned), np.cov(plain), 1e-11, 1e-11)
    assert size == 3 or abs(turned[1]).max() < 0.7 * abs(plain[1]).max()


def test_a_large_ensemble_gains_by_it():
    def error(**keys):
        found = run(LORENZ, 200, 40.0, inflation="auto", **keys)
        return np.sqrt(np.mean((found.mean - found.truth)[20:] ** 2, axis=1)).mean()

    assert error() < 0.85 * error(rotate=False)


@pytest.mark.parametrize(
    ("dynamics", "size", "variant", "rotated"),
    [
        ({"A": -1.0}, 80, "deterministic", False),
        ({"drift": lambda x: 3 - np.roll(x, 1, 0)}, 80, "deterministic", False),
        ({"step": lambda x, t, dt: x * np.exp(-dt)}, 80, "deterministic", False),
        ({"drift": np.sin}, 6, "deterministic", False),
        ({"drift": np.sin}, 7, "deterministic", True),
        ({"drift": np.sin}, 80, "vanilla", False),
    ],
)
def test_which_runs_it_changes(dynamics, size, variant, rotated):
    model = Model(**dynamics, C=1.0, R1=0.1, R2=1.0, m0=[1.0, 0.0, 2.0], P0=1.0)
    usual, plain = (run(model, size, 1.0, variant, rotate=k).mean for k in ("auto", False))
    assert np.array_equal(usual, plain) != rotated


def test_a_pair_stays_coupled():
    found = run(LORENZ, [40, 40], keys={"final_ensemble": True}).ensembles
    fine, coarse = found[6, 0, 6], found[6, 0, 5]
    assert abs(fine - coarse).max() < 0.01 * fine.std(axis=1).min()


def test_the_large_level_of_a_hierarchy_is_rotated():
    def last(rotate):
        twin, settings = enkbf.SnapshotTwin(LORENZ, 1, 0.25), FilterSettings(rotate=rotate)
        plan = {"first": 5, "particles": [30, 4], "horizon": 0.25, "final_ensemble": True}
        found = enkbf.run_filter(enkbf.Hierarchy([LORENZ] * 2), twin, settings=settings, **plan)
        return found.ensembles[5, 0, 5], found.ensembles[6, 0, 6]

    (large, small), (plain, same) = last("auto"), last(False)
    assert_array_equal(small, same)
    assert_allclose(np.cov(large), np.cov(plain), 1e-10)
    assert not np.allclose(large, plain)


@pytest.mark.parametrize(("older", "every"), [(False, 0.25), (False, None), (True, 0.25)])
def test_a_resumed_run_keeps_its_method(tmp_path, older, every):
    keys = {"model": {"kind": "lorenz63", "dim": None}, "twin": {"every": every}}
    keys["levels"] = {"first": 7, "particles": [70, 8]}
    job = write_job(tmp_path, **keys, filter={"rotate": False} if older else {})
    expected = uninterrupted(job)
    run_and_stop(job)
    assert json.loads(attribute(job, "identity"))["settings"]["filter.rotate"] == (
        False if older else "auto"
    )
    command("run", write_job(tmp_path, **keys), "--resume")
    assert_result(job, expected)


def test_it_is_refused_where_it_means_nothing():
    with pytest.raises(InputError, match="rotate is for the square-root"):
        FilterSettings("vanilla", rotate=True)


def test_continuous_data_rotate_at_the_same_times_on_every_level_and_online():
    time = np.linspace(0, 0.5, 21)
    rate = LORENZ.m0 + np.sin(np.arange(60)).reshape(20, 3)
    plan = {"first": 7, "particles": [40, 20], "settings": FilterSettings(integrator="rk4")}
    data = enkbf.Observations(time, rate=rate)
    found = enkbf.run_filter(LORENZ, data, horizon=0.5, final_ensemble=True, **plan)
    fine, coarse = found.ensembles[8, 0, 8], found.ensembles[8, 0, 7]
    assert abs(fine - coarse).max() < 0.2 * fine.std(axis=1).max()
    online = enkbf.OnlineFilter(LORENZ, **plan)
    for t, row in zip(time[1:], rate, strict=True):
        online.observe(t, rate=row)
    assert_allclose(online.estimate().mean, found.mean[-1], 1e-10)
    plan["settings"] = FilterSettings(integrator="rk4", rotate=False)
    assert not np.allclose(
        enkbf.run_filter(LORENZ, data, horizon=0.5, **plan).mean, found.mean, 1e-9
    )


@pytest.mark.parametrize(("noise", "rotated"), [(0.1, False), (0.001, True)])
def test_noise_that_renews_the_spread_takes_the_place_of_a_rotation(noise, rotated):
    model, plan = enkbf.lorenz96(8, signal_variance=noise), {"horizon": 0.5, "first": 7}
    usual, plain = (
        enkbf.run_filter(model, particles=64, settings=enkbf.FilterSettings(rotate=how), **plan)
        for how in ("auto", False)
    )
    assert np.array_equal(usual.mean, plain.mean) != rotated
