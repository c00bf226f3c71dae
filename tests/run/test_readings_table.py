"""A run's table of readings: in Python and in jobs, on any ranks, and across a resume."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from runs import MODULE, command, run_and_stop, started, write_job
from scipy.stats import chisquare

import hpc_enkbf as enkbf
from hpc_enkbf import FilterSettings, InputError, Localization, Points
from hpc_enkbf.observations.placing import Status

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"time": RNG.integers(0, 9, 90) / 4, "x": RNG.uniform(0, 11, 90)})
TABLE = TABLE.assign(value=RNG.normal(4, 1, 90), variance=RNG.uniform(0.3, 1, 90))
TABLE.loc[0, "value"] = 60.0
MODEL = enkbf.advection_diffusion(12)
PLAN = {"first": 3, "particles": [43, 18, 9], "seed": 3, "output_every": 0.25}
NEAR = {"gate": 5.0, "localization": {"taper": "gaspari-cohn", "radius": 2.0}}


def job(folder, points=True, **changes):
    folder.mkdir(exist_ok=True)
    TABLE.to_csv(folder / "obs.csv", index=False)
    data = {"observations": {"path": "obs.csv", "form": "points", "withhold": 0.3}}
    data = data if points else {"twin": {"every": 0.25}}
    return write_job(folder, **{"filter": NEAR, "output": {"readings": True}} | data | changes)


def stored(job):
    return xr.load_dataset(job.with_name("result-readings.nc"))


def test_it_holds_the_estimates_of_all_levels_and_changes_none():
    held = np.arange(90) % 3 == 1
    points = Points(TABLE.time, TABLE.value, TABLE.variance, TABLE.x.round(), withheld=held)
    keys = PLAN | {"forecast": True, "replicas": 2, "settings": FilterSettings(gate=5.0)}
    result = enkbf.run_filter(MODEL, points, readings=True, **keys)
    assert_array_equal(result.mean, enkbf.run_filter(MODEL, points, **keys).mean)
    table = result.readings
    at = table["cycle"], table["coords"][:, 0].astype(int)
    assert_allclose(table["time"], result.time[table["cycle"]])
    assert_allclose(table["forecast"], result.forecast_mean[at])
    assert_allclose(table["forecast_sd"] ** 2, result.forecast_variance[at])
    assert_allclose(table["analysis"], result.mean[at])
    assert sorted(table["value"][table["status"] == Status.WITHHELD]) == sorted(TABLE.value[held])
    assert 60.0 in table["value"][table["status"] == Status.REJECTED]
    assert table["used"].sum() == result.fields["readings_used"][-1]


def test_a_twin_gives_its_known_error_and_a_flat_histogram():
    model = enkbf.Model(A=-4.0, C=1.0, R1=8.0, R2=0.49, m0=np.zeros(3), P0=1.0)
    twin = enkbf.SnapshotTwin(model, seed=1, every=0.5)
    keys = {"horizon": 250, "first": 4, "particles": [199, 40], "readings": True}
    table = enkbf.run_filter(model, twin, **keys).readings
    d, e = (table["value"] - table[name] for name in ("forecast", "analysis"))
    assert_allclose(np.mean(d * e), 0.49, 4 * np.sqrt(2 / len(d)))
    assert chisquare(np.bincount(table["rank"] // 20)).pvalue > 1e-3
    assert_array_equal(table["sensor"][:6], [0, 1, 2, 0, 1, 2])


def test_readings_keep_their_own_times_fields_and_reasons():
    keys = {"state_coords": [0.0, 1, 0, 1], "state_fields": ["a", "a", "bé", "bé"]}
    model = enkbf.Model(A=-1.0, R1=1.0, m0=[0.0, 0, 9, 9], P0=0.01, **keys)
    time, x = [0.0, 0.1, 0.15, 0.12, 0.6, 1.0], [0.5, 0.5, 7.0, 0.2, 0.5, 0.5]
    held, field = np.array([0, 0, 0, 1, 1, 0], bool), ["a", "bé", "a", "bé", "a", "a"]

    def run(field):
        points = Points(time, np.ones(6), 50.0, x, field=field, window=0.2, withheld=held)
        return enkbf.run_filter(model, points, first=3, particles=20, readings=True).readings

    table = run(field)
    assert list(table["time"]) == [0.0, 0.1, 0.15, 0.12, 1.0, 0.6]
    assert list(table["status"]) == [0, 0, 1, Status.WITHHELD, 0, Status.OUTSIDE_THE_WINDOW]
    assert_array_equal(table["forecast"] > 5, table["field"] == "bé")
    assert np.isnan(table["forecast"][[2, 5]]).all() and (table["rank"][[2, 5]] == -1).all()
    with pytest.raises(InputError, match="salt"):
        run([*field[:4], "salt", "a"])


def test_a_job_stores_the_table_of_python_across_resumes(tmp_path):
    path = job(tmp_path, time={"horizon": 1.5})
    run_and_stop(path, 3)
    assert 0 < stored(path).cycle.max() < 6
    command("run", path, "--resume")
    journal = tmp_path / "result.h5.work/readings"
    journal.write_bytes(journal.read_bytes()[:-9])
    assert "are lost" in command("run", job(tmp_path), "--resume").output
    points = enkbf.read_observations(tmp_path / "obs.csv", form="points", withhold=0.3)
    settings = FilterSettings(gate=5.0, localization=Localization("gaspari-cohn", 2.0))
    expected = enkbf.run_filter(MODEL, points, settings=settings, readings=True, **PLAN).readings
    expected["x"], found = expected.pop("coords")[:, 0], stored(path)
    for name, column in expected.items():
        assert_array_equal(found[name], column, name)
    assert "withheld" in command("show", tmp_path / "result.h5").output
    other = job(tmp_path, output={"readings": False})
    assert "output.readings" in command("run", other, "--resume", status=2).output
    command("run", other, "--overwrite")
    assert "withheld" not in command("show", tmp_path / "result.h5").output


@pytest.mark.slow
def test_plot_draws_it(tmp_path):
    command("run", job(tmp_path, False, output={"readings": True, "keep_checkpoint": False}))
    assert not (tmp_path / "result.h5.work").exists()
    command("plot", tmp_path / "result.h5")
    for kind in "time", "ranks", "map":
        assert (tmp_path / f"result-readings-state-{kind}.png").stat().st_size > 5000


@pytest.mark.slow
@pytest.mark.parametrize(("points", "ranks", "shards"), [(True, 4, 2), (False, 5, 1)])
def test_ranks_make_no_difference(tmp_path, points, ranks, shards):
    alone = job(tmp_path / "alone", points)
    shared = job(tmp_path / "shared", points, parallel={"state_shards": shards})
    command("run", alone)
    with started(*MODULE, "run", shared, ranks=ranks) as process:
        assert not process.wait(120), process.communicate()
    xr.testing.assert_allclose(stored(shared), stored(alone), rtol=1e-9)


def test_what_has_no_table_is_refused(tmp_path):
    with pytest.raises(InputError, match="these data are continuous"):
        enkbf.run_filter(MODEL, horizon=1, readings=True, **PLAN)
    exact = job(tmp_path, filter={"variant": "exact"})
    assert 'with variant = "exact"' in command("check", exact, status=2).output
