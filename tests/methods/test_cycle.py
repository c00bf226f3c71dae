"""Readings that are compared with the forecast at their own times."""

from dataclasses import replace
from functools import partial

import h5py
import numpy as np
import pandas as pd
import pytest
from checks import rms
from hierarchy_jobs import write_hierarchy
from numpy.testing import assert_allclose
from runs import assert_result, before_call, command, request_stop, uninterrupted, write_job
from scipy.linalg import expm

import hpc_enkbf as enkbf
from benchmarks.launch import toml
from hpc_enkbf import FilterSettings, Hierarchy, InputError, Localization, Model, Points
from hpc_enkbf.estimators.multilevel.estimator import MultilevelEstimator
from hpc_enkbf.run import driver

pytestmark = pytest.mark.filterwarnings("ignore")
RNG, D = np.random.default_rng(5), 4
A, F = RNG.normal(size=(D, D)) - 0.5 * np.eye(D), RNG.normal(size=(D, D)) / 2
MODEL = Model(A=A, R1_sqrt=F, m0=np.ones(D), P0=1.0, state_coords=np.arange(D))
OUTPUTS = [0.75, 1.0, 2.0, 2.5, 3.0]
EVERYWHERE = Localization("gaspari-cohn", 1e7)
ANALYSES = {
    "square-root": FilterSettings(),
    "flow": FilterSettings(localization=EVERYWHERE, analysis="flow"),
    "letkf": FilterSettings(localization=EVERYWHERE, analysis="letkf"),
}


def table(count):
    """Of one truth, in the first and the third cycle. One value is missing."""
    rng = np.random.default_rng(count)
    time, C = rng.uniform(0, 1, count), rng.normal(size=(count, D))
    time[::2] += 2
    x, now, value = rng.normal(size=D) + 1, 0.0, np.empty(count)
    for k in np.argsort(time):
        M, Q = transition(time[k] - now)
        x, now = rng.multivariate_normal(M @ x, Q, method="eigh"), time[k]
        value[k] = C[k] @ x + rng.normal() * (count / 40) ** 0.5
    value[3] = np.nan
    coords = rng.uniform(0, D - 1, count)
    return {"time": time, "value": value, "variance": count / 40, "coords": coords, "C": C}


def points(count, **changes):
    return Points(**table(count) | {"start": 0.0, "cycle": 1.0} | changes)


def transition(dt):
    both = expm(np.block([[-A, F @ F.T], [np.zeros((D, D)), A.T]]) * dt)
    return both[D:, D:].T, both[D:, D:].T @ both[:D, D:]


def kalman(count, end):
    """The mean, variance and log-likelihood at `end`, given the cycles that are over by then."""
    rows, m, P, now, density = table(count), np.ones(D), np.eye(D), 0.0, 0.0
    for k in np.argsort(rows["time"]):
        if rows["time"][k] <= np.floor(end) and not np.isnan(y := rows["value"][k]):
            (M, Q), now, c = transition(rows["time"][k] - now), rows["time"][k], rows["C"][k]
            m, P = M @ m, M @ P @ M.T + Q
            S, d = c @ P @ c + rows["variance"], y - c @ m
            m, P = m + P @ c * d / S, P - np.outer(P @ c, P @ c) / S
            density -= (d**2 / S + np.log(2 * np.pi * S)) / 2
    M, Q = transition(end - now)
    return M @ m, np.diag(M @ P @ M.T + Q), density


def reference(count):
    return map(np.array, zip(*(kalman(count, t) for t in OUTPUTS), strict=True))


def test_analyses_are_at_the_ends_of_cycles_with_readings():
    time = 5 + 0.1 * np.array([0, 0.5, 1, 3, 3.001, 7])
    assert_allclose(Points(time, time, 1.0, time, cycle=0.1).time, [5, 5.1, 5.3, 5.4, 5.7])
    dates = pd.to_datetime(["2024-01-01 03:00", "2024-01-01 06:00", "2024-01-01 06:01"])
    frame = pd.DataFrame({"time": dates, "value": 1.0, "variance": 1.0, "x": 0.0})
    keys = {"form": "points", "start": "2024-01-01", "time_unit": "days", "cycle": "6 hours"}
    assert_allclose(enkbf.read_observations(frame, **keys).time, [0.25, 0.5])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"window": 0.5}, "both cycle and window"),
        ({"cycle": 0}, "cycle is 0; expected"),
        ({"cycle": np.nan}, "cycle is nan"),
        ({"cycle": [1, 2]}, "cycle is"),
        ({"cycle": 1e-13}, "expected at least"),
        ({"cycle": "6 hours"}, "no dates"),
    ],
)
def test_a_bad_cycle_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        points(20, **changes)


