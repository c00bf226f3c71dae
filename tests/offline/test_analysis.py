"""`enkbf analyse` gives the numbers of `analyse`, in copies of the members' files."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from restarts import NAMES, SIZE, contents, load, raw, write_job, write_members, write_readings
from runs import command

from hpc_enkbf import FilterSettings, InputError, Localization, Points, Space, analyse
from hpc_enkbf.methods.snapshot import stored

NEAR = Localization("gaspari-cohn", 20.0)


@pytest.fixture(autouse=True)
def several_pieces(monkeypatch):
    monkeypatch.setattr(stored, "PIECE_BYTES", 2**14)


def expected(members, points, interval=1.0, learnt=0.0, **keys):
    settings = FilterSettings(**{"analysis": "letkf", "localization": NEAR} | keys)
    return analyse(
        members, points, Space.of(members, NAMES), settings, interval=interval, learnt=learnt
    )


def agree(folder, done, precision=2e-6):
    found, table = load(folder), xr.load_dataset(folder / "readings.nc")
    for name in NAMES:
        assert_allclose(found[name], done.ensemble[name], 0, precision)
    for name in "forecast", "forecast_sd", "analysis", "value", "error", "used", "status":
        assert_allclose(table[name], done.readings[name], 0, 2e-6)
    assert_allclose(table.learnt, done.learnt, 1e-5)


@pytest.mark.parametrize("times", [(24.0,), (12.0, 18.0, 24.0)])
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"inflation": "auto", "gate": 4.0},
        {"inflation": 0.2, "lattice": 0.0},
        {"analysis": "flow", "inflation": "auto"},
        {"analysis": "flow", "variant": "vanilla", "inflation": 0.1},
        {"localization": None, "gate": 4.0},
    ],
    ids=str,
)
def test_it_is_analyse(tmp_path, keys, times):
    members, points = write_members(tmp_path, times=times), write_readings(tmp_path, hours=(11, 24))
    command("analyse", write_job(tmp_path, filter=keys, cycle={"interval": "12 hours"}))
    agree(tmp_path / "analysis", done := expected(members, points, 0.5, **keys))
    assert abs(done.ensemble.zeta - members.zeta).max() > 0.3


@pytest.mark.parametrize("together", [False, True])
@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_only_the_named_variables_differ(tmp_path, kind, packed, together):
    members = write_members(tmp_path, kind, packed, together=together)
    points = write_readings(tmp_path)
    kept = contents(tmp_path)
    command("analyse", write_job(tmp_path))
    agree(tmp_path / "analysis", expected(members, points), 5.1e-4 if packed else 2e-6)
    assert kept.items() <= contents(tmp_path).items()
    for path in (tmp_path / "forecast").iterdir():
        (header, before), (same, after) = raw(path), raw(tmp_path / "analysis" / path.name)
        assert header == same
        assert [name for name in before if before[name].tobytes() != after[name].tobytes()] == NAMES
        land = np.abs(before["u"].astype(float)) > 3e4
        assert_array_equal(after["u"][land], before["u"][land])
    assert not (tmp_path / "analysis.work").exists()


def test_each_reading_is_compared_at_its_own_time(tmp_path):
    members = write_members(tmp_path, times=(12.0, 18.0, 24.0))
    write_readings(tmp_path, hours=(10, 25))
    command("analyse", write_job(tmp_path))
    table = xr.load_dataset(tmp_path / "analysis/readings.nc")
    timely = (table.time >= members.time[0]) & (table.time <= members.time[-1])
    assert_array_equal(table.status == 4, ~timely)
    rows = table.isel(reading=(table.field == "temp") & table.used & (table.x + table.y < 66))
    at = {name: rows[name].variable for name in ("time", "x", "y", "z")}
    rows = rows.assign(direct=members.temp.astype(float).mean("member").interp(at).variable).dropna(
        "reading"
    )
    assert len(rows.reading) > 20
    assert_allclose(rows.forecast, rows.direct, 0, 1e-5)


def test_the_table_says_why_a_reading_was_not_used(tmp_path):
    write_members(tmp_path)
    (tmp_path / "obs.csv").write_text(
        "time,x,y,z,field,value,variance\n"
        "2024-03-02,9,9,20,temp,9.5,0.25\n"
        "2024-03-02,90,9,20,temp,9.5,0.25\n"
        "2024-03-02,48,39,20,temp,9.5,0.25\n"
        "2024-03-02,9,9,200,temp,9.5,0.25\n"
        "2024-03-01,9,9,20,temp,9.5,0.25\n"
        "2024-03-02,12,9,20,u,50,0.25\n"
    )
    command("analyse", write_job(tmp_path, filter={"gate": 5.0}, cycle={"before": "1 day"}))
    table = xr.load_dataset(tmp_path / "analysis/readings.nc")
    why = np.array(table.status.flag_meanings.split())[table.status].tolist()
    assert why == [
        "used",
        "outside_the_domain",
        "on_land",
        "beyond_the_levels",
        "outside_the_window",
        "rejected",
    ]
    assert table.used.dtype == bool and table.used.values.tolist() == [True] + 5 * [False]
    assert table.field.values.tolist() == 5 * ["temp"] + ["u"] and (table.error == 0.5).all()
    assert table.time[0] == np.datetime64("2024-03-02") and table["rank"][-1] == SIZE


def test_the_next_cycle_starts_from_what_was_learnt(tmp_path):
    members, points = write_members(tmp_path), write_readings(tmp_path)
    auto = {"inflation": "auto"}
    command("analyse", write_job(tmp_path, filter=auto))
    first, points = expected(members, points, **auto), write_readings(tmp_path, seed=1)
    later = {"cycle": {"previous": "analysis"}, "output": {"folder": "next"}}
    command("analyse", write_job(tmp_path, filter=auto, **later))
    assert first.learnt > 0
    agree(tmp_path / "next", expected(members, points, learnt=first.learnt, **auto))


@pytest.mark.parametrize(("together", "times"), [(False, (24.0,)), (True, (18.0, 24.0))])
def test_increments_and_statistics_on_request(tmp_path, together, times):
    before = write_members(tmp_path, times=times, together=together)
    write_readings(tmp_path)
    command("analyse", write_job(tmp_path, output={"increments": True, "statistics": True}))
    after, steps = load(tmp_path / "analysis"), load(tmp_path / "analysis/increments")
    found = xr.load_dataset(tmp_path / "analysis/statistics.nc")
    assert_array_equal(np.ravel(found.time), before.time)
    for name in NAMES:
        change = (after[name] - before[name]).squeeze()
        assert_allclose(steps[name], change, 0, 1e-6)
        assert_allclose(found[f"{name}_increment"], change.mean("member"), 0, 3e-6)
        for word, one in ("forecast", before[name].squeeze()), ("analysis", after[name].squeeze()):
            assert_allclose(found[f"{name}_{word}_mean"], one.mean("member"), 0, 3e-6)
            assert_allclose(found[f"{name}_{word}_sd"], one.std("member", ddof=1), 0, 3e-6)


def test_a_dataset_comes_back_as_one(tmp_path):
    members, points = write_members(tmp_path).drop_vars("salt"), write_readings(tmp_path)
    space, settings = Space.of(members, NAMES), FilterSettings(localization=NEAR)
    plain = analyse(space.flatten(members), points, space, settings).ensemble
    turned = members.transpose("x", ..., "member").isel(y=slice(None, None, -1))
    for given, own in (members, None), (turned.rename(member="realization"), space):
        kept, done = given.copy(deep=True), analyse(given, points, own, settings).ensemble
        assert given.identical(kept) and done.drop_vars(NAMES).identical(kept.drop_vars(NAMES))
        assert (done.temp.dims, done.temp.dtype, done.temp.attrs) == (
            kept.temp.dims,
            "f4",
            kept.temp.attrs,
        )
        assert_allclose(
            space.flatten(done.rename({} if own is None else {"realization": "member"})),
            plain,
            0,
            2e-6,
        )
    with pytest.raises(InputError, match="expected one named member"):
        analyse(members.isel(member=0), Points([0.0], [1.0], 1.0, [[3.0, 3.0, 5.0]]))
