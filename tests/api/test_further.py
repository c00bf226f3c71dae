"""`analyse` with further ensembles: against the Kalman update, against a run, and on bad input."""

import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import hpc_enkbf as enkbf
from hpc_enkbf import (
    FilterSettings,
    FixedEnsemble,
    InputError,
    Localization,
    Points,
    Space,
    analyse,
)
from hpc_enkbf.estimators.hierarchy.level import Level

RING, HALF = (Space(np.arange(0.0, 24, step), period=24.0) for step in (1, 2))
NEAR, FAR = Localization("gaspari-cohn", 6.0), Localization("gaspari-cohn", 10.0)


def points(values, coords, variance=0.3):
    return Points(np.zeros(len(values)), values, variance, coords)


def tapered(x, taper, space):
    return np.cov(x) * (taper.between(space.coords, space.coords, space).toarray() if taper else 1)


@pytest.mark.parametrize("tapers", [(None, None, None), (FAR, NEAR, NEAR), (None, FAR, NEAR)])
@pytest.mark.parametrize("size", [1, 4])
def test_the_mean_is_the_kalman_update_with_the_weighted_covariance(tapers, size):
    rng, weights = np.random.default_rng(size), [0.2, 0.5, 0.7]
    past, other, x = (5 + rng.normal(size=(24, n)) for n in (30, 9, size))
    at, y = rng.choice(24, 10, replace=False), 5 + rng.normal(size=10)
    further, settings = [FixedEnsemble(past), (other, RING)], FilterSettings(localization=tapers)
    done = analyse(x, points(y, 1.0 * at), RING, settings, further=further, weights=weights)
    levels = zip(weights, (past, other, x), tapers, strict=True)
    P = sum(w * tapered(one, taper, RING) for w, one, taper in levels if one.shape[1] > 1)
    m, S = x.mean(axis=1), P[np.ix_(at, at)] + 0.3 * np.eye(10)
    z = np.linalg.solve(S, y - m[at])
    for found in done.ensemble, done.further[1]:
        assert_allclose(found.mean(axis=1), m + P[:, at] @ z, 0, 1e-10)
    assert_allclose(done.readings["forecast_sd"] ** 2, P[at, at], 0, 1e-10)
    density = -(z @ S @ z + np.linalg.slogdet(2 * np.pi * S)[1]) / 2
    assert_allclose(done.log_likelihood, density, 1e-10)
    assert done.further[0] is further[0] and done.further[1].var(axis=1).sum() < other.var(1).sum()


def test_a_coarse_ensemble_lends_its_interpolated_covariance():
    rng, eye = np.random.default_rng(0), np.eye(12)
    coarse, x, y = rng.normal(size=(12, 20)), rng.normal(size=(24, 1)), rng.normal(size=8)
    up = np.stack([eye, (eye + np.roll(eye, -1, axis=0)) / 2], axis=1).reshape(24, 12)
    at, P = np.arange(2, 24, 3), 0.8 * np.cov(up @ coarse)
    mean = x[:, 0] + P[:, at] @ np.linalg.solve(P[np.ix_(at, at)] + 0.3 * np.eye(8), y - x[at, 0])
    own = {"prolong": [lambda one: up @ one], "restrict": [np.eye(24)[::2]]}
    for space, keys in (HALF, {}), (None, own):
        further = {"further": [(coarse, space)], "weights": [0.8, 0]}
        done = analyse(x, points(y, 1.0 * at), RING, **further, **keys)
        assert_allclose(done.ensemble[:, 0], mean, 0, 1e-10)
        assert_allclose(done.further[0].mean(axis=1), mean[::2], 0, 1e-10)


@pytest.mark.parametrize(("count", "size"), [(200, 0.1), (700, 0.1), (200, 2.0)])
def test_one_call_fits_the_weight_of_past_states_to_its_readings(count, size):
    rng, line = np.random.default_rng(count), Space(np.arange(400.0), period=400.0)
    waves = np.exp(2j * np.pi * np.outer(np.arange(400), np.arange(1, 41)) / 400) / 40**0.5
    fields = (waves @ (rng.normal(size=(40, 302)) + 1j * rng.normal(size=(40, 302)))).real
    truth, at = fields[:, :1], rng.uniform(0, 400, count)
    table = points(line.interpolate(truth[:, 0], at) + 0.3 * rng.normal(size=count), at, 0.09)

    def outcome(weights):
        keys = {"further": [FixedEnsemble(fields[:, 2:])], "weights": weights}
        done = analyse(truth + size * fields[:, 1:2], table, line, **keys)
        return np.std(done.ensemble - truth), done.weights[0]

    (error, weight), (best, _) = outcome("auto"), outcome([size**2, 0])
    assert 0.4 < weight / size**2 < 2.5 and error < 1.1 * best
    assert size > 1 or error < 0.9 * outcome([1.0, 0])[0]