def test_transport_is_refused():
    with pytest.raises(InputError, match=r"transport.* cannot take a cycle"):
        enkbf.run_filter(
            MODEL, points(20), first=2, particles=9, settings=FilterSettings("transport")
        )


@pytest.mark.parametrize("count", [20, 100])
def test_the_exact_filter_is_kalman_s(count):
    job = enkbf.run_filter(MODEL, points(count), outputs=OUTPUTS, settings=FilterSettings("exact"))
    for found in enkbf.exact_filter(MODEL, points(count), outputs=OUTPUTS), job:
        own = found.mean, found.variance, found.log_likelihood
        for values, expected in zip(own, reference(count), strict=True):
            assert_allclose(values[1:], expected, 1e-8, 1e-10)


@pytest.mark.parametrize(
    ("count", "first", "variant"), [(20, 3, "vanilla"), (200, 5, "deterministic")]
)
def test_levels_converge_to_kalman_s_filter(count, first, variant):
    plan = {"first": first, "particles": [2000, 400, 200], "replicas": 8}
    settings = FilterSettings(variant, integrator="rk4")
    found = enkbf.run_filter(MODEL, points(count), outputs=OUTPUTS, **plan, settings=settings)
    mean, variance, density = reference(count)
    assert rms((found.mean[1:] - mean) / found.stderr[1:]) < 2
    assert_allclose(found.variance[1:], variance, 0.08)
    assert_allclose(found.log_likelihood[1:], density, atol=0.2)
    gathered = enkbf.exact_filter(MODEL, points(count, cycle=None, window=1.0), outputs=[3.0])
    assert rms(gathered.mean[-1] - mean[-1]) > 4 * rms(found.mean[-1] - mean[-1])


@pytest.mark.parametrize("count", [20, 200])
def test_quiet_pairs_keep_their_rate(count):
    plan = {"first": 3, "particles": [40] * 5, "replicas": 16}
    found = enkbf.run_filter(MODEL, points(count), horizon=1, **plan)
    spread = [rms(found.fields[f"levels/{level}/stderr"][-1]) for level in range(4, 8)]
    assert np.polyfit(range(4), -2 * np.log2(spread), 1)[0] > 1.8


@pytest.mark.parametrize("name", ["flow", "letkf"])
def test_a_wide_taper_changes_nothing(name):
    plan = {"first": 7, "particles": 30, "outputs": OUTPUTS, "lag": 3.0}
    plain, found = (
        enkbf.run_filter(MODEL, points(100), **plan, settings=replace(ANALYSES[k], inflation=0.1))
        for k in ("square-root", name)
    )
    for field in "mean", "variance", "smoothed_mean", "log_likelihood":
        close = 1e-3 if name == "letkf" and field != "log_likelihood" else 0.02
        assert_allclose(found.fields[field], plain.fields[field], close, close, err_msg=field)


def ring(dim=40):
    """It carries a smooth field round by 8 states in a unit of time."""
    x, shift = np.arange(dim) * 40 / dim, np.roll(np.eye(dim), 1, 0)
    smooth = np.exp(-((40 / np.pi * np.sin(np.pi * (x[:, None] - x) / 40)) ** 2) / 18)
    drift = (shift - shift.T) * dim / 10 - 0.1 * np.eye(dim)
    return Model(A=drift, R1=0.1 * smooth, m0=0.0, P0=smooth, state_coords=x, period=[40])


def of_levels(count):
    return ring() if count == 1 else Hierarchy([ring(20), ring()], weights=[0.7, 0.3])


def scattered(count=120, **changes):
    rng = np.random.default_rng(1)
    time, x = rng.uniform(0, 2, count), rng.uniform(0, 40, count)
    value = np.sin(np.pi * (x - 8 * time) / 10) + 0.3 * rng.normal(size=count)
    rows = {"time": time, "value": value, "variance": np.full(count, 0.09), "coords": x}
    return rows | {"start": 0.0, "cycle": 1.0} | changes


def tapered(name, **more):
    taper = None if name == "square-root" else Localization("gaspari-cohn", 20.0)
    return replace(ANALYSES[name], localization=taper, integrator="rk4", **more)


