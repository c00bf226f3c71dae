"""The transform analysis: against plain NumPy, on hard readings, and in runs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from runs import assert_result, attribute, command, run_and_stop, uninterrupted, write_job

import hpc_enkbf as enkbf
from hpc_enkbf import FilterSettings, InputError, Localization, Points, Space, analyse
from hpc_enkbf.methods.snapshot import analyses, equations

GRID = np.indices((15, 12)).reshape(2, -1).T.astype(float)
GLOBE = np.stack([24 * GRID[:, 0] - 100, 180 / 11 * GRID[:, 1] - 90], axis=1)


def layered(columns, levels=5):
    return np.column_stack([np.tile(columns, (levels, 1)), np.arange(levels).repeat(len(columns))])


def gc(*radii):
    return Localization("gaspari-cohn", *radii)


SPACES = {
    "line": (Space(np.arange(60.0) ** 1.1), gc(12.0)),
    "short ring": (Space(np.arange(20.0), 20.0), gc(15.0)),
    "channel": (Space(GRID, [15, 0]), gc(6.0)),
    "flat top": (Space(GRID), Localization("flat-top", 6.0)),
    "blocks": (Space(GRID), Localization("blocks", 4.0)),
    "columns": (Space(layered(GRID)), gc(6.0, np.inf)),
    "vertical radius": (Space(layered(GRID)), gc(6.0, 7.0)),
    "sphere": (Space(GLOBE, metric="sphere"), gc(9000.0)),
    "ocean": (Space(layered(GLOBE), metric="sphere"), gc(9000.0)),
    "ocean, vertical radius": (Space(layered(GLOBE), metric="sphere"), gc(9000.0, 9.0)),
    "a parameter": (Space(np.vstack([GRID, [np.nan] * 2])), gc(6.0)),
}


def case(space, count, size, variance=0.5):
    """Members, and readings of single states."""
    rng = np.random.default_rng(count)
    x, rows = 3 + rng.normal(size=(space.size, size)), rng.integers(space.size - 1, size=count)
    y, C = 3 + rng.normal(size=count), np.eye(space.size)[rows]
    return x, Points(np.zeros(count), y, variance, space.coords[rows], C=C), rows, y


def settings(taper, **keys):
    return FilterSettings(localization=taper, analysis="letkf", parameters="plain", **keys)


@pytest.mark.parametrize("name", SPACES)
@pytest.mark.parametrize(("count", "size"), [(12, 43), (150, 11), (40, 2)])
def test_with_a_node_at_every_state_it_is_the_plain_letkf(name, count, size):
    space, taper = SPACES[name]
    x, readings, rows, y = case(space, count, size)
    weights = taper.between(space.coords, space.coords[rows], space).toarray()
    done = analyse(x, readings, space, settings(taper, lattice=0))
    assert_allclose(done.ensemble, equations.letkf(x, x[rows], 0.5, y, weights), 0, 1e-10)


@pytest.mark.parametrize("name", sorted(set(SPACES) - {"blocks", "flat top"}))
def test_a_finer_lattice_comes_closer_at_second_order(name):
    space, taper = SPACES[name]
    x, readings, *_ = case(space, 30, 12, 4.0)
    # Copies of the states at many more positions make the lattice worth having.
    rng, copies = np.random.default_rng(0), 30_000 // space.size
    crowd = np.repeat(space.coords, copies, axis=0)
    crowd[:, 0] += 1e-9 * rng.uniform(size=len(crowd))
    crowded = Space(np.vstack([space.coords, crowd]), space.period, space.metric)
    table, x = readings.table(), np.vstack([x, np.repeat(x, copies, axis=0)])
    C = np.pad(table.C.toarray(), ((0, 0), (0, len(crowd))))
    wide = Points(np.zeros(30), table.values, 4.0, table.coords, C=C)
    exact = analyse(x[: space.size], readings, space, settings(taper, lattice=0)).ensemble
    coarse, fine = (
        np.std(analyse(x, wide, crowded, settings(taper, lattice=h)).ensemble[: space.size] - exact)
        for h in (0.31, 0.11)
    )
    assert 0 < fine < coarse / 3 < 0.1 * np.std(exact - x[: space.size])


@pytest.mark.parametrize("lattice", [0, None])
@pytest.mark.parametrize("variance", [1e-6, 1e-12])
def test_very_precise_readings_are_met_even_twice_over(variance, lattice):
    space, x = Space(np.arange(200.0)), np.random.default_rng(0).normal(size=(200, 20))
    at, y = np.array([20, 31, 31, 44]), np.array([1.0, -2.0, -2.0, 0.5])
    done = analyse(x, Points(0 * y, y, variance, at), space, settings(gc(30.0), lattice=lattice))
    sd = done.ensemble[at].std(axis=1, ddof=1) / variance**0.5 * [1, 2**0.5, 2**0.5, 1]
    assert_allclose(done.ensemble[at].mean(axis=1), y, 0, 100 * variance + 1e-9)
    assert_allclose(sd, 1, 1e-4 if lattice == 0 else 0.25)
    assert_array_equal(done.ensemble[100:], x[100:])  # beyond every reading


def test_a_duplicate_is_one_reading_of_half_the_variance():
    (space, taper), x = SPACES["channel"], np.random.default_rng(0).normal(size=(180, 9))
    twice = Points([0, 0], [1.0, 2.0], 0.2, [[3.5, 4.0]] * 2)
    once = Points([0], [1.5], 0.1, [[3.5, 4.0]])
    assert_allclose(*(analyse(x, one, space, settings(taper)).ensemble for one in (twice, once)))


@pytest.mark.parametrize("inflation", [0.0, "auto"])
def test_a_collapsed_ensemble_stays_as_it_is(inflation):
    space, taper = SPACES["columns"]
    x = np.repeat(np.arange(space.size * 1.0)[:, None], 8, axis=1)
    done = analyse(x, case(space, 50, 8)[1], space, settings(taper, inflation=inflation))
    assert_allclose(done.ensemble, x, 0, 1e-12)


def test_threads_give_the_same_bits(monkeypatch):
    space = Space(np.indices((150, 150)).reshape(2, -1).T)
    rng, found = np.random.default_rng(0), []
    x = rng.normal(size=(space.size, 24))
    readings = Points(np.zeros(900), rng.normal(size=900), 1.0, rng.uniform(0, 149, (900, 2)))
    for threads in "1", "3":
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        found.append(analyse(x, readings, space, FilterSettings(localization=gc(15.0))))
    assert found[0].analysis == "letkf"
    assert_array_equal(found[0].ensemble, found[1].ensemble)


@pytest.mark.filterwarnings("ignore")
def test_nonlinear_sensors_and_sensors_with_no_position():
    x = np.random.default_rng(0).normal(size=(30, 10))
    places, y = np.append(np.arange(0.0, 30, 3), np.nan), np.linspace(0, 1, 11)

    def observe(z):
        return np.vstack([np.tanh(z[::3]), z.mean(axis=0)])

    fields = {"A": -1.0, "R1": 1.0, "R2": 0.3, "initial": x, "obs_coords": places}
    model = enkbf.Model(**fields, observe=observe, space=Space(np.arange(30.0)))
    data, own = enkbf.Observations([0.0], snapshot=[y]), settings(gc(7.0), lattice=0)
    run = enkbf.run_filter(model, data, first=0, particles=10, settings=own)
    expected = equations.letkf(x, observe(x), 0.3, y, gc(7.0).state_obs(model).toarray())
    assert_allclose(run.mean[-1], expected.mean(axis=1), 0, 1e-10)
    assert run.analysis == "letkf"


@pytest.mark.filterwarnings("ignore")
def test_the_terms_telescope():
    """The corrections fall with the step, and their sum is the finest level's own estimate."""
    model, own = enkbf.advection_diffusion(60, observe_every=2), settings(gc(12.0), inflation=0.1)
    twin = enkbf.SnapshotTwin(model, 1, 0.5)
    plan = {"horizon": 2.0, "settings": own, "replicas": 24}
    levels = enkbf.run_filter(model, twin, first=3, particles=[24] * 4, **plan)
    finest = enkbf.run_filter(model, twin, first=6, particles=24, seed=1, **plan)
    errors = [np.mean(levels.fields[f"levels/{k}/stderr"][-1] ** 2) for k in (4, 5, 6)]
    assert errors[0] > 2.5 * errors[1] > 2.5**2 * errors[2]
    gap = (levels.mean - finest.mean)[-1] / np.hypot(levels.stderr, finest.stderr)[-1]
    assert np.mean(gap**2) < 2


