"""A hierarchy of models, through the public names."""

import warnings

import numpy as np
import pytest
from checks import rms
from scipy.sparse import csr_array

import hpc_enkbf as enkbf
from hpc_enkbf import FilterSettings, Hierarchy, InputError, Localization, Model, Observations

pytestmark = pytest.mark.filterwarnings("ignore:.*(overconfident|no reading up to|misstates)")


def ring(size, sensors=8, **more):
    """Waves that drift and decay, on a ring of length 1."""
    x, ahead = np.arange(size) / size, np.roll(np.eye(size), 1, axis=1)
    phases = 2 * np.pi * np.outer(x, [1, 2, 3])
    waves = np.hstack([np.cos(phases), np.sin(phases)]) / 2
    places = (np.arange(sensors) + 0.3) / sensors
    space = enkbf.Space(x, period=1.0)
    parts = {
        "A": -0.1 * size * (ahead - ahead.T) / 2 - 0.4 * np.eye(size),
        "C": space.interpolator(places[:, None]),
        "R1_sqrt": waves,
        "R2": 0.1,
        "m0": np.sin(2 * np.pi * x),
        "P0_sqrt": waves,
        "space": space,
        "obs_coords": places,
    }
    return Model(**{key: value for key, value in (parts | more).items() if value is not None})


FINE, COARSE = ring(32), ring(16)
BOTH = Hierarchy([COARSE, FINE], steps=[0.125, 0.0625])
WIDE, NARROW = Localization("gaspari-cohn", 0.5), Localization("gaspari-cohn", 0.2)
TIMES = np.arange(1, 7) / 4
VALUES = np.random.default_rng(0).normal(size=(6, 8))
SNAPSHOTS = Observations(TIMES, snapshot=VALUES, start=0)
RATES = Observations(np.append(0, TIMES), rate=VALUES)


def run(model=BOTH, data=SNAPSHOTS, particles=(12, 3), **more):
    return enkbf.run_filter(model, data, particles=list(particles), progress=False, **more)


