"""No run ends normally on a wrong number that it could have noticed, and none cries wolf."""

import re

import numpy as np
import pytest

import hpc_enkbf as enkbf

pytestmark = pytest.mark.filterwarnings("error")
EULER = enkbf.FilterSettings(integrator="euler")
ONES = enkbf.Observations(np.linspace(0, 1, 17), rate=np.ones((16, 1)))
STIFF = np.array([[-1, 1], [0, -40.0]])
REST = {"C": [[1, 0]], "R1": 1.0, "R2": 0.1, "m0": [0, 0], "P0": 1.0}
SPRING = np.array([[0, 6.0], [-6.0, 0]])

pytestmark = pytest.mark.filterwarnings("ignore:All readings")


def forms(A, **rest):
    return [enkbf.Model(A=A, **rest), enkbf.Model(drift=lambda x: A @ x, **rest)]


def blind(horizon, sensors=1):
    return enkbf.Observations([0.0, horizon], rate=np.full((1, sensors), np.nan))


@pytest.mark.parametrize("model", forms(STIFF, **REST))
def test_a_stiff_drift_gets_the_implicit_step_or_the_level_that_would_do(model):
    exact = enkbf.exact_filter(enkbf.Model(A=STIFF, **REST), ONES, level=4)
    with pytest.warns(UserWarning, match='is "implicit", because .* at the rate 40'):
        result = enkbf.run_filter(model, ONES, first=4, particles=1000)
    np.testing.assert_allclose(result.mean[-1], exact.mean[-1], atol=0.05)
    np.testing.assert_allclose(result.variance[-1], exact.variance[-1], atol=0.03)
    advice = 'raise levels.first to 5, or set filter.integrator = "implicit"'
    with pytest.warns(match=advice), pytest.raises(enkbf.DivergenceError, match=advice):
        enkbf.run_filter(model, ONES, first=4, particles=1000, settings=EULER)
    assert enkbf.run_filter(model, ONES, first=5, particles=1000).integrator == "euler"


def test_a_drift_that_turns_stiff_on_the_way_is_stopped():
    model = enkbf.Model(
        drift=lambda x: 5 - np.maximum(0, x - 3.5) * 40, C=1, R1=0, R2=1, P0=0, m0=[0]
    )
    with pytest.raises(enkbf.DivergenceError, match=r'has become stiff.*"implicit"'):
        for horizon in np.arange(16, 24) / 16:
            enkbf.run_filter(model, blind(horizon), first=4, particles=8)


@pytest.mark.parametrize("model", forms(SPRING, **REST | {"m0": [1, 0]}))
def test_an_oscillation_that_euler_grows_slowly_gets_rk4(model):
    with pytest.warns(UserWarning, match='is "rk4", because .* 6 radians'):
        result = enkbf.run_filter(model, blind(20.0), first=8, particles=200)
    np.testing.assert_allclose(result.variance[-1], 21, rtol=0.3)
    for name, harm in ("euler", "is unstable for"), ("implicit", "misstates the damping"):
        with pytest.warns(UserWarning, match=f'{harm} .* or set filter.integrator = "rk4"'):
            settings = enkbf.FilterSettings(integrator=name)
            enkbf.run_filter(model, blind(20.0), first=8, particles=8, settings=settings)
    assert enkbf.run_filter(model, horizon=20.0, first=8, particles=50).integrator == "euler"


def test_a_tolerance_gets_the_cheapest_integrator():
    def chosen(A):
        model = enkbf.Model(A=np.array(A, float), **REST)
        return enkbf.run_filter(model, blind(1.0), tolerance=0.2).integrator

    assert chosen(STIFF) == "euler"
    assert chosen([[-1, 1], [0, -1e7]]) == "implicit"
    assert chosen([[0, 60], [-60, 0]]) == "rk4"


def test_advection_on_a_large_grid_gets_rk4():
    model = enkbf.advection_diffusion(1000, 0.0, 0.0, 5.0, signal_variance=0.0)
    settings = enkbf.FilterSettings(localization=enkbf.Localization("gaspari-cohn", 2.0))
    with pytest.warns(UserWarning, match='is "rk4"'):
        result = enkbf.run_filter(model, blind(4.0, 1000), first=6, particles=16, settings=settings)
    assert result.variance[-1].mean() == pytest.approx(result.variance[0].mean(), rel=0.01)


def root(x):
    return 0.5 - np.sqrt(x)


