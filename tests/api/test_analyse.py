"""`analyse` alone: against the Kalman update, against a run, and on bad input."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hpc_enkbf as enkbf
from hpc_enkbf import FilterSettings, InputError, Localization, Points, Space, analyse

NEAR = Localization("gaspari-cohn", 6.0)
RING = Space(np.arange(24.0), period=24.0)


def points(values, coords, variance=0.3, **keys):
    return Points(np.zeros(len(values)), values, variance, coords, **keys)


@pytest.mark.parametrize(("dim", "count", "size"), [(9, 5, 30), (80, 70, 7), (3, 1, 2)])
def test_without_a_taper_it_is_the_kalman_update(dim, count, size):
    rng = np.random.default_rng(dim)
    x, C = 5 + rng.normal(size=(dim, size)), rng.normal(size=(count, dim))
    y, R, kept = rng.normal(size=count), rng.uniform(0.1, 2, count), x.copy()
    done = analyse(x, Points(rng.uniform(size=count), y, R, np.zeros(count), C=C))
    m, P = x.mean(axis=1), np.cov(x)
    K = P @ C.T @ np.linalg.inv(C @ P @ C.T + np.diag(R))
    assert_allclose(done.ensemble.mean(axis=1), m + K @ (y - C @ m), 0, 1e-10)
    assert_allclose(np.cov(done.ensemble), P - K @ C @ P, 0, 1e-10)
    assert_allclose(done.readings["forecast"], C @ m, 0, 1e-10)
    assert_allclose(done.readings["forecast_sd"], np.diag(C @ P @ C.T) ** 0.5, 0, 1e-10)
    assert_allclose(done.readings["analysis"], C @ done.ensemble.mean(axis=1), 0, 1e-10)
    assert np.array_equal(x, kept) and done.readings["used"].all()


def forecast(x, t, dt):
    return x + dt * (np.roll(x, 1, axis=0) - x + np.sin(x))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("taper", [None, NEAR])
@pytest.mark.parametrize(
    ("steps", "keys"), [(1, {}), (4, {"inflation": 0.2}), (1, {"inflation": "auto", "gate": 2.0})]
)
def test_a_loop_of_forecasts_and_analyses_is_a_run(taper, steps, keys):
    rng, settings = np.random.default_rng(1), FilterSettings(localization=taper, **keys)
    x, (at, y) = rng.normal(size=(24, 10)), rng.uniform(-1, 3, (2, 6, 15))
    x = (x - x.mean(axis=1, keepdims=True)) / x.std(axis=1, keepdims=True)
    model = enkbf.Model(step=forecast, R1=0.0, initial=x, space=RING)
    data = Points(np.repeat(0.5 * np.arange(1, 7), 15), y.ravel(), 0.3, 8 * at.ravel(), start=0.0)
    plan = {"unit": 0.5 / steps, "first": 0, "particles": 10, "settings": settings}
    run, learnt, likelihood = enkbf.run_filter(model, data, outputs="data", **plan), 0.0, 0.0
    for k in range(6):
        for _ in range(steps):
            x = forecast(x, 0.0, 0.5 / steps)
        cycle = {"interval": 0.5, "steps": steps, "learnt": learnt}
        done = analyse(x, points(y[k], 8 * at[k]), RING, settings, **cycle)
        x, learnt, likelihood = done.ensemble, done.learnt, likelihood + done.log_likelihood
        assert_allclose(x.mean(axis=1), run.mean[k + 1], 0, 1e-10)
        assert_allclose(x.var(axis=1, ddof=1), run.variance[k + 1], 0, 1e-10)
    assert_allclose(likelihood, run.log_likelihood[-1], 1e-10)


def test_the_table_says_which_readings_were_used():
    x, line = np.random.default_rng(0).normal(size=(5, 20)), Space(np.arange(5.0))
    table = points([0.1, 50.0, np.nan, 0.2, np.nan, 0.3], [3.0, 1.0, 2.0, 9.0, np.nan, 0.0])
    done = analyse(x, table, line, FilterSettings(gate=4.0))
    assert done.readings["used"].tolist() == [True, False, False, False, False, True]
    m = x.mean(axis=1)
    assert_allclose(done.readings["forecast"], [m[3], m[1], m[2], np.nan, np.nan, m[0]])
    assert_allclose(done.ensemble, analyse(x, points([0.3, 0.1], [0.0, 3.0]), line).ensemble)


def test_the_seed_sets_the_vanilla_noise():
    x, settings = np.random.default_rng(0).normal(size=(24, 8)), FilterSettings("vanilla")
    a, b, c = (analyse(x, points([1.0], [2.5]), RING, settings, k).ensemble for k in (1, 1, 2))
    assert np.array_equal(a, b) and not np.allclose(a, c)


GOOD = np.cos(np.arange(24.0 * 5)).reshape(24, 5)
SPOILT = np.where(np.arange(24 * 5).reshape(24, 5) == 38, np.nan, GOOD)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ensemble": GOOD.T}, r"shape \(5, 24\); expected \(24, N\).*transposed"),
        ({"ensemble": GOOD[:, 0]}, r"shape \(24,\); expected \(24, N\)"),
        ({"ensemble": GOOD[:, :1]}, "1 member; expected 2 or more"),
        ({"ensemble": SPOILT}, "Member 3 of the ensemble is NaN at state 7"),
        ({"ensemble": np.ma.masked_invalid(SPOILT)}, "masked entries"),
        ({"readings": [1.0]}, "readings is a list; expected a Points"),
        ({"readings": points([1.0], [[1.0, 2.0]])}, "2 columns; expected 1"),
        ({"readings": points([1.0], [1.0], C=np.ones((1, 7)))}, "7 columns; expected d = 24"),
        ({"readings": points([1.0], [99.0]), "space": Space(np.arange(24))}, "outside the domain"),
        ({"space": None}, "space is missing"),
        ({"space": np.arange(24)}, "space is a ndarray; expected a Space"),
        ({"settings": FilterSettings(localization="auto")}, "need a model"),
        ({"settings": FilterSettings("exact")}, "need a model"),
        ({"interval": -1.0}, "interval is -1.0"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        analyse(**{"ensemble": GOOD, "readings": points([1.0], [1.0]), "space": RING} | changes)