@pytest.mark.parametrize("sensors", [8, 520])
@pytest.mark.parametrize("tapers", [[WIDE, NARROW], [None, NARROW], [None, None]])
@pytest.mark.parametrize("correlated", [False, True])
def test_the_mean_moves_by_the_gain_of_the_weighted_tapered_covariances(
    sensors, tapers, correlated
):
    rng, weights = np.random.default_rng(1), [0.7, 1.1]
    R = np.kron(np.eye(sensors // 2), [[0.2, 0.1 * correlated], [0.1 * correlated, 0.3]])
    fine, y = ring(32, sensors, R2=R), rng.normal(size=(1, sensors))
    both = Hierarchy([COARSE, fine], weights=weights, steps=[0.1, 0.1])
    settings, rows = FilterSettings(localization=tapers), [np.nan * y, y]
    before, after = (
        run(
            both,
            Observations([0.0, 0.1], snapshot=np.vstack([np.nan * y, row])),
            settings=settings,
            final_ensemble=True,
        )
        for row in rows
    )
    C, places, cross, S = fine.C.toarray(), fine.obs_coords, 0, 0
    lifts = COARSE.space.interpolator(fine.state_coords).toarray(), np.eye(32)
    for k, (model, lift, taper) in enumerate(zip((COARSE, fine), lifts, tapers, strict=True)):
        P = weights[k] * np.cov(before.ensembles[k, 0, k])
        near = [
            taper.between(one, places, fine).toarray() if taper else 1
            for one in (model.state_coords, places)
        ]
        cross = cross + lift @ (near[0] * (P @ (C @ lift).T))
        S = S + near[1] * (C @ lift @ P @ (C @ lift).T)
    d = y[0] - C @ before.mean[-1]
    np.testing.assert_allclose(
        after.mean[-1], before.mean[-1] + cross @ np.linalg.solve(S + R, d), atol=1e-8
    )
    np.testing.assert_allclose(
        after.ensembles[0, 0, 0].mean(axis=1), after.mean[-1, ::2], atol=1e-12
    )
    likelihood = -(d @ np.linalg.solve(S + R, d) + np.linalg.slogdet(2 * np.pi * (S + R))[1]) / 2
    assert after.log_likelihood[-1] == pytest.approx(likelihood, rel=1e-9 if sensors == 8 else 0.1)


@pytest.mark.parametrize("form", ["snapshot", "rate"])
def test_one_fine_member_and_many_coarse_ones_approach_the_exact_filter(form):
    twin = (
        enkbf.SnapshotTwin(FINE, 1, 0.25, level=5)
        if form == "snapshot"
        else enkbf.Twin(FINE, 1, level=5)
    )
    times = {"horizon": 6.0, "output_every": 0.5}
    exact = enkbf.run_filter(FINE, twin, settings=FilterSettings("exact"), **times)
    both = Hierarchy([ring(24), FINE], steps=[1 / 32] * 2, weights=[1, 0])
    found = run(both, twin, (300, 1), settings=FilterSettings(integrator="rk4"), **times)
    assert rms(found.mean - exact.mean) < 0.2 * np.sqrt(exact.variance.mean())
    assert found.variance[1:].mean() == pytest.approx(exact.variance[1:].mean(), rel=0.15)
    plain = run(FINE, twin, (300,), first=5, settings=FilterSettings(integrator="rk4"), **times)
    assert found.log_likelihood[-1] == pytest.approx(plain.log_likelihood[-1], abs=4)


@pytest.mark.parametrize("form", ["snapshot", "rate"])
def test_the_weight_of_a_level_with_too_little_spread_is_raised(form):
    fine = ring(32, 16, R2=1.0 if form == "snapshot" else 0.3)
    twin = (
        enkbf.SnapshotTwin(fine, 1, 0.5, level=3)
        if form == "snapshot"
        else enkbf.Twin(fine, 1, level=3)
    )
    timid = ring(16, R1_sqrt=COARSE.R1_sqrt / 4)
    both = Hierarchy([timid, fine], steps=[0.125] * 2)
    found = run(
        both, twin, (30, 1), horizon=40, output_every=1, settings=FilterSettings(integrator="rk4")
    )
    assert found.weights[0].tolist() == [1, 0] and found.weights[-1, 0] > 3
    assert 0.6 < np.sqrt(found.variance[20:].mean()) / rms((found.mean - found.truth)[20:]) < 1.4


def test_scales_that_the_coarse_level_lacks_keep_their_variance():
    rough = ring(64, P0_sqrt=None, P0=1.0)
    both = Hierarchy([ring(8), rough], weights=[0.0, 0.1])
    found = run(both, Observations([0.0], snapshot=np.full((1, 8), np.nan)), (4, 100))
    assert 0.8 < found.variance[0].mean() < 1.05


@pytest.mark.parametrize("data", [SNAPSHOTS, RATES], ids=["snapshots", "continuous"])
def test_online_gives_the_numbers_of_a_run(data):
    more = {"settings": FilterSettings(localization=[WIDE, NARROW], inflation=0.1), "replicas": 2}
    whole = run(data=data, output_every=0.25, **more)
    online = enkbf.OnlineFilter(BOTH, particles=[12, 3], **more)
    for k, time in enumerate(TIMES, 1):
        online.observe(time, **{"snapshot" if data is SNAPSHOTS else "rate": VALUES[k - 1]})
        for name in "mean", "variance", "stderr", "weights", "log_likelihood":
            np.testing.assert_allclose(
                online.estimate().fields[name], whole.fields[name][k], atol=1e-11
            )


@pytest.mark.parametrize("analysis", ["flow", "letkf"])
def test_ways_to_say_one_thing_agree(analysis):
    settings = FilterSettings(localization=WIDE, analysis=analysis, gate=3.0)
    up = COARSE.space.interpolator(FINE.state_coords)
    down = FINE.space.interpolator(COARSE.state_coords)
    points = enkbf.Points(
        np.repeat(TIMES, 8), VALUES.ravel(), 0.1, np.tile(FINE.obs_coords[:, 0], 6), start=0
    )
    function = ring(32, C=None, observe=lambda x: FINE.C @ x)

    def found(models=(COARSE, FINE), data=SNAPSHOTS, own=settings, **more):
        both = Hierarchy(models, **{"weights": [0.6, 1.0], "steps": [0.125, 0.0625]} | more)
        return run(both, data, settings=own, outputs=TIMES, first=3, forecast=True, readings=True)

    usual = found()
    assert usual.analysis == analysis and usual.fields["readings_rejected"][-1] > 0
    assert rms(usual.forecast_mean[1:] - usual.mean[1:]) > 0.1
    for other in (
        found(steps=None),
        found(own=FilterSettings(localization=[WIDE, WIDE], analysis=analysis, gate=3.0)),
        found(prolong=[up.toarray()], restrict=[csr_array(down)]),
        found(prolong=[lambda x: up @ x], restrict=[lambda x: down @ x]),
        found(data=points),
        found(models=(ring(16, C=None, R2=None, obs_coords=None, m0=9.0), function)),
    ):
        for name in "mean", "variance", "forecast_variance", "readings_rejected":
            np.testing.assert_allclose(other.fields[name], usual.fields[name], atol=1e-9)
        np.testing.assert_allclose(
            np.sort(other.readings["forecast"]), np.sort(usual.readings["forecast"]), atol=1e-9
        )


def test_a_fixed_ensemble_and_one_member_are_optimal_interpolation():
    past, still = np.random.default_rng(2).normal(size=(32, 40)), ring(32, A=0.0, R1_sqrt=0.0)
    found = run(
        Hierarchy([past, still], weights=[0.3, 0]), particles=(40, 1), phi=lambda x: x[0] ** 2
    )
    B, C, mean = 0.3 * np.cov(past), FINE.C.toarray(), FINE.m0
    K = B @ C.T @ np.linalg.inv(C @ B @ C.T + 0.1 * np.eye(8))
    for y in VALUES:
        mean = mean + K @ (y - C @ mean)
    np.testing.assert_allclose(found.mean[-1], mean, atol=1e-10)
    np.testing.assert_allclose(found.variance[-1], np.diag(B - K @ C @ B), atol=1e-10)
    assert found.phi[-1, 0] == pytest.approx(mean[0] ** 2 + found.variance[-1, 0] * 39 / 40)


def test_replicas_are_whole_hierarchies_whose_scatter_is_the_error_bar():
    first, pair = run(), run(replicas=2)
    np.testing.assert_allclose(pair.stderr[-1], abs(pair.mean[-1] - first.mean[-1]), atol=1e-12)
    assert pair.stderr[-1].mean() > 1e-3 and first.stderr is None
    assert pair.to_xarray().weights.dims == ("time", "level")


def test_a_frozen_level_is_named_and_does_little_harm():
    fine, settings = enkbf.lorenz2005(120), FilterSettings(inflation="auto", localization=NARROW)
    twin = enkbf.SnapshotTwin(fine, 1, 0.05, unit=0.025, level=0)
    plan = {"horizon": 10, "output_every": 0.25, "settings": settings, "unit": 0.025, "first": 0}
    frozen = Model(A=0.0, R1=0.0, m0=0.0, P0=1.0, space=enkbf.lorenz2005(60).space)
    with pytest.warns(UserWarning, match="Level 0 is of no use"):
        both = run(Hierarchy([frozen, fine], steps=[0.025] * 2), twin, (12, 12), **plan)
    with warnings.catch_warnings(action="error"):
        alone = run(fine, twin, (12,), **plan)
        run(Hierarchy([fine, fine], steps=[0.025] * 2), twin, (12, 12), **plan)
    assert rms((both.mean - both.truth)[20:]) < 1.15 * rms((alone.mean - alone.truth)[20:])


@pytest.mark.parametrize("drift", [lambda x: 1e3 * x, lambda x: 50 * x**3])
def test_a_coarse_member_that_blows_up_is_named(drift):
    both = Hierarchy([ring(16, A=None, drift=drift), FINE], steps=[0.05, 0.05])
    with pytest.raises(
        enkbf.DivergenceError, match=r"level 0 of the hierarchy blew up by time 0\.[12]"
    ):
        run(both, settings=FilterSettings(integrator="rk4"))


FAR = Model(A=-1.0, R1=1.0, m0=0.0, P0=1.0, state_coords=np.arange(5.0))
BARE = Model(A=-1.0, R1=1.0, m0=np.zeros(5), P0=1.0)


@pytest.mark.parametrize(
    ("models", "more", "words"),
    [
        ([FINE], {}, "two or more"),
        ([COARSE, np.ones((32, 4))], {}, "finest level makes the forecast"),
        ([COARSE, FINE], {"prolong": [np.ones((16, 32))]}, r"prolong\[0\] has shape .* transposed"),
        ([COARSE, FINE], {"restrict": [lambda x: x]}, r"restrict\[0\] returned .* \(16, 3\)"),
        ([COARSE, FINE], {"restrict": [lambda x: np.ones((3, 3)) @ x]}, r"restrict\[0\] fails"),
        ([COARSE, FINE], {"prolong": np.ones((32, 16))}, "expected a list of 1"),
        ([COARSE, FINE], {"steps": [0.1]}, "steps has 1 entries"),
        ([COARSE, FINE], {"steps": [0.1, 0]}, r"steps\[1\] is 0"),
        ([COARSE, FINE], {"weights": [1, -1]}, "0 or more"),
        ([BARE, FINE], {}, "not both have positions"),
        (
            [FAR, Model(A=-1.0, R1=1.0, m0=0.0, P0=1.0, state_coords=90 + np.arange(9.0))],
            {},
            "do not overlap",
        ),
    ],
)
def test_a_hierarchy_that_does_not_fit_together_is_refused(models, more, words):
    with pytest.raises(InputError, match=words):
        Hierarchy(models, **more)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"particles": None, "tolerance": 0.1}, "takes no tolerance"),
        ({"particles": [4]}, "one for each model"),
        ({"particles": [1, 4]}, "2 or more on every level but the finest"),
        ({"replicas": [2, 3]}, "each replica is a whole hierarchy"),
        ({"state_shards": 2}, "no state_shards"),
        ({"settings": FilterSettings("exact")}, 'cannot take variant = "exact"'),
        ({"settings": FilterSettings(localization=[WIDE] * 3)}, "localization has 3 entries"),
        ({"settings": FilterSettings(localization=Localization("flat-top", 0.2))}, "flat-top"),
    ],
)
def test_what_a_hierarchy_cannot_take_is_named(more, words):
    with pytest.raises(InputError, match=words):
        enkbf.run_filter(BOTH, SNAPSHOTS, **{"particles": [4, 2]} | more)


def test_one_model_takes_one_taper_and_two_members():
    with pytest.raises(InputError, match="only a Hierarchy takes"):
        run(FINE, particles=(4, 4), first=3, settings=FilterSettings(localization=[WIDE, NARROW]))
    with pytest.raises(InputError, match="expected 2 to"):
        run(FINE, particles=(1,), first=3)


def test_what_takes_one_model_says_so():
    for call in (
        lambda: enkbf.Twin(BOTH, 1),
        lambda: enkbf.SnapshotTwin(BOTH, 1, 0.5),
        lambda: enkbf.exact_filter(BOTH, SNAPSHOTS),
    ):
        with pytest.raises(InputError, match="not a Hierarchy"):
            call()


def test_models_in_the_wrong_order_are_named():
    with pytest.warns(UserWarning, match="from the coarsest to the finest"):
        run(Hierarchy([FINE, COARSE], steps=[0.0625] * 2))
