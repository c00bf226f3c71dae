"""The analysis of snapshots: against its equations, the Kalman filter, and bad input."""

import numpy as np
import pytest
from scipy.linalg import expm, sqrtm
from scipy.stats import multivariate_normal
from twins import dense, random_fields, random_model

import hpc_enkbf as enkbf
from hpc_enkbf import (
    FilterSettings,
    InputError,
    Localization,
    Model,
    Observations,
    SnapshotTwin,
    run_filter,
)
from hpc_enkbf.kernels.draw import SENSOR
from hpc_enkbf.methods.snapshot import equations
from hpc_enkbf.models.prior import draw_prior
from hpc_enkbf.noise import Purpose, address, normals

pytestmark = pytest.mark.filterwarnings("ignore:N = .* particles is far below")

VARIANTS = ("deterministic", "vanilla")
TIMES = np.array([0.13, 0.2, 0.57, 0.61, 1.0])
WIDE, NEAR = Localization("gaspari-cohn", 1e5), Localization("gaspari-cohn", 5.0)


def record(sensors=4, **keys):
    values = np.random.default_rng(1).standard_normal((len(TIMES), sensors))
    values[1, 2] = values[3] = np.nan
    return Observations(TIMES, snapshot=values, start=0.0, **keys), values


def kalman_filter(fields, values):
    """The textbook filter, with Van Loan's transition."""
    A, C, R1, R2, m, P = (fields[name] for name in ("A", "C", "R1", "R2", "m0", "P0"))
    total, d = 0.0, len(A)
    for dt, y in zip(np.diff(TIMES, prepend=0), values, strict=True):
        block = expm(dt * np.block([[-A, R1], [0 * A, A.T]]))
        F = block[d:, d:].T
        m, P, seen = F @ m, F @ P @ F.T + F @ block[:d, d:], ~np.isnan(y)
        if seen.any():
            H = C[seen]
            S = H @ P @ H.T + R2[np.ix_(seen, seen)]
            total += multivariate_normal(H @ m, S).logpdf(y[seen])
            K = P @ H.T @ np.linalg.inv(S)
            m, P = m + K @ (y[seen] - H @ m), P - K @ H @ P
    return m, np.diag(P), total


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize(
    ("shape", "size", "taper"),
    [((6, 4), 37, None), ((75, 66), 11, None), ((12, 9), 37, NEAR), ((12, 9), 11, NEAR)],
)
def test_an_analysis_is_its_equations(shape, size, taper, variant):
    fields, level = random_fields(*shape), 16
    model, y = Model(**fields), np.cos(np.arange(shape[1]))
    x, draw = np.empty((shape[0], size)), address(0, Purpose.FILTER, level)
    draw_prior(model, draw, x)
    errors = None
    if variant == "vanilla":
        spread = np.sqrt(np.diag(fields["R2"]))[:, None]
        white = normals(draw._replace(tag=draw.tag + SENSOR), shape[1], size)
        errors = spread * sqrtm(fields["R2"] / spread / spread.T) @ white
        errors *= 1 if taper else -1
    problem = x, fields["C"], fields["R2"], y, errors
    if taper is None:
        expected = equations.kalman(*problem)
    else:
        expected = equations.flow(*problem, dense(taper.state_obs(model)))
    found = run_filter(
        model,
        Observations([0.0], snapshot=[y]),
        first=level,
        particles=size,
        settings=FilterSettings(variant, localization=taper),
        final_ensemble=True,
    ).ensembles[level, 0, level]
    assert np.abs(expected - x).max() > 0.3
    np.testing.assert_allclose(found, expected, atol=2e-5 if taper else 1e-8)


