"""The smoother, against Rauch, Tung and Striebel's."""

import itertools
import math

import numpy as np
import pytest
from checks import rms
from scipy.linalg import expm

import hpc_enkbf as enkbf
from hpc_enkbf import FilterSettings, Hierarchy, InputError, Localization, Model, Observations

pytestmark = pytest.mark.filterwarnings("ignore:.*(overconfident|misstates|step is too long)")
RNG, D, SENSORS = np.random.default_rng(3), 4, 3
A = RNG.normal(size=(D, D)) / 2 - 0.5 * np.eye(D)
C = RNG.normal(size=(SENSORS, D))
F = RNG.normal(size=(D, D)) / 2
G = RNG.normal(size=(SENSORS, SENSORS))
R = 0.2 * (np.eye(SENSORS) + G @ G.T / 4)
TIMES = np.array([0.25, 0.375, 0.75, 1.0, 1.125, 1.5])
VALUES = RNG.normal(size=(6, SENSORS))
VALUES[1, 0] = VALUES[3] = VALUES[4, 1:] = np.nan
FORMS = "snapshot", "points", "rate"
EVERYWHERE = Localization("gaspari-cohn", 1e7)


def model_for(R2=R):
    places = {"state_coords": np.arange(D), "obs_coords": np.arange(SENSORS)}
    return Model(A=A, C=C, R1_sqrt=F, R2=R2, m0=np.ones(D), P0=1.0, **places)


def problem(form, R2=R):
    if form == "points":
        k, j = np.nonzero(~np.isnan(VALUES))
        data = enkbf.Points(TIMES[k], VALUES[k, j], np.diag(R)[j], 1.0 * j, C=C[j], start=0)
        return model_for(np.diag(np.diag(R))), data
    if form == "rate":
        return model_for(R2), Observations(np.append(0, TIMES), rate=VALUES)
    return model_for(R2), Observations(TIMES, snapshot=VALUES, start=0)


def rauch_tung_striebel(form, R2, end=6, dt=2.0**-9):
    """At 0 and at `TIMES`, given the data up to the `end`-th. Rates come in short steps."""
    both = expm(np.block([[-A, F @ F.T], [np.zeros((D, D)), A.T]]) * dt)
    M, Q = both[D:, D:].T, both[D:, D:].T @ both[:D, D:]
    steps, m, P = np.round(TIMES / dt).astype(int), np.ones(D), np.eye(D)
    path = [(m, P, m, P)]
    for step in range(1, np.append(0, steps)[end] + 1):
        ahead = m, P = M @ m, M @ P @ M.T + Q
        y = VALUES[np.searchsorted(steps, step)]
        seen = ~np.isnan(y) & (form == "rate" or step in steps)
        H, noise = C[seen], R2[np.ix_(seen, seen)] / (dt if form == "rate" else 1)
        K = np.linalg.solve(H @ P @ H.T + noise, H @ P).T
        m, P = m + K @ (y[seen] - H @ m), P - K @ H @ P
        path.append((*ahead, m, P))
    found = [(m, P.diagonal())]
    for (*_, mean, covariance), (ahead, spread, *_) in reversed(list(itertools.pairwise(path))):
        J = np.linalg.solve(spread, M @ covariance).T
        m, P = mean + J @ (m - ahead), covariance + J @ (P - spread) @ J.T
        found.insert(0, (m, P.diagonal()))
    return np.array(found)[np.append(0, steps)[: end + 1]]


def run(model, data, lag=math.inf, **more):
    plan = {"first": 5, "particles": 12, "outputs": TIMES, "progress": False} | more
    return enkbf.run_filter(model, data, lag=lag, **plan)


@pytest.mark.parametrize("variant", ["deterministic", "vanilla"])
@pytest.mark.parametrize("form", FORMS)
def test_it_converges_to_the_exact_smoother(form, variant):
    model, data = problem(form)
    plan = {"particles": [4000, 400, 200], "replicas": 3, "first": 4}
    found = run(model, data, 0.7, settings=FilterSettings(variant, integrator="rk4"), **plan)
    times = np.append(0, TIMES)
    ends = np.searchsorted(times, times + 0.7, side="right") - 1
    right = np.array(
        [rauch_tung_striebel(form, model.R2.toarray(), end)[k] for k, end in enumerate(ends)]
    )
    assert rms(found.smoothed_mean - right[:, 0]) < 0.03 < rms(found.mean - right[:, 0]) / 4
    assert rms(found.smoothed_variance / right[:, 1] - 1) < 0.05
    assert 0.002 < rms(found.smoothed_stderr) < 0.03


@pytest.mark.parametrize("form", ["snapshot", "rate"])
def test_a_hierarchy_does_too(form):
    model, data = problem(form)
    both = Hierarchy([model, model], steps=[2.0**-5] * 2, weights=[0.9, 0.1])
    found = run(both, data, particles=[1500, 150], settings=FilterSettings(integrator="rk4"))
    right = rauch_tung_striebel(form, R)
    assert rms(found.smoothed_mean - right[:, 0]) < 0.05
    assert rms(found.smoothed_variance / right[:, 1] - 1) < 0.1


