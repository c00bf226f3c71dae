"""Readings from anywhere: interpolation, the sphere, and readings that cannot act."""

import numpy as np
import pytest

import hpc_enkbf as enkbf
from hpc_enkbf import FilterSettings, InputError, Localization, Model, Points, run_filter
from hpc_enkbf.space.interpolation import Interpolation

pytestmark = pytest.mark.filterwarnings("ignore:N = .* particles is far below")

GRID = np.argwhere(np.ones((7, 9))).astype(float)
GLOBE = np.array([(lon, lat) for lat in range(-85, 90, 10) for lon in range(0, 360, 10)], float)


def still(coords, **fields):
    return Model(**{"A": -0.1, "R1": 0.1, "m0": 0.0, "P0": 1.0} | fields, state_coords=coords)


def tapered(radius, *height):
    return FilterSettings(localization=Localization("gaspari-cohn", radius, *height))


def change(model, data, settings):
    """How far one analysis moves each state's mean."""
    found = run_filter(model, data, first=4, particles=64, settings=settings, forecast=True)
    return found.mean[-1] - found.forecast_mean[-1]


@pytest.mark.parametrize("settings", [FilterSettings(), tapered(3.0)], ids=["no taper", "taper"])
def test_points_of_a_fixed_network_give_its_answer_in_any_order(settings):
    rng, model = np.random.default_rng(0), enkbf.advection_diffusion((7, 9), observe_every=2)
    times, values = np.array([0.1, 0.37, 0.9]), rng.normal(6, 1, (3, model.obs_dim))
    values[1, 3] = np.nan
    order = rng.permutation(values.size)
    columns = np.repeat(times, model.obs_dim), values.ravel(), np.tile(model.obs_coords, (3, 1))
    time, value, coords = (column[order] for column in columns)
    fixed, moving = (
        run_filter(model, data, first=3, particles=[30, 12], settings=settings)
        for data in (
            enkbf.Observations(times, snapshot=values, start=0.0),
            Points(time, value, 0.25, coords, start=0.0),
        )
    )
    for name in "mean", "variance", "log_likelihood", "innovation_ratio":
        np.testing.assert_allclose(moving.fields[name], fixed.fields[name], atol=1e-9)


@pytest.mark.parametrize("kind", ["grid", "stretched", "scattered"])
def test_interpolation_is_exact_for_a_plane(kind):
    rng = np.random.default_rng(0)
    coords = {"grid": GRID, "stretched": GRID**1.3, "scattered": rng.uniform(0, 8, (300, 2))}[kind]
    coords, places = rng.permutation(coords), rng.uniform(1, 5, (50, 2))
    found = Interpolation(enkbf.Space(coords))(places) @ (1 + coords @ [2, -3])
    np.testing.assert_allclose(found, 1 + places @ [2, -3], atol=1e-8)


def test_a_masked_grid_uses_the_corners_that_it_has():
    coords = GRID[~((GRID[:, 0] >= 3) & (GRID[:, 1] >= 4))]
    rows = Interpolation(enkbf.Space(coords))(np.array([[2.25, 5.0], [5.0, 6.0]])).toarray()
    assert coords[rows[0] == 1].tolist() == [[2, 5]]
    assert not rows[1].any()


def test_a_reading_acts_on_the_field_that_it_names():
    model = still(np.tile(GRID, (2, 1)), state_fields=np.repeat(["u", "v"], len(GRID)))
    moved = change(model, Points([0], [4.0], 1, [[2, 3]], field=["v"]), tapered(2.0))
    assert np.argmax(moved) == len(GRID) + 21
    for field, message in (None, "Give each reading its field"), (["w"], "the field 'w'"):
        with pytest.raises(InputError, match=message):
            change(model, Points([0], [4.0], 1, [[2, 3]], field=field), tapered(2.0))


def test_a_window_gathers_readings_at_their_mean_time():
    points = Points([0.0, 0.1, 1.0, 0.2], np.ones(4), 1, GRID[:4], window=0.25)
    np.testing.assert_allclose(points.time, [0.1, 1.0])
    assert [len(points.snapshot(k).values) for k in (0, 1)] == [3, 1]