def forecast(x, t, dt):
    return x + dt * (np.roll(x, 1, axis=0) - x + np.sin(x))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("size", "keys"),
    [
        (1, {}),
        (3, {"localization": NEAR, "inflation": 0.2, "analysis": "letkf"}),
        (3, {"localization": [NEAR, FAR, NEAR], "inflation": "auto", "gate": 2.0}),
    ],
)
def test_a_loop_of_forecasts_and_analyses_is_a_run(size, keys, monkeypatch):
    rng, settings = np.random.default_rng(1), FilterSettings(**keys)
    past, (at, y) = FixedEnsemble(3 * rng.normal(size=(12, 9))), rng.uniform(-1, 3, (2, 6, 15))
    models = [
        enkbf.Model(step=forecast, R1=0.0, m0=np.zeros(one.size), P0=1.0, space=one)
        for one in (HALF, RING)
    ]
    data = Points(np.repeat(0.5 * np.arange(1, 7), 15), y.ravel(), 0.3, 8 * at.ravel(), start=0.0)
    hierarchy = enkbf.Hierarchy([past, *models], steps=[None, 0.5, 0.5])
    plan = {"particles": [9, 8, size], "settings": settings}
    first, advance = {}, Level.advance

    def noting(level, *steps):
        first.setdefault(level.number, level.ensemble.particles.copy())
        return advance(level, *steps)

    monkeypatch.setattr(Level, "advance", noting)
    run = enkbf.run_filter(hierarchy, data, outputs="data", **plan)
    coarse, x, learnt, likelihood = first[1], first[2], 0.0, 0.0
    for k in range(6):
        x, further = forecast(x, 0.0, 0.5), [past, (forecast(coarse, 0.0, 0.5), HALF)]
        cycle = {"interval": 0.5, "learnt": learnt, "further": further}
        done = analyse(x, points(y[k], 8 * at[k]), RING, settings, **cycle)
        x, coarse, learnt = done.ensemble, done.further[1], json.loads(json.dumps(done.learnt))
        likelihood += done.log_likelihood
        assert_allclose(x.mean(axis=1), run.mean[k + 1], 0, 1e-10)
    assert_allclose(likelihood, run.log_likelihood[-1], 1e-10)


FINE, COARSE = (np.cos(np.arange(d * 5.0) ** 2).reshape(d, 5) for d in (24, 12))


def labelled(x, **more):
    found = xr.Dataset({"h": (("x", "member"), x)}, {"x": np.linspace(0, 24, len(x))})
    return found.expand_dims(**more) if more else found


def test_datasets_come_back_as_such():
    table, given = points([1.0, 0.0], [3.0, 9.5]), [labelled(COARSE), labelled(FINE[:, :1])]
    done, spaces = analyse(given[1], table, further=given[:1]), [Space(one.x) for one in given]
    plain = analyse(FINE[:, :1], table, spaces[1], further=[(COARSE, spaces[0])])
    assert_allclose(done.readings["analysis"], plain.readings["analysis"], 0, 1e-10)
    assert_allclose(done.further[0].h.std("member"), plain.further[0].std(axis=1), 0, 1e-10)
    assert np.array_equal(given[0].h, COARSE) and done.ensemble.h.shape == (24, 1)


def test_with_no_reading_to_use_the_members_stay():
    done = analyse(
        FINE, points([99.0], [1.0]), RING, FilterSettings(gate=3.0), further=[(COARSE, HALF)]
    )
    assert np.array_equal(done.ensemble, FINE) and np.array_equal(done.further[0], COARSE)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"further": [COARSE]}, r"further\[0\] is a ndarray; expected a pair"),
        ({"further": (COARSE, HALF)}, r"further\[1\] is a Space; expected a pair"),
        ({"further": FixedEnsemble(FINE)}, "further is a FixedEnsemble; expected a list"),
        ({"further": [(COARSE.T, HALF)]}, r"further\[0\] has shape \(5, 12\).*transposed"),
        ({"further": [(COARSE[:, :1], HALF)]}, r"further\[0\] has 1 member"),
        ({"further": [(COARSE * [1, 1, np.nan, 1, 1], HALF)]}, r"Member 2 of further\[0\] is NaN"),
        ({"further": [(COARSE, None)]}, "12 and 24 states"),
        ({"further": [labelled(COARSE, time=[0.0, 1.0])]}, r"further\[0\] has several times"),
        ({"weights": [1.0]}, "weights has 1 entries; expected a list of 2"),
        ({"weights": [0, 1], "ensemble": FINE[:, :1]}, "no ensemble with two or more members"),
        ({"prolong": [np.ones((12, 24))]}, r"prolong\[0\] has shape.*transposed"),
        ({"learnt": {"kinds": ["fixed", "moving"]}}, r"expected \['moving', 'moving'\]"),
        ({"settings": FilterSettings(localization=[NEAR] * 3)}, "3 entries; expected 2"),
        ({"settings": FilterSettings("transport")}, "further ensembles cannot take variant"),
        ({"further": [], "weights": [1.0]}, "weights is for further ensembles"),
        ({"further": [], "learnt": {}}, "learnt is of further ensembles"),
        ({"further": [], "settings": FilterSettings(localization=[NEAR])}, "A list of tapers"),
    ],
)
def test_bad_input_is_named(changes, message):
    good = {"ensemble": FINE, "readings": points([1.0], [1.0]), "space": RING}
    with pytest.raises(InputError, match=message):
        analyse(**good | {"further": [(COARSE, HALF)]} | changes)
