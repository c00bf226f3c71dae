"""One run, however its times are spelt."""

import pickle
from datetime import timedelta

import cftime
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpc_enkbf as enkbf
from hpc_enkbf.core import Reckoning
from hpc_enkbf.core.time_axis import as_duration, on_axis
from hpc_enkbf.observations import points as points_module

HOUR = pd.Timedelta("1h")
LEVELS = {"first": 2, "particles": 8}
ZONES = ["Europe/Berlin", "America/St_Johns", "Asia/Kolkata"]


def line(**fields):
    return enkbf.Model(A=-0.1, R1=0.2, m0=0.0, P0=1.0, state_coords=np.arange(3.0), **fields)


def gauge():
    return enkbf.Model(A=-0.1, C=[[1.0]], R1=0.1, R2=1.0, m0=0.0, P0=1.0)


def with_epoch(table, rng, folder):
    unit = rng.choice(["seconds", "minutes", "hours", "days"])
    epoch = pd.Timestamp("1990-01-01") + int(rng.integers(400_000)) * HOUR
    calendar = rng.choice(["standard", "gregorian", "proleptic_gregorian"])
    stated = {"units": f"{unit} since {epoch}", "calendar": str(calendar)}
    numbers = ((table.time - epoch) / pd.Timedelta(**{unit: 1})).to_numpy()
    columns = {name: ("n", table[name].to_numpy()) for name in ("value", "x")}
    dataset = xr.Dataset({"time": ("n", numbers, stated), **columns})
    dataset.to_netcdf(path := folder / f"{rng.integers(10**9)}.nc")
    return path


def spelt(table, container, rng, folder):
    """The table's rows in a random order, with a random epoch, unit, calendar and zone."""
    table, keys = table.iloc[rng.permutation(len(table))], {"time_unit": "days", "window": "6 h"}
    if container in ("arrays", "frame", "csv"):
        table = table.assign(time=table.time.dt.tz_localize("UTC").dt.tz_convert(rng.choice(ZONES)))
    if container == "arrays":
        return lambda **more: enkbf.Points(table.time, table.value, 0.5, table.x, **keys, **more)
    source = table
    if container == "csv":
        table.to_csv(source := folder / f"{rng.integers(10**9)}.csv", index=False)
    elif container == "files":
        source = [with_epoch(table.iloc[k::3], rng, folder) for k in range(3)]
    elif container != "frame":
        source = with_epoch(table, rng, folder)
        source = xr.load_dataset(source) if container == "dataset" else source
    keys |= {"form": "points", "variance": 0.5}
    return lambda **more: enkbf.read_observations(source, **keys, **more)


@pytest.mark.filterwarnings("ignore:The filter looks")
@pytest.mark.parametrize("container", ["arrays", "frame", "csv", "netcdf", "dataset", "files"])
@pytest.mark.parametrize("seed", range(2))
def test_every_spelling_of_the_times_gives_one_result(seed, container, tmp_path):
    rng = np.random.default_rng([seed, *container.encode()])
    start = pd.Timestamp("2024-03-29", tz="UTC")  # Summer time begins during the run.
    hours = np.sort(rng.choice(np.r_[1:40, 50:96], 30, replace=False))
    value, x, b = rng.normal(size=30), rng.uniform(0, 2, 30), rng.normal(size=(3, 3))
    numbers = enkbf.Points(hours / 24, value, 0.5, x, start=0.0, window=0.25)
    expected = enkbf.run_filter(line(b=b, b_time=[-1, 1.5, 5]), numbers, outputs="data", **LEVELS)

    table = pd.DataFrame({"time": start.tz_localize(None) + hours * HOUR, "value": value, "x": x})
    model = line(b=b, b_time=[start + k * HOUR for k in (-24, 36, 120)])
    outputs = start + pd.to_timedelta(expected.time[1:], "D").round("us")
    with spelt(table, container, rng, tmp_path)(start=start.tz_convert(ZONES[2])) as data:
        found = enkbf.run_filter(model, data, outputs="data", **LEVELS)
        assert np.allclose(on_axis(outputs, Reckoning.of(data.time_attributes), ""), data.time, 0)
    np.testing.assert_allclose(found.mean, expected.mean, atol=1e-7)
    assert abs(pd.DatetimeIndex(found.to_xarray().time[1:], tz="UTC") - outputs).max() < HOUR / 1e6

    online = enkbf.OnlineFilter(model, start=start, time_unit="days", **LEVELS)
    for part in table[hours < 45], table[hours > 45]:
        with spelt(part, container, rng, tmp_path)() as data:
            online.observe(data)
    np.testing.assert_allclose(online.estimate().mean, expected.mean[-1], atol=1e-7)