def test_auto_says_which_it_took_and_a_resume_keeps_it(tmp_path, monkeypatch):
    tables = {"model": {"dim": 400}, "twin": {"every": 0.25}, "levels": {"particles": [16, 8]}}
    job = write_job(tmp_path, **tables, filter={"localization": {"radius": 150.0}})
    flow = uninterrupted(job)
    assert "Analysis    flow" in command("check", job).stdout
    run_and_stop(job)
    monkeypatch.setattr(analyses, "FEW_STATES", 100)
    assert "Analysis    letkf" in command("check", job).stdout
    command("run", job, "--resume")
    assert attribute(job, "analysis") == "flow"
    assert_result(job, flow)
    transformed = uninterrupted(job)
    assert not np.allclose(transformed["mean"], flow["mean"])
    run_and_stop(job, 3, "--overwrite")
    monkeypatch.undo()
    command("run", job, "--resume")
    assert_result(job, transformed)


@pytest.mark.filterwarnings("ignore")
def test_online_and_a_tolerance_choose_as_a_whole_run_does(monkeypatch):
    monkeypatch.setattr(analyses, "FEW_STATES", 100)
    model, own = enkbf.advection_diffusion(400), FilterSettings(localization=gc(150.0))
    data = Points(np.repeat([0.5, 1.0], 1500), np.sin(np.arange(3000)), 1.0, np.arange(3000) % 399)
    whole = enkbf.run_filter(model, data, first=3, particles=16, settings=own)
    online = enkbf.OnlineFilter(model, first=3, particles=16, settings=own, start=0.5)
    online.observe(data)
    assert online.analysis == whole.analysis == "letkf"
    assert_allclose(online.estimate().mean, whole.mean[-1], 0, 1e-10)
    assert enkbf.run_filter(model, data, tolerance=0.5, settings=own).analysis == "letkf"


@pytest.mark.parametrize(
    ("variant", "R2", "form", "message"),
    [
        ("vanilla", 1.0, "snapshot", 'cannot take variant = "vanilla"'),
        ("deterministic", np.eye(4) + 0.1, "snapshot", "correlates sensors at different places"),
        ("deterministic", 1.0, "Y", "analysis is for snapshots and points"),
    ],
)
def test_what_it_cannot_take_is_refused_by_name(variant, R2, form, message):
    fields = {"A": -1.0, "C": 1.0, "R1": 1.0, "m0": 0.0, "P0": 1.0, "obs_coords": np.arange(4)}
    model = enkbf.Model(**fields, R2=R2, state_coords=np.arange(4))
    data = enkbf.Observations([0, 1], **{form: np.ones((2, 4))})
    own = settings(gc(2.0), variant=variant)
    with pytest.raises(InputError, match=message):
        enkbf.run_filter(model, data, first=3, particles=8, settings=own)
