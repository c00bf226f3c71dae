"""No member leaves the bounds, and no function of the model sees a value outside them."""

import numpy as np
import pytest
import restarts
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from runs import assert_result, command, run_and_stop, uninterrupted, write_job

import hpc_enkbf as enkbf
from benchmarks import bounds as benchmark
from hpc_enkbf import FilterSettings, InputError, Model, Points, Space, analyse
from hpc_enkbf.methods.ensemble import Ensemble

pytestmark = pytest.mark.filterwarnings("ignore")
AT, NEAR = np.arange(8.0), enkbf.Localization("gaspari-cohn", 3.0)
FIELDS = ["ice"] * 4 + ["temp"] * 4
PLAN = {"horizon": 1.0, "output_every": 0.25, "first": 3, "particles": [20, 10]}


def drift(x):
    assert x.min() >= 0 and x.max() <= 1
    return np.roll(x, 1, axis=0) - x - np.sqrt(x)


def tracer(**fields):
    usual = {"drift": drift, "C": np.eye(8)[::2], "R1": 0.3, "R2": 0.02, "m0": 0.2, "P0": 0.2}
    usual |= {"state_coords": AT, "obs_coords": AT[::2], "bounds": (0, 1)}
    return Model(**{k: v for k, v in (usual | fields).items() if v is not None})


@pytest.fixture
def watched(monkeypatch):
    """The first past copy of an ensemble, whenever the moments of one are taken."""
    variance, seen = Ensemble.variance, []

    def checked(self, batch=None):
        if self.past and batch is not None:
            seen.append(self.past[0].values[:, : self.count].copy())
        return variance(self, batch)

    monkeypatch.setattr(Ensemble, "variance", checked)
    return seen


CASES = {
    "continuous": ({}, None, {}),
    "continuous, sparse": ({"drift": None, "A": -1.0}, None, {"localization": NEAR}),
    "continuous, vanilla": ({}, None, {"variant": "vanilla", "centred": True, "inflation": 0.5}),
    "implicit": ({}, None, {"integrator": "implicit"}),
    "square root": ({}, {}, {"inflation": "auto"}),
    "no noise": ({"R1": 0.0}, {}, {"inflation": 1.0, "integrator": "rk4"}),
    "own step": ({"drift": None, "step": lambda x, t, dt: x + dt * drift(x)}, {}, {}),
    "observe": ({"C": None, "observe": lambda x: drift(x)[::2]}, {}, {"inflation": 1.0}),
    "flow": ({}, {}, {"localization": NEAR, "analysis": "flow", "inflation": "auto"}),
    "letkf": ({}, {"readings": 6, "variance": 0.02}, {"localization": NEAR, "analysis": "letkf"}),
}


@pytest.mark.parametrize("case", CASES)
def test_a_run_keeps_them(case, watched):
    fields, instants, keys = CASES[case]
    if case == "implicit":
        fields = {"drift": lambda x: drift(x) + np.sqrt(x) - x**2}
    model = tracer(**fields)
    steps = {"level": 5, "integrator": "euler"}
    twin = enkbf.Twin(model, 1, **steps)
    if instants is not None:
        twin = enkbf.SnapshotTwin(model, 1, 0.25, **steps, **instants)
    found = enkbf.run_filter(
        model, twin, settings=FilterSettings(**keys), lag=0.5, final_ensemble=True, **PLAN
    )
    assert watched
    for x in *found.ensembles.values(), *watched, found.mean, found.smoothed_mean, found.truth:
        assert x.min() >= 0 and x.max() <= 1
    assert 0 < found.bounds_acted[0] < found.bounds_acted[-1]


@pytest.mark.parametrize("every", [None, 0.25])
def test_the_levels_of_a_hierarchy_take_the_finest_s(every):
    fine = tracer(period=[8])
    coarse = Model(drift=drift, R1=0.3, m0=0.2, P0=0.2, state_coords=AT[::2], period=[8])
    twin = enkbf.SnapshotTwin(fine, 1, every, level=4) if every else enkbf.Twin(fine, 1, level=4)
    hierarchy = enkbf.Hierarchy([coarse, fine])
    found = enkbf.run_filter(hierarchy, twin, lag=0.5, final_ensemble=True, **PLAN)
    for x in *found.ensembles.values(), found.mean, found.smoothed_mean:
        assert x.min() >= 0 and x.max() <= 1
    assert found.bounds_acted[-1] > 0 and coarse.bounds is None


@pytest.mark.parametrize("cycle", [None, 0.5])
def test_a_parameter_and_a_cycle_keep_them(cycle):
    def forced(x):
        return np.vstack([drift(x[:-1]) + x[-1], 0 * x[-1]])

    model = Model(
        drift=forced,
        R1=np.append(np.full(8, 0.3), 0),
        m0=0.2,
        P0=0.2,
        state_coords=np.append(AT, np.nan),
        bounds=(0, 1),
    )
    data = Points(np.arange(1, 17) / 16, np.zeros(16), 0.02, np.tile(AT, 2), start=0.0, cycle=cycle)
    plan = PLAN | {"output_every": 0.5, "settings": FilterSettings(localization=NEAR)}
    found = enkbf.run_filter(model, data, final_ensemble=True, **plan)
    assert all(x.min() >= 0 and x.max() <= 1 for x in found.ensembles.values())


def test_bounds_that_never_act_change_nothing():
    free, wide = (
        enkbf.run_filter(tracer(drift=None, A=-1.0, bounds=bounds), **PLAN)
        for bounds in (None, (-50, None))
    )
    assert_allclose(wide.mean, free.mean, 0, 1e-12)
    assert not wide.bounds_acted.any() and free.bounds_acted is None