def test_time_0_is_the_files_epoch_as_a_path_and_as_a_dataset(tmp_path):
    data = xr.Dataset(
        {"level": ("time", [0.0, 1])}, {"time": pd.date_range("2024-01-11", periods=2)}
    )
    data.to_netcdf(path := tmp_path / "a.nc", encoding={"time": {"units": "days since 2024-01-01"}})
    for source in path, xr.load_dataset(path):
        with enkbf.read_observations(source, form="snapshot", time_unit="days") as read:
            assert read.time.tolist() == [10, 11]


def test_a_dataset_keeps_its_files_single_precision(tmp_path):
    clock = "time", np.float32([0.1, 0.2, 0.3]), {"units": "days since 2024-01-01"}
    xr.Dataset({"level": ("time", np.ones(3))}, {"time": clock}).to_netcdf(
        path := tmp_path / "a.nc"
    )
    for source in path, xr.load_dataset(path):
        with enkbf.read_observations(source, form="snapshot", time_unit="days", start=0) as data:
            result = enkbf.run_filter(gauge(), data, horizon=0.3, output_every=0.1, **LEVELS)
        assert result.fields["readings_used"].tolist() == [0, 1, 2, 3]


def test_online_takes_dates_once_it_has_an_axis():
    dated = enkbf.OnlineFilter(gauge(), start="2024-01-01", time_unit="hours", **LEVELS)
    dated.observe(np.datetime64("2024-01-01T03"), rate=[1.0])
    assert dated.estimate().time == 3


def test_a_date_is_its_label_in_a_models_calendar():
    axis = Reckoning("days", "2000-01-01", "360_day")
    for date in "2001-03-01", pd.Timestamp("2001-03-01"), cftime.Datetime360Day(2001, 3, 1):
        assert on_axis(date, axis, "start") == 420
    assert on_axis("2000-02-30", axis, "start") == 59
    assert on_axis([24.0], axis, "file", Reckoning("hours", "2001-01-01", "360_day")) == 361
    assert on_axis("2024-03-16 12:00", Reckoning("months", "2023-01-01"), "start") == 14.5
    assert as_duration("2 years", Reckoning("months", "2023-01-01"), "horizon") == 24


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: on_axis("2024-01-01", Reckoning(""), "b_time"), "b_time holds dates, but"),
        (lambda: on_axis("2000-01-31", Reckoning("days", "2000-01-01", "360_day"), "a"), "no date"),
        (lambda: on_axis("2024-01-01", Reckoning("days", "2024-01-01 00:00+01:00"), "a"), "zone"),
        (lambda: on_axis(pd.Period("2024"), Reckoning("days", "2024-01-01"), "a"), "no instant"),
        (
            lambda: on_axis(
                [1], *(a := Reckoning("days", "2000"), "a", a._replace(calendar="noleap"))
            ),
            "calendar noleap",
        ),
        (lambda: as_duration(timedelta(1), Reckoning("months", "2024"), "a"), "differ in length"),
        (lambda: as_duration("6 hours", Reckoning(""), "window"), "have no dates"),
        (lambda: as_duration("6 m", Reckoning("days"), "window"), "expected a number, or"),
        (lambda: Reckoning("days", "01-02-2024").origin(), "no date"),
        (lambda: Reckoning("days", "2024/01/02").origin(), "no date"),
        (lambda: Reckoning("days", "2024-01-02 06:00 PM").origin(), "no date"),
        (lambda: Reckoning("days", "0000-01-01").dates(np.ones(1)), "no date"),
    ],
)
def test_times_that_cannot_be_placed_are_refused(call, message):
    with pytest.raises(enkbf.InputError, match=message):
        call()


@pytest.mark.parametrize(
    "rows", [("18:00 2024-07-01", "00:00 2024-07-02"), ("2024-07-01 18:00", "2024-07-01 24:00")]
)
def test_a_clock_may_come_first_or_end_the_day(rows, tmp_path):
    (path := tmp_path / "log.csv").write_text("time,a\n{},1\n{},2\n".format(*rows))
    assert enkbf.read_observations(path, form="snapshot", time_unit="hours").time.tolist() == [0, 6]