@pytest.mark.parametrize("levels", [1, 2])
@pytest.mark.parametrize("name", ANALYSES)
def test_a_moving_field_is_found(name, levels):
    model = of_levels(levels)
    plan = {"first": 4, "particles": [200, 40][:levels], "settings": tapered(name), "horizon": 2}
    exact = enkbf.exact_filter(ring(), Points(**scattered()))
    found = enkbf.run_filter(model, Points(**scattered()), **plan)
    gathered = enkbf.run_filter(model, Points(**scattered(cycle=None, window=1.0)), **plan)
    errors = [rms(one.mean[-1] - exact.mean[-1]) for one in (found, gathered)]
    assert errors[0] < min(0.09, errors[1] / 3)
    assert found.variance[-1].mean() == pytest.approx(exact.variance[-1].mean(), rel=0.2)


@pytest.mark.parametrize("name", ANALYSES)
def test_readings_at_the_analyses_need_no_cycle(name):
    time = np.ceil(scattered()["time"])
    plan = {"first": 3, "particles": [20, 9], "settings": tapered(name, inflation="auto", gate=2)}
    found, plain = (
        enkbf.run_filter(ring(), Points(**scattered(time=time, cycle=cycle)), **plan)
        for cycle in (1.0, None)
    )
    for field, values in plain.fields.items():
        assert_allclose(found.fields[field], values, 0, 0, err_msg=field)


@pytest.mark.parametrize("levels", [1, 2])
@pytest.mark.parametrize("name", ANALYSES)
def test_the_gate_and_the_table_look_at_each_reading_s_time(name, levels):
    rows, model = scattered(240), of_levels(levels)
    wild = np.flatnonzero(rows["time"] > 1)[1]
    rows["value"][wild] = 4.0
    twice = {k: np.tile(v, 2) if np.ndim(v) else v for k, v in rows.items()}
    plan = {"first": 4, "particles": [100, 20][:levels], "settings": tapered(name, gate=4)}
    data = Points(**twice, withheld=np.arange(480) >= 240)
    found = enkbf.run_filter(model, data, **plan, readings=True)
    assert_allclose(found.mean, enkbf.run_filter(model, Points(**rows), **plan).mean, 0, 1e-10)
    assert found.fields["readings_rejected"][-1] == 1
    kept = found.readings
    truth = np.sin(np.pi * (np.ravel(kept["coords"]) - 8 * kept["time"]) / 10)
    errors = [rms((kept[key] - truth)[kept["time"] > 1]) for key in ("forecast", "analysis")]
    assert errors[0] < 0.25 and errors[1] < 0.7 * errors[0]
    for key in "forecast", "forecast_sd", "analysis":  # A withheld copy is predicted alike.
        assert_allclose(*kept[key][np.argsort(kept["time"])].reshape(-1, 2).T, 0, 1e-9)


@pytest.mark.parametrize("levels", [1, 2])
@pytest.mark.parametrize("count", [30, 120])
def test_online_gives_the_same(count, levels):
    rows, model = scattered(count), of_levels(levels)
    rows["time"] += 1.0 * (rows["time"] > 1)
    plan = {"first": 3, "particles": [20, 9], "settings": tapered("letkf", inflation="auto")}
    whole = enkbf.run_filter(model, Points(**rows), **plan)
    online = enkbf.OnlineFilter(model, **plan)
    for own in rows["time"] < 1, rows["time"] > 1:
        batch = Points(*(rows[k][own] for k in ("time", "value", "variance", "coords")), cycle=1)
        online.observe(batch)
    assert_allclose(online.estimate().mean, whole.mean[-1], 0, 1e-10)
    with pytest.raises(InputError, match="each cycle in one batch"):
        online.observe(Points([2.9, 3.5], [0, 0], 1.0, [1, 2], cycle=1))


@pytest.mark.parametrize("treatment", ["tracked", "regressed"])
@pytest.mark.parametrize("name", ["flow", "letkf"])
def test_a_parameter_is_estimated(name, treatment):
    field, rows = ring(), scattered()
    drift = np.block([[field.A @ np.eye(40), np.ones((40, 1))], [np.zeros(41)]])
    noise, prior = (np.pad(F @ F.T @ np.eye(40), (0, 1)) for F in (field.R1_sqrt, field.P0_sqrt))
    prior[40, 40], places = 1.0, np.append(np.arange(40), np.nan)
    model = Model(A=drift, R1=noise, m0=0.0, P0=prior, state_coords=places, period=[40])
    data = Points(**rows | {"value": rows["value"] + 0.7 * rows["time"]})
    exact, settings = enkbf.exact_filter(model, data), tapered(name, parameters=treatment)
    found = enkbf.run_filter(model, data, first=4, particles=100, settings=settings)
    assert abs(found.mean[-1, 40] - exact.mean[-1, 40]) < 0.5 * exact.variance[-1, 40] ** 0.5
    assert found.variance[-1, 40] == pytest.approx(exact.variance[-1, 40], rel=0.3)