@pytest.mark.parametrize("shift", [0, -180], ids=["0 to 360", "-180 to 180"])
@pytest.mark.parametrize("place", [(-5, 5), (355, 5), (-175, 5), (185, 5), (180, 5), (77, 90)])
def test_a_reading_on_the_sphere_acts_on_its_true_neighbours(place, shift):
    coords = GLOBE + np.array([shift, 0])
    (lon, lat), (to_lon, to_lat) = np.radians(coords.T), np.radians(place)
    cosine = np.sin(lat) * np.sin(to_lat) + np.cos(lat) * np.cos(to_lat) * np.cos(lon - to_lon)
    km = 6371 * np.arccos(np.minimum(cosine, 1))
    model = still(coords, metric="sphere", P0=None, P0_sqrt=np.ones((len(coords), 1)))
    moved = change(model, Points([0], [4.0], 1, [place]), tapered(2500.0))
    assert (moved[km < 2400] > 0).all()
    assert not moved[km > 2500].any()
    nearest = km < km.min() + 1
    np.testing.assert_allclose(moved[nearest], moved.max(), rtol=1e-6)


def test_height_has_a_radius_of_its_own():
    coords = np.argwhere(np.ones((9, 9))) * [1.0, 100.0]
    moved = change(still(coords), Points([0], [4.0], 1, [[4, 400]]), tapered(3.5, 150.0))
    assert np.ptp(coords[moved != 0], axis=0).tolist() == [6, 200]


def test_a_sensor_without_a_position_is_not_tapered():
    fields = {"C": np.full((1, 40), 1 / 40), "R2": 0.01}
    data, plan = enkbf.Observations([0.0, 1.0], rate=[[0.2]]), {"first": 6, "particles": 20_000}
    model = still(np.arange(40), obs_coords=[np.nan], **fields)
    found = run_filter(model, data, settings=tapered(5.0), **plan).mean[-1]
    np.testing.assert_allclose(found, enkbf.exact_filter(model, data).mean[-1], atol=0.03)
    with pytest.warns(UserWarning, match="set its row of obs_coords to NaN"):
        model = still(np.arange(40), obs_coords=[20], **fields)
        run_filter(model, data, first=6, particles=8, settings=tapered(5.0))


@pytest.mark.parametrize(
    ("C", "states", "sensor", "cause"),
    [
        (np.eye(40)[[10, 11]].mean(axis=0), 1000.0 * np.arange(40), [10500.0], "units"),
        (np.eye(63)[5], GRID, [[5.0, 0.0]], "swapped axes"),
        (np.eye(63)[5], GRID + np.array([300, 0]), [[-60.0, 5.0]], "the longitude convention"),
    ],
)
def test_a_sensor_out_of_reach_is_reported_with_its_cause(C, states, sensor, cause):
    model, data = still(states, C=C[None], R2=1, obs_coords=sensor), [[0.6]]
    with pytest.warns(UserWarning, match=f"cannot act. The likely cause is {cause}"):
        data = enkbf.Observations([0.0, 1.0], rate=data)
        run_filter(model, data, first=4, particles=8, settings=tapered(3.0))


def test_readings_outside_the_domain_are_counted_and_explained():
    plan = {"first": 4, "particles": 64}
    with pytest.warns(UserWarning, match="1 of the 2 readings .* outside .* swapped axes"):
        found = run_filter(still(GRID), Points([0, 0], [1, 1], 1, [[1, 1], [8, 2]]), **plan)
    assert found.fields["readings_outside"][-1] == 1
    with pytest.raises(InputError, match=r"All 1 readings .* units"):
        run_filter(still(GRID), Points([0], [1], 1, [[2000, 3000]]), **plan)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"variance": [1, -2]}, r"variance of reading \[1\] is -2"),
        ({"coords": [[1, 1], [np.inf, 1]]}, r"coords\[1\] is .*finite position"),
        ({"coords": [1, 2]}, "have 1 columns; expected 2"),
        ({"start": 0.5}, "before start"),
    ],
)
def test_bad_points_are_refused_before_any_step(keys, message):
    steps = []
    model = still(GRID, A=None, step=lambda x, t, dt: steps.append(t) or x)
    good = {"time": [0, 1], "value": [1, 1], "variance": 1, "coords": [[1, 1], [2, 2]]}
    with pytest.raises(InputError, match=message):
        run_filter(model, Points(**good | keys), first=2, particles=8)
    assert not any(steps)


def test_online_takes_points():
    rng = np.random.default_rng(0)
    time, value, coords = np.repeat([0.3, 0.7], 5), rng.normal(size=10), rng.uniform(0, 6, (10, 2))
    plan = {"first": 3, "particles": [20, 9], "settings": tapered(3.0)}
    online = enkbf.OnlineFilter(still(GRID), **plan)
    for rows in slice(5), slice(5, 10):
        online.observe(Points(time[rows], value[rows], 1, coords[rows]))
    whole = run_filter(still(GRID), Points(time, value, 1, coords, start=0.0), **plan)
    np.testing.assert_allclose(online.estimate().mean, whole.mean[-1], atol=1e-11)