@pytest.mark.parametrize("kind", [np.float32, np.float64])
@pytest.mark.parametrize("form", ["snapshot", "points"])
def test_an_output_includes_the_snapshot_at_its_time_in_any_precision(kind, form):
    columns = {name: ("time", np.ones(9)) for name in ("value", "x")}
    dataset = xr.Dataset(columns, {"time": (np.arange(1, 10) / 10).astype(kind)})
    keys = {"form": form, "variables": ["value"], "variance": 1.0, "start": 0}
    data = enkbf.read_observations(dataset, **keys, **{"window": 0.1} if form == "points" else {})
    model = line() if form == "points" else gauge()
    result = enkbf.run_filter(model, data, horizon=0.9, output_every=0.1, **LEVELS)
    assert result.fields["readings_used"].tolist() == list(range(10))


def test_a_window_is_open_at_its_end():
    hourly = enkbf.Points(np.arange(24) / 24, np.ones(24), 1.0, np.zeros(24), window=0.25)
    np.testing.assert_allclose(24 * hourly.time, [2.5, 8.5, 14.5, 20.5])


JOB = """
model = {kind = "file", path = "model.h5"}
levels = {first = 2, particles = [8]}
output = {path = "result.h5"}
time = {%s}
[observations]
path = "obs.nc"
form = "points"
variance = 1.0
time_unit = "days"
window = "1 day"
start = 2024-01-01
"""


def run_job(folder, rows, epoch="2024-01-01", time='outputs = "data"'):
    """Readings every 8 hours from 2 January on."""
    fields = {"b": np.eye(2, 3), "b_time": pd.to_datetime(["2023-12-01", "2024-02-01"])}
    fields |= {"A": -0.1, "R1": 0.2, "m0": 0.0, "P0": 1.0, "state_coords": np.arange(3.0)}
    enkbf.write_model(folder / "model.h5", **fields)
    (folder / "job.toml").write_text(JOB % time)
    columns = {"time": pd.date_range("2024-01-02", periods=rows, freq="8h")}
    columns |= {"value": np.ones(rows), "x": np.ones(rows)}
    table = xr.Dataset({name: ("n", values) for name, values in columns.items()})
    table.to_netcdf(folder / "obs.nc", encoding={"time": {"units": f"hours since {epoch}"}})
    enkbf.run_job(folder / "job.toml", resume=True)
    with h5py.File(folder / "result.h5") as result:
        assert result["time"].attrs["units"] == "days since 2024-01-01"
        return np.round(24 * result["time"][:], 9).tolist(), result["readings_used"][:].tolist()


def test_a_windowed_run_is_extended_by_rows_with_another_epoch(tmp_path):
    assert run_job(tmp_path, 5) == ([0, 32, 52], [0, 3, 5])
    assert run_job(tmp_path, 9, "1978-01-01") == ([0, 32, 52, 72, 88], [0, 3, 5, 8, 9])
    assert run_job(tmp_path, 12, "2024-01-03")[1] == [0, 3, 5, 8, 9, 12]


def test_more_files_may_arrive_before_a_resume(tmp_path):
    run_job(tmp_path, 5)
    (job := tmp_path / "job.toml").write_text(job.read_text().replace("obs.nc", "*.nc"))
    later = pd.DataFrame({"time": pd.to_datetime(["2024-01-03 18:00"]), "value": 1.0, "x": 1.0})
    with_epoch(later, np.random.default_rng(0), tmp_path)
    enkbf.run_job(job, resume=True)
    with h5py.File(tmp_path / "result.h5") as result:
        np.testing.assert_allclose(24 * result["time"][:], [0, 32, 52, 66])


def test_a_window_that_was_not_reached_takes_in_appended_rows(tmp_path):
    assert run_job(tmp_path, 5, time='horizon = "36 hours"') == ([0, 36], [0, 3])
    assert run_job(tmp_path, 6, time="outputs = [2024-01-03T08:00:00]") == ([0, 36, 56], [0, 3, 6])