def test_the_exact_filter_is_the_textbook_one():
    data, values = record()
    exact = enkbf.exact_filter(random_model(), data)
    found = exact.mean[-1], exact.variance[-1], exact.log_likelihood[-1]
    for ours, theirs in zip(found, kalman_filter(random_fields(), values), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("taper", [None, WIDE], ids=["no taper", "taper"])
def test_the_levels_add_up_to_the_kalman_filter(variant, taper):
    data, values = record()
    mean, variance, likelihood = kalman_filter(random_fields(), values)
    sizes = [8192, 4096, 2048, 1024, 512, 512, 256]
    settings = FilterSettings(variant, localization=taper)
    found = run_filter(
        random_model(), data, first=2, particles=sizes, replicas=8, settings=settings
    )
    assert found.stderr[-1].max() < 0.006
    assert (np.abs(found.mean[-1] - mean) < 4 * found.stderr[-1] + 0.002).all()
    np.testing.assert_allclose(found.variance[-1], variance, rtol=0.02)
    error = found.fields["log_likelihood_stderr"][-1]
    assert abs(found.log_likelihood[-1] - likelihood) < 4 * error + 0.01 < 0.1
    assert np.abs(found.fields["levels/2/mean"][-1] - mean).max() > 0.02


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize(
    "taper", [None, pytest.param(NEAR, marks=pytest.mark.slow)], ids=["no taper", "taper"]
)
def test_level_variance_falls_at_second_order_off_the_grid(variant, taper):
    settings = FilterSettings(variant, localization=taper)
    plan = {"first": 4, "particles": [32] * 6, "replicas": 40}
    found = run_filter(random_model(), record()[0], settings=settings, **plan)
    variances = [np.mean(found.fields[f"levels/{k}/stderr"][-1] ** 2) for k in range(5, 10)]
    assert -np.polyfit(range(5), np.log2(variances), 1)[0] > 1.8


@pytest.mark.parametrize("variance", [0.3, np.arange(1, 5) / 4, np.arange(1, 21).reshape(5, 4) / 9])
def test_a_variance_replaces_R2(variance):
    data, values = record(variance=variance)
    scale = np.sqrt(np.broadcast_to(variance, values.shape))
    C = np.vstack([random_fields()["C"] / row[:, None] for row in scale])
    times, places = np.repeat(TIMES, 4), np.zeros(20)
    points = enkbf.Points(times, (values / scale).ravel(), 1.0, places, C=C, start=0.0)
    plan = {"first": 4, "particles": [20, 9]}
    one, other = (run_filter(random_model(), each, **plan) for each in (data, points))
    np.testing.assert_allclose(one.mean, other.mean, atol=1e-10)


@pytest.mark.parametrize("taper", [None, NEAR], ids=["no taper", "taper"])
@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("kind", ["snapshots", "continuous"])
def test_a_linear_observe_is_its_matrix(kind, variant, taper):
    fields, (data, values) = random_fields(), record()
    if kind == "continuous":
        data = Observations(np.append(0, TIMES), rate=values)
    C, settings = fields.pop("C"), FilterSettings(variant, localization=taper)
    one, other = (
        run_filter(Model(**fields, **sensors), data, first=5, particles=[20, 9], settings=settings)
        for sensors in ({"C": C}, {"observe": lambda x: C @ x})
    )
    for name, expected in one.fields.items():
        np.testing.assert_allclose(other.fields[name], expected, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("taper", [None, NEAR], ids=["no taper", "taper"])
def test_a_nonlinear_sensor_gives_about_the_posterior(taper):
    model = Model(
        A=0, observe=np.exp, R1=0, R2=0.01, m0=[0.0], P0=0.01, state_coords=[0], obs_coords=[0]
    )
    grid = np.linspace(-1, 1, 2001)
    density = np.exp(-(grid**2 + (np.exp(grid) - 1.2) ** 2) / 0.02)
    data, settings = Observations([0.0], snapshot=[[1.2]]), FilterSettings(localization=taper)
    found = run_filter(model, data, first=6, particles=20_000, settings=settings)
    assert found.mean[-1, 0] == pytest.approx(np.average(grid, weights=density), abs=0.006)


def test_the_forecast_is_the_estimate_without_that_snapshot():
    data, values = record()[0], record()[1]
    values[-1] = np.nan
    plan = {"first": 4, "particles": [40, 20], "outputs": "data"}
    found = run_filter(random_model(), data, forecast=True, **plan)
    blind = run_filter(random_model(), Observations(TIMES, snapshot=values, start=0.0), **plan)
    np.testing.assert_allclose(found.forecast_mean[-1], blind.mean[-1], atol=1e-12)
    assert np.abs(found.mean[-1] - blind.mean[-1]).max() > 0.05


def test_innovations_of_a_twin_have_ratio_one():
    model = random_model()
    data = SnapshotTwin(model, 1, 0.25)
    found = run_filter(model, data, horizon=100, output_every=0.25, first=5, particles=400)
    ratio, count = found.fields["innovation_ratio"][:, 0], found.fields["innovation_count"][:, 0]
    assert count.sum() == 1600
    assert np.average(ratio, weights=count) == pytest.approx(1, abs=4 * np.sqrt(2 / 1600))


@pytest.mark.parametrize("taper", [None, NEAR], ids=["no taper", "taper"])
def test_a_gated_reading_is_an_absent_one_in_every_term(taper):
    (_, wild), (_, absent) = record(), record()
    wild[2, 1], absent[2, 1] = 40.0, np.nan
    one, other = (
        run_filter(
            random_model(),
            Observations(TIMES, snapshot=values, start=0.0),
            first=4,
            particles=[40, 20],
            replicas=2,
            settings=FilterSettings(localization=taper, gate=gate),
        )
        for values, gate in ((wild, 5.0), (absent, None))
    )
    np.testing.assert_allclose(one.mean, other.mean, atol=1e-12)
    assert (one.fields["readings_rejected"][-1], one.fields["readings_used"][-1]) == (1, 14)


@pytest.mark.parametrize("inflation", ["auto", 0.5])
@pytest.mark.parametrize("taper", [None, NEAR], ids=["no taper", "taper"])
def test_inflation_does_not_grow_a_state_that_the_data_do_not_reach(inflation, taper):
    model = Model(
        A=0, C=[[1, 0]], R1=0, R2=1, m0=[0, 0], P0=1, state_coords=[0, 50], obs_coords=[0]
    )
    data = Observations(np.arange(60.0), snapshot=4 * np.cos(np.arange(60.0))[:, None])
    settings = FilterSettings(inflation=inflation, localization=taper)
    plan = {"first": 0, "particles": 200, "outputs": "data"}
    with pytest.warns(UserWarning, match="overconfident"):
        found = run_filter(model, data, settings=settings, **plan)
    assert found.variance[-1, 1] <= 1.001 * found.variance[0, 1]
    assert found.variance[-1, 0] > 3 / 60


def test_learnt_inflation_recovers_from_a_confident_wrong_start_within_twenty_snapshots():
    def ring(mean):
        places = {"state_coords": np.arange(40), "obs_coords": np.arange(40)}
        return Model(A=0, C=1, R1=0, R2=1, m0=mean, P0=1e-4, **places)

    wrong = 5.0 * (np.arange(40) < 10)
    settings = FilterSettings(inflation="auto", localization=NEAR)
    data = Observations(np.arange(20.0), snapshot=np.random.default_rng(0).normal(size=(20, 40)))
    with pytest.warns(UserWarning, match="overconfident"):
        found = run_filter(ring(wrong), data, first=0, particles=20, settings=settings)
    assert np.abs(found.mean[-1]).max() < 1.5
    assert found.variance[-1, 20:30].max() < 0.01, "only where the truth was lost"


@pytest.mark.slow
def test_levels_telescope_with_learnt_inflation():
    model, settings = random_model(), FilterSettings(inflation="auto", localization=NEAR)
    summed, finest = (
        run_filter(model, record()[0], first=first, particles=sizes, replicas=60, settings=settings)
        for first, sizes in ((2, [24] * 4), (5, 24))
    )
    spread = np.hypot(summed.stderr[-1], finest.stderr[-1])
    assert (np.abs(summed.mean[-1] - finest.mean[-1]) < 4 * spread).all()
    corrections = [np.linalg.norm(summed.fields[f"levels/{k}/stderr"][-1]) for k in (3, 5)]
    assert corrections[1] < 0.4 * corrections[0]


def test_a_tolerance_holds():
    data, values = record()
    mean = kalman_filter(random_fields(), values)[0]
    runs = [run_filter(random_model(), data, tolerance=0.02, seed=seed) for seed in range(4)]
    assert 0.004 < np.sqrt(np.mean([(run.mean[-1] - mean) ** 2 for run in runs])) < 0.024


def test_online_gives_the_numbers_of_a_whole_run():
    data, values = record()
    plan = {"first": 4, "particles": [20, 9], "settings": FilterSettings(inflation="auto")}
    whole = run_filter(random_model(), data, outputs="data", **plan)
    online = enkbf.OnlineFilter(random_model(), **plan)
    for k, time in enumerate(TIMES):
        online.observe(time, snapshot=values[k])
        np.testing.assert_allclose(online.estimate().mean, whole.mean[k + 1], atol=1e-11)
    with pytest.raises(InputError, match="before the last snapshot"):
        online.observe(0.5, snapshot=values[0])
    with pytest.raises(InputError, match="one kind of data"):
        online.observe(2.0, rate=values[0])


@pytest.mark.parametrize("choice", [{"inflation": "auto"}, {"gate": 3.0}])
def test_what_is_for_snapshots_is_refused_for_continuous_data(choice):
    with pytest.raises(InputError, match="is for snapshots and points"):
        run_filter(
            random_model(), horizon=1, first=4, particles=8, settings=FilterSettings(**choice)
        )


def test_bad_snapshots_are_refused():
    with pytest.raises(InputError, match=r"variance of reading \[0, 1\] is -1"):
        run_filter(random_model(), record(variance=[1, -1, 1, 1])[0], first=4, particles=8)
    with pytest.raises(InputError, match=r"time 0\.13 is before start = 0\.5"):
        Observations(TIMES, snapshot=np.zeros((5, 4)), start=0.5)
    with pytest.raises(InputError, match=r"observe returned the shape \(2, 3\)"):
        Model(A=-1, observe=lambda x: x.T, R1=1, R2=1, m0=np.zeros(3), P0=1)