@pytest.mark.parametrize(
    ("form", "more", "R2", "tolerance"),
    [
        ("snapshot", {"analysis": "letkf", "lattice": 0}, np.diag(np.diag(R)), 1e-8),
        ("snapshot", {"analysis": "flow"}, R, 0.02),
        ("rate", {"scheme": "euler"}, R, 1e-8),
        (
            "rate",
            {"scheme": "euler", "variant": "vanilla", "centred": True},
            np.diag(np.diag(R)),
            1e-8,
        ),
    ],
)
def test_a_taper_that_reaches_everywhere_changes_nothing(form, more, R2, tolerance):
    plan = {"first": 8, "particles": [12, 12]}
    plain, tapered = (
        run(*problem(form, R2), settings=FilterSettings(localization=taper, **more), **plan)
        for taper in (None, EVERYWHERE)
    )
    assert rms(plain.smoothed_mean - plain.mean) > 0.1
    np.testing.assert_allclose(tapered.smoothed_mean, plain.smoothed_mean, atol=tolerance)
    np.testing.assert_allclose(tapered.smoothed_variance, plain.smoothed_variance, atol=tolerance)


@pytest.mark.parametrize(
    "more", [{"analysis": "letkf"}, {"analysis": "flow"}, {"variant": "vanilla"}]
)
@pytest.mark.parametrize("form", ["snapshot", "rate"])
def test_the_past_of_a_state_that_never_moves_is_its_present(form, more):
    x = np.arange(24.0)
    model = Model(
        A=0.0, C=np.eye(24)[::2], R1=0.0, R2=0.5, m0=0.0, P0=1.0, state_coords=x, obs_coords=x[::2]
    )
    values, more = np.random.default_rng(0).normal(size=(6, 12)), dict(more)
    if form == "rate":
        more = {"variant": more.get("variant", "deterministic"), "scheme": "euler"}
    data = Observations(np.append(0, TIMES) if form == "rate" else TIMES, **{form: values})
    settings = FilterSettings(localization=Localization("gaspari-cohn", 5.0), **more)
    found = run(model, data, settings=settings, outputs=TIMES[1:])
    if more.get("variant") != "vanilla" or form == "rate":  # Its flow follows a guide of its own.
        np.testing.assert_allclose(found.smoothed_mean - found.mean[-1], 0, atol=1e-10)
    np.testing.assert_allclose(found.smoothed_variance[-2] - found.variance[-1], 0, atol=1e-10)


@pytest.mark.parametrize("form", ["snapshot", "rate"])
@pytest.mark.parametrize("levels", [False, True])
def test_online_it_gives_the_numbers_of_a_run_and_leaves_the_filter_alone(form, levels):
    model, data = problem(form)
    model = Hierarchy([model, model]) if levels else model
    plan = {
        "first": 3,
        "particles": [9, 6],
        "replicas": 2,
        "settings": FilterSettings(integrator="rk4"),
    }
    whole, plain = run(model, data, 0.5, **plan), run(model, data, None, **plan)
    np.testing.assert_allclose(whole.mean, plain.mean, atol=1e-12)
    assert plain.smoothed_mean is None and "smoothed_stderr" in whole.to_xarray()
    online = enkbf.OnlineFilter(model, lag=0.5, **plan)
    latest = {one.time: one for one in online.estimate().smoothed}
    for time, row in zip(TIMES, VALUES, strict=True):
        online.observe(time, **{form: row})
        assert all(time - 0.5 <= one.time <= time for one in online.estimate().smoothed)
        latest |= {one.time: one for one in online.estimate().smoothed}
    for name in "mean", "variance", "stderr":
        found = [latest[time].fields[name] for time in whole.time]
        np.testing.assert_allclose(found, whole.fields[f"smoothed_{name}"], atol=1e-11)


def test_a_lag_shorter_than_the_outputs_gives_the_filter():
    for lag in 0, 0.1:
        found = run(*problem("snapshot"), lag, components=[2, 0])
        np.testing.assert_array_equal(found.smoothed_mean, found.mean)


def test_memory_grows_with_the_lag_and_is_checked_first():
    model = enkbf.advection_diffusion(1000)
    plan = {"first": 3, "particles": 8000, "output_every": 1.0}
    with pytest.raises(InputError, match=r"does not fit in memory.* any lag"):
        enkbf.run_filter(model, horizon=1e6, lag=1e5, **plan)
    online = enkbf.OnlineFilter(model_for(), first=3, particles=8, lag=0.5)
    for k in range(1, 30):
        online.observe(k / 8, rate=VALUES[0])
        online.estimate()
    assert [len(one.past) for one in online._estimator.carriers()] == [4]


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"lag": -1}, "lag is -1"),
        ({"lag": math.nan}, "lag is nan"),
        ({"lag": "soon"}, 'lag is "soon"'),
        ({"settings": FilterSettings("transport")}, '"transport" cannot take a lag'),
    ],
)
def test_what_it_cannot_take_is_named(more, words):
    with pytest.raises(InputError, match=words):
        run(*problem("rate"), **more)