def test_readings_with_no_time_or_position_are_skipped_and_counted():
    dates = pd.to_datetime([None, "2024-01-01", "2024-01-02", "2024-01-03"])
    table = enkbf.Points(dates, [1, 2, 3, 4], 1.0, [0, 1, np.nan, 2], time_unit="days")
    assert (table.skipped, table.time.tolist()) == (2, [0, 2])
    np.testing.assert_array_equal(table.table().values, [np.nan, 2, np.nan, 4])
    with pytest.warns(UserWarning, match="2 of the readings .* rows 0, 2"):
        enkbf.run_filter(line(), table, **LEVELS)


@pytest.mark.parametrize("order", [np.sort, np.asarray, np.flip])
def test_a_table_in_any_order_is_read_a_bounded_number_of_times(order, monkeypatch):
    monkeypatch.setattr(points_module, "PIECE_ROWS", 64)
    rng, read = np.random.default_rng(0), []
    times, field = order(rng.integers(100, size=2000)), rng.choice(["u", "salt"], 2000)
    table = enkbf.Points(times, np.arange(2000), 1.0, np.zeros(2000), field=field)
    numbers = enkbf.Points._numbers
    monkeypatch.setattr(enkbf.Points, "_numbers", lambda *a: read.append(a[1]) or numbers(*a))
    for k in range(100):
        snapshot = table.snapshot(k)
        assert snapshot.values.tolist() == np.flatnonzero(times == k).tolist()
        assert snapshot.fields.tolist() == field[times == k].tolist()
    assert sum(span.stop - span.start for span in read) <= 2 * 2000
    assert pickle.loads(pickle.dumps(table)).snapshot(0).values[0] == np.argmin(times)


def test_a_labelled_variance_is_matched_to_the_readings():
    def first(variance):
        frame = pd.DataFrame({"a": [1.0, 1.0], "b": [2.0, 2.0]})
        return enkbf.Observations([0, 1], snapshot=frame, variance=variance).snapshot(0).variance

    assert first(pd.Series({"b": 20, "a": 10})).tolist() == [10, 20]
    assert first(pd.DataFrame({"b": [20, 1], "a": [10, 1]})).tolist() == [10, 20]
    assert first(xr.DataArray([20, 10], {"site": ["b", "a"]})).tolist() == [10, 20]
    assert first(xr.DataArray([1, 50], dims="time")).tolist() == [1, 1]
    with pytest.raises(enkbf.InputError, match="variance has the labels"):
        first(pd.Series({"b": 20, "c": 10}))


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.filterwarnings("ignore:The filter looks")
def test_every_spelling_of_snapshots_gives_one_result(seed, calendar, tmp_path):
    rng = np.random.default_rng([seed, len(calendar)])
    start = cftime.datetime(2024, 2, 27, calendar=calendar)  # Each calendar goes on in its own way.
    hours = np.sort(rng.choice(np.arange(1, 120), 6, replace=False))
    dates, values = start + hours * timedelta(hours=1), rng.integers(-99, 99, (6, 1)) / 50
    b, ends = rng.normal(size=(2, 1)), [start, start + timedelta(6)]

    def model(b_time):
        return enkbf.Model(A=-0.1, C=[[1.0]], R1=0.1, R2=1.0, m0=0.0, P0=1.0, b=b, b_time=b_time)

    def written(rows):
        """With a random epoch, unit and packing. A single row has a scalar time."""
        units = f"{rng.choice(['days', 'hours', 'min'])} since {rng.integers(1990, 2030)}-3-1 6:00"
        clock = cftime.date2num(dates[rows], units, calendar)
        along = ("time",) * np.ndim(clock)
        data = xr.Dataset({"level": ((*along, "site"), values[rows])})
        data.coords["time"] = along, clock, {"units": units.replace("min", "minutes")}
        data.time.attrs["calendar"] = calendar
        if rng.random() < 0.5:
            data.level.encoding = {"dtype": "i2", "scale_factor": 0.02, "_FillValue": -999}
        data.to_netcdf(path := tmp_path / f"{rng.integers(10**9)}.nc")
        return path

    numbers = enkbf.Observations(hours / 24, snapshot=values, start=0.0)
    expected = enkbf.run_filter(model([0, 6]), numbers, outputs=hours[2::3] / 24, **LEVELS).mean
    whole, keys = written(slice(None)), {"form": "snapshot", "time_unit": "days"}
    split = [written(slice(1, None, 2)), written(4), xr.load_dataset(written(0)), written(2)]
    for source in whole, xr.load_dataset(whole), split:
        with enkbf.read_observations(source, start=start, **keys) as data:
            found = enkbf.run_filter(model(ends), data, outputs=dates[2::3], **LEVELS)
        np.testing.assert_allclose(found.mean, expected, atol=1e-7)
        assert (
            str(found.to_xarray().indexes["time"][-1] + timedelta(seconds=1))[:16]
            == (str(dates[-1])[:16])
        )
    online = enkbf.OnlineFilter(model(ends), start=start, time_unit="days", **LEVELS)
    for rows in slice(2), 2, slice(3, 5):
        with enkbf.read_observations(written(rows), **keys) as data:
            online.observe(data)
    online.observe(dates[5], snapshot=values[5])
    np.testing.assert_allclose(online.estimate().mean, expected[-1], atol=1e-7)