@pytest.mark.parametrize(
    ("dynamics", "options"),
    [
        ({"drift": root}, {"first": 6, "particles": 500}),
        ({"drift": root}, {"first": 10, "particles": [500, 8]}),
        *(
            (
                {"drift": root},
                {"first": 6, "particles": 500, "settings": enkbf.FilterSettings(integrator=name)},
            )
            for name in ("rk4", "implicit")
        ),
        ({"drift": root}, {"tolerance": 0.02}),
        ({"step": lambda x, t, dt: x + dt * root(x)}, {"tolerance": 0.02}),
    ],
)
def test_a_nan_from_the_model_is_reported_with_its_time_and_component(dynamics, options):
    model = enkbf.Model(**dynamics, C=1.0, R1=0.1, R2=0.1, m0=[0.5], P0=0.01)
    with pytest.raises(enkbf.DivergenceError, match="returned NaN for component 0") as caught:
        enkbf.run_filter(model, enkbf.Observations([5.0, 7.0], rate=[[0.25]]), **options)
    when, value = re.search(r"at time (\S+), .* is (\S+)\. ", str(caught.value)).groups()
    assert 5 < float(when) < 7 and float(value) < 0


def precise(variance):
    model = enkbf.Model(A=0.0, C=1.0, R1=1.0, R2=variance, m0=[0.0], P0=1.0)
    return model, enkbf.Observations(np.linspace(0, 2, 33), rate=np.linspace(1, 2, 32)[:, None])


def test_a_tolerance_resolves_a_precise_sensor():
    result = enkbf.run_filter(*precise(1e-8), tolerance=0.02)
    assert result.variance[-1, 0] == pytest.approx(1e-4, rel=0.3)


@pytest.mark.parametrize(
    ("variance", "options", "level"),
    [(1e-8, {"first": 6, "particles": 200}, 17), (1e-18, {"tolerance": 0.02}, 33)],
)
def test_a_step_too_long_for_a_precise_sensor_is_named(variance, options, level):
    with pytest.warns(UserWarning, match="variance is too large.* precise a sensor") as caught:
        enkbf.run_filter(*precise(variance), **options)
    assert abs(int(re.search(r"steps of level (\d+) or", str(caught[0].message))[1]) - level) <= 1


@pytest.mark.parametrize("taper", [None, enkbf.Localization("gaspari-cohn", 1.0)])
@pytest.mark.parametrize("variant", ["deterministic", "vanilla"])
def test_a_diffuse_prior_is_forgotten_at_once(variant, taper):
    model = enkbf.Model(A=0, C=1, R1=0, R2=1, m0=[0], P0=1e12, state_coords=[0], obs_coords=[0])
    settings = enkbf.FilterSettings(variant, localization=taper)
    result = enkbf.run_filter(
        model, ONES, output_every=0.25, first=4, particles=[4000, 1000, 500], settings=settings
    )
    np.testing.assert_allclose(result.variance[1:, 0], 1 / result.time[1:], rtol=0.15)


@pytest.mark.parametrize(
    ("P0", "first", "right"),
    [([1e7, 1e7], 3, 12 / 4**3), ([1, 1e7], 3, 12 / 4**3), ([1e7, 1e7, 1e7], 5, 720 / 4**5)],
    ids=["speed", "only the speed is wide", "acceleration"],
)
def test_a_diffuse_prior_of_an_unread_state_is_forgotten_too(P0, first, right):
    """A polynomial's fit to its readings has that variance of its last derivative."""
    dim, data = len(P0), enkbf.Observations([0.0, 4.0], rate=[[1.0]])
    model = enkbf.Model(A=np.eye(dim, k=1), C=np.eye(1, dim), R1=0.0, R2=0.02, m0=0.0, P0=P0)
    result = enkbf.run_filter(model, data, first=first, particles=200, output_every=0.5)
    assert result.variance[-1, -1] == pytest.approx(0.02 * right, rel=0.3)


@pytest.mark.parametrize("taper", [None, enkbf.Localization("gaspari-cohn", 4.0)])
def test_inflation_leaves_alone_the_states_that_no_sensor_reaches(taper):
    places = {"state_coords": np.arange(40), "obs_coords": np.arange(10)}
    model = enkbf.Model(A=-0.05, C=np.eye(40)[:10], R1=0.1, R2=0.1, m0=0.0, P0=1.0, **places)
    settings = enkbf.FilterSettings(inflation=0.3, localization=taper)
    variance = enkbf.run_filter(
        model, horizon=50, first=4, particles=400, settings=settings
    ).variance
    np.testing.assert_allclose(variance[-1, 10:], 1, rtol=0.35)
    assert variance[-1, :10].mean() > 0.12  # It is 0.095 without inflation.


def test_a_small_ensemble_is_enough_for_a_low_rank_model_only():
    smooth = np.sin(np.outer(np.linspace(0, np.pi, 500), [1, 2, 3]))
    rest = {"A": -1.0, "C": np.eye(500)[::50], "R2": 1.0, "m0": 0.0, "P0_sqrt": smooth}
    enkbf.run_filter(enkbf.Model(**rest, R1_sqrt=smooth), horizon=1, first=5, particles=32)
    with pytest.warns(UserWarning, match="no better than ignoring the data"):
        enkbf.run_filter(enkbf.Model(**rest, R1=1.0), horizon=1, first=5, particles=32)