CELLS = np.indices((3, 30, 24)).reshape(3, -1).T[:, [1, 2, 0]].astype(float)
SPACES = {
    "sphere": (CELLS * [12, 7, 1] - [0, 80, 0], "sphere", ("gaspari-cohn", 7000.0)),
    "box": (CELLS, None, ("gaspari-cohn", 9.0, 8.0)),
    "blocks": (CELLS, None, ("blocks", 6.0)),
}


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("name", ["flow", "letkf"])
def test_times_make_no_difference_to_a_model_at_rest(name, space):
    (coords, metric, taper), rng = SPACES[space], np.random.default_rng(0)
    model = Model(A=0.0, R1=0.0, m0=0.0, P0=1.0, space=enkbf.Space(coords, metric=metric))
    settings = replace(ANALYSES[name], localization=Localization(*taper), inflation="auto")
    rows = rng.normal(size=300), 0.5, coords[rng.integers(len(coords), size=300)]
    found, plain = (
        enkbf.run_filter(model, data, first=2, particles=20, settings=settings)
        for data in (
            Points(rng.uniform(0, 1, 300), *rows, start=0, cycle=1),
            Points(np.ones(300), *rows, start=0),
        )
    )
    for field in "mean", "variance", "log_likelihood":
        assert_allclose(found.fields[field], plain.fields[field], 1e-10, 1e-10, err_msg=field)


def test_long_steps_are_named():
    with pytest.warns(Warning, match="raise levels.first to 2"):
        enkbf.run_filter(MODEL, points(100), first=1, particles=9)
    with pytest.warns(Warning, match="raise levels.first to 2"):
        enkbf.OnlineFilter(MODEL, first=1, particles=9).observe(points(100))


@pytest.mark.slow
def test_a_tolerance_is_met():
    found = enkbf.run_filter(MODEL, points(200), tolerance=0.05)
    assert found.plan.first >= 5 and rms(found.mean[-1] - kalman(200, 3)[0]) < 0.1


def cycle_job(folder, kind="levels", until=9.0, horizon=2.0, cycle=1.0, **changes):
    rows = scattered(160)
    rows["coords"] *= 0.25
    keys = {"path": "obs.h5", "form": "points", "start": 0.0, "cycle": cycle}
    changes |= {"time": {"horizon": horizon}}
    if kind == "exact":
        changes |= {"filter": {"variant": "exact"}, "levels": {"particles": None}}
    if kind == "hierarchy":
        job = write_hierarchy(folder, **changes, levels={"first": 3}, twin={"every": None})
        job.write_text(job.read_text().replace("[twin]\n", toml({"observations": keys})))
    else:
        job = write_job(folder, observations=keys, **changes)
    with h5py.File(folder / "obs.h5", "w") as file:
        file.update({k: v[rows["time"] < until] for k, v in rows.items() if np.ndim(v)})
    return job


@pytest.mark.parametrize("kind", ["levels", "exact", "hierarchy"])
def test_a_run_goes_on_in_mid_cycle_with_more_readings(tmp_path, kind):
    write = partial(cycle_job, tmp_path, kind, output={"keep_checkpoint": True})
    command("run", write(until=1.6, horizon=1.5))
    assert "already used" in command("run", write(until=1.4), "--resume", status=2).output
    assert "cycle was 1.0" in command("run", write(cycle=2.0), "--resume", status=2).output
    job = write()
    assert "Resuming at time 1.5" in command("run", job, "--resume").output
    assert_result(job, uninterrupted(job), 1e-12)


def test_a_run_resumes_within_a_step(tmp_path, monkeypatch):
    job = cycle_job(tmp_path, output={"readings": True, "checkpoint_every": 1e9})
    expected = uninterrupted(job)
    monkeypatch.setattr(driver, "slice_length", lambda *_: 1)
    with before_call(39, request_stop, MultilevelEstimator):
        command("run", job, status=75)
    assert "Resuming at time 1.21875" in command("run", job, "--resume").output
    assert_result(job, expected)