@pytest.mark.parametrize(
    ("epoch", "hours"),
    [
        ("2024-1-2 15:15:36.0 -6:00", 45.26),
        ("2024-01-02 06", 30),
        ("2024-01-02  06:30", 30.5),
        ("2024-01-02 00:00:00 0:00", 24),
        ("2024-01-02 00:00:00 +1", 23),
        ("2024-01-02T00:00+0530", 18.5),
        ("2024-01-02 00:00:00 UTC-2", 26),
        ("2024-01-02_06:00:00", 30),
        ("20240102T060000Z", 30),
        ("2024-02", 744),
    ],
)
def test_an_epoch_is_read_to_its_end(epoch, hours):
    found = on_axis([0.0], Reckoning("hours", "2024-01-01"), "file", Reckoning("days", epoch))
    np.testing.assert_allclose(found, hours, 1e-12)


def test_a_zone_by_name_is_compared_only_with_itself():
    axis = Reckoning("hours", "2024-01-01 00:00 EST")
    assert on_axis([0.0], axis, "file", Reckoning("days", "2024-01-02 00:00 EST")) == 24
    with pytest.raises(enkbf.InputError, match="'EST' cannot be read"):
        on_axis([0.0], axis, "file", Reckoning("days", "2024-01-02"))


@pytest.mark.parametrize("form", ["points", "snapshot"])
def test_a_start_that_is_a_number_keeps_its_meaning_when_the_epoch_changes(form, tmp_path):
    fields = {"A": -0.1, "C": [[1.0, 0]], "R1": 0.2, "R2": 1.0, "m0": 0.0, "P0": 1.0}
    enkbf.write_model(tmp_path / "model.h5", **fields, state_coords=[0.0, 1])
    head = (JOB % 'outputs = "data"').partition("form =")[0]
    keys = f'form = "{form}"\nvariables = ["value"]\nvariance = 1.0\ntime_unit = "days"\nstart = 1'
    (job := tmp_path / "job.toml").write_text(head + keys)
    for rows, epoch in (2, "2024-01-01"), (3, "2024-02-01"), (4, "1970-01-01"):
        columns = {"time": pd.date_range("2024-01-03", periods=rows), "value": np.ones(rows)}
        table = xr.Dataset({name: ("n", values) for name, values in columns.items()})
        table["x"] = table.value / 2
        table.to_netcdf(tmp_path / "obs.nc", encoding={"time": {"units": f"days since {epoch}"}})
        enkbf.run_job(job, resume=True)
    with h5py.File(tmp_path / "result.h5") as result:
        assert result["time"][:].tolist() == [1, 2, 3, 4, 5]


def test_single_precision_counts_in_whichever_file_has_it():
    def file(times):
        columns = {name: ("time", np.ones(len(times))) for name in ("value", "x")}
        return xr.Dataset(columns, {"time": times})

    files = [file([0.1]), file(np.float32([0.2, 0.3, 0.4]))]
    data = enkbf.read_observations(files, form="points", variance=1.0, start=0)
    result = enkbf.run_filter(line(), data, horizon=0.4, output_every=0.1, **LEVELS)
    assert result.fields["readings_used"].tolist() == [0, 1, 2, 3, 4]


def test_a_dataset_may_have_one_time_in_single_precision():
    clock = (), np.float32(1.5), {"units": "days since 2024-01-01"}
    data = xr.decode_cf(xr.Dataset({"level": ("site", [1.0])}, {"time": clock}))
    assert enkbf.read_observations(data, form="snapshot", time_unit="days").time.tolist() == [1.5]