def test_every_way_to_state_them_agrees(tmp_path):
    common, ice = {"A": -1.0, "R1": 0.3, "m0": 0.2, "P0": 0.2}, {"ice": (0.0, None)}
    named, each = {"state_coords": AT, "state_fields": FIELDS}, ([0] * 4 + [None] * 4, None)
    models = [
        Model(**common, **named, bounds=ice),
        Model(**common, space=Space(AT, fields=FIELDS, bounds=ice)),
        Model(**common, space=Space(AT, fields=FIELDS, bounds=(None, None)), bounds=each),
    ]
    for bounds in ice, each:
        enkbf.write_model(tmp_path / "model.h5", **common, **named, bounds=bounds)
        models.append(enkbf.read_model(tmp_path / "model.h5"))
    for model in models:
        for bounds in model.bounds, model.space.bounds:
            assert_array_equal(bounds, [[0] * 4 + [-np.inf] * 4, [np.inf] * 8])


@pytest.mark.parametrize(
    ("bounds", "words"),
    [
        (0.0, "expected a lower and an upper limit"),
        (("low", 1), "expected a lower and an upper limit"),
        ((1, 0), "state 0 no room"),
        ((np.nan, 1), "holds NaN"),
        (([0, 0, 0], None), r"shape \(3,\)"),
        ({"snow": (0, 1)}, "'snow'.*ice, temp"),
    ],
)
def test_wrong_ones_are_refused(bounds, words):
    with pytest.raises(InputError, match=words):
        Space(AT, fields=FIELDS, bounds=bounds)


def test_the_exact_filter_refuses_them():
    model = tracer(drift=None, A=-1.0)
    with pytest.raises(InputError, match="cannot take bounds"):
        enkbf.exact_filter(model, enkbf.Twin(model, 1), horizon=1.0, level=3)
    with pytest.raises(InputError, match="cannot take bounds"):
        enkbf.run_filter(model, horizon=1.0, settings=FilterSettings("exact"))


def test_an_analysis_keeps_its_mean_and_counts():
    x = np.random.default_rng(0).uniform(0, 1, (8, 30))
    data = Points([0.0, 0.0], [0.05, 0.95], 0.03, [1.0, 2.0])
    free, kept = (analyse(x, data, Space(AT, bounds=bounds)) for bounds in (None, (0, 1)))
    outside = (free.ensemble < 0) | (free.ensemble > 1)
    assert kept.bounds_acted == outside.sum() > 0 == free.bounds_acted
    assert kept.ensemble.min() == 0 and kept.ensemble.max() == 1
    assert_allclose(kept.ensemble.mean(axis=1), free.ensemble.mean(axis=1), 1e-12)
    assert_array_equal(kept.ensemble[~outside.any(axis=1)], free.ensemble[~outside.any(axis=1)])
    space = Space(AT, bounds=(0, 1))
    both = analyse(x, data, space, further=[(x[:, ::-1] ** 2, space)])
    assert both.bounds_acted and min(both.ensemble.min(), both.further[0].min()) == 0


@pytest.mark.slow
def test_a_tracer_is_less_biased_than_with_clipping():
    (ours, lowest), (clipped, _) = (
        benchmark.twin("noise and a sink", repair, 0, 100) for repair in (None, benchmark.clip)
    )
    assert lowest == 0 and abs(ours.mean()) < abs(clipped.mean())
    assert np.mean(ours**2) < 1.01 * np.mean(clipped**2)


def test_a_job_keeps_them_across_a_resume(tmp_path):
    model = {"kind": "file", "A": -1.0, "C": 1.0, "R1": 1.0, "R2": 0.1, "m0": 0.0, "P0": 1.0}
    keys = {"twin": {"every": 0.25}, "output": {"final_ensemble": True}}
    job = write_job(tmp_path, model=model | {"bounds": [0.0, "none"]}, **keys)
    expected = uninterrupted(job)
    assert expected["levels/4/ensemble"].min() == 0 < expected["bounds_acted"][-1]
    run_and_stop(job)
    write_job(tmp_path, model=model | {"bounds": [0.1, "none"]}, **keys)
    assert "bounds changed" in command("run", job, "--resume", status=2).output
    write_job(tmp_path, model=model | {"bounds": [0, 12345]}, **keys)
    job.write_text(job.read_text().replace("12345", "inf"))
    assert "acted on" in command("run", job, "--resume").output
    assert_result(job, expected)


@pytest.mark.parametrize(
    ("keys", "packed"),
    [({"rotate": True}, False), ({"inflation": "auto"}, True), ({"analysis": "flow"}, False)],
)
def test_restart_files_keep_them(tmp_path, keys, packed):
    members = restarts.write_members(tmp_path, packed=packed, times=(18.0, 24.0))
    points = restarts.write_readings(tmp_path, hours=(18, 24))
    bounds = {"u": [-0.5003, 0.25], "temp": [9.0, "none"]}
    job = restarts.write_job(tmp_path, filter=keys, ensemble={"bounds": bounds})
    assert "acted on" in command("analyse", job).output
    near = {"analysis": "letkf", "localization": enkbf.Localization("gaspari-cohn", 20.0)}
    space = Space.of(members, restarts.NAMES, bounds=bounds)
    done = analyse(members, points, space, FilterSettings(**near | keys))
    found = restarts.load(tmp_path / "analysis")
    assert found.u.min() >= -0.5003 and found.u.max() <= 0.25 and found.temp.min() >= 9
    for name in restarts.NAMES:
        assert_allclose(found[name], done.ensemble[name], 0, 1.1e-3 if packed else 2e-6)
    assert xr.load_dataset(tmp_path / "analysis/readings.nc").bounds_acted == done.bounds_acted
