"""Labelled data meet the right sensors in any arrangement, and results return on the grid."""

import os
import shutil
import subprocess

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from checks import SEEDED
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from runs import command, write_job
from scipy.sparse import eye_array

import hpc_enkbf as enkbf
from hpc_enkbf import Grid, InputError, Model, read_observations

KEYS = {"form": "snapshot", "time_unit": "days"}
DATES, STATIONS = pd.date_range("2023-01-01", periods=4), ["pier", "buoy", "reef", "cape", "bay"]
LAT, LON = np.array([-10.1, 0.1, 10.1]), np.array([170.0, 180.0, 190.0, 200.0])
SEA = xr.DataArray(
    np.random.default_rng(0).normal(size=(4, 3, 4)),
    {"time": DATES, "lat": LAT, "lon": LON},
    name="sst",
).where(lambda sea: (sea.lat > 0) | (sea.lon > 185))
TABLE = pd.DataFrame(np.random.default_rng(1).normal(size=(4, 5)), DATES, STATIONS).rename_axis(
    "time"
)
GRID = Grid.of(SEA)


def fields_for(size, **more):
    """Every sensor has an error of its own, so no two can be swapped unseen."""
    noise = {"R1": 0.3, "R2": np.linspace(0.1, 1, size), "m0": np.arange(size) / size, "P0": 1.0}
    return {"A": -0.2, "C": eye_array(size)} | noise | more


ON_GRID, NAMED = Model(**fields_for(10, grid=GRID)), Model(**fields_for(5, sensor_names=STATIONS))


def run(model, data, **keys):
    with read_observations(data, **KEYS | keys) as found:
        return enkbf.run_filter(model, found, first=1, particles=[24, 16], outputs="data")


def plain(fields, values):
    data = enkbf.Observations(np.arange(4.0), snapshot=values)
    return enkbf.run_filter(Model(**fields), data, first=1, particles=[24, 16], outputs="data").mean


@settings(SEEDED, max_examples=25)
@given(
    st.permutations(SEA.dims),
    st.permutations(range(3)),
    st.booleans(),
    st.booleans(),
    st.sampled_from(["xarray", "NETCDF4", "NETCDF3_CLASSIC", "renamed"]),
)
def test_no_arrangement_of_a_grid_changes_the_result(tmp_path, dims, rows, flip, west, how):
    sea = SEA.isel(lat=list(rows), lon=slice(None, None, -1 if flip else 1)).transpose(*dims)
    sea = sea.assign_coords(
        lat=sea.lat.astype("f4"), lon=(sea.lon + 180) % 360 - 180 if west else sea.lon
    )
    if how == "renamed":
        sea.lat.attrs["units"], sea.lon.attrs["units"] = "degrees_north", "degrees_east"
        sea = sea.rename(lat="i", lon="j")
    if how.startswith("NETCDF"):
        sea.to_netcdf(tmp_path / "sea.nc", format=how)
        sea = tmp_path / "sea.nc"
    assert_allclose(
        run(ON_GRID, sea).mean, plain(fields_for(10), SEA.values[:, GRID.mask]), atol=1e-12
    )


@settings(SEEDED, max_examples=25)
@given(
    st.permutations(STATIONS),
    st.sampled_from(["pandas", "wide", "long", "xarray", "netCDF"]),
    st.integers(0, 99),
)
def test_no_order_of_stations_changes_the_result(tmp_path, order, how, seed):
    data, path, keys = TABLE[list(order)], tmp_path / "stations", {}
    if how == "wide":
        data.to_csv(data := path)
    elif how == "long":
        rows = data.reset_index().melt("time", var_name="site").sample(frac=1, random_state=seed)
        rows.to_csv(data := path, index=False)
        keys = {"station": "site"}
    elif how != "pandas":
        data = xr.DataArray(data.to_numpy(), {"time": DATES, "site": np.array(order)}, name="v")
        data = data.T if seed % 2 else data
        if how == "netCDF":
            data.to_netcdf(data := path)
    assert_allclose(
        run(NAMED, data, **keys).mean, plain(fields_for(5), TABLE.to_numpy()), atol=1e-12
    )


def test_unnamed_coordinates_are_told_apart_by_their_values_or_refused():
    model = Model(**fields_for(10, obs_coords=GRID.coords[:, ::-1]))
    assert_allclose(run(model, SEA[:, ::-1]).mean, run(ON_GRID, SEA).mean, atol=1e-12)
    square = xr.DataArray(SEA.values[:, 1:, :2], {"time": DATES, "lat": [0.0, 1], "lon": [0.0, 1]})
    with pytest.raises(InputError, match="more than one order"):
        run(Model(**fields_for(4, obs_coords=Grid.of(square).coords)), square.rename("sst"))


def test_a_mismatch_is_refused_unless_position_is_asked_for():
    with pytest.raises(InputError, match="no column of its own for 10 of the 10"):
        run(ON_GRID, SEA.assign_coords(lon=LON + 5))
    renamed = TABLE.rename(columns={"reef": "rock"})
    with pytest.raises(InputError, match="0 columns for the model's sensor 'reef'"):
        run(NAMED, renamed)
    assert_array_equal(run(NAMED, renamed, match="position").mean, run(NAMED, TABLE).mean)


def test_land_drops_out_for_a_model_without_coordinates():
    assert_allclose(run(Model(**fields_for(10)), SEA).mean, run(ON_GRID, SEA).mean, atol=1e-12)


def test_several_fields_meet_their_own_variables():
    grid = Grid(GRID.axes, GRID.mask, ["sst", "salt"])
    both = xr.Dataset({"salt": 2 * SEA + 1, "sst": SEA})
    found = run(Model(**fields_for(20, grid=grid)), both, variables=["salt", "sst"]).to_xarray()
    values = SEA.values[:, GRID.mask]
    assert found["mean"].dims == ("time", "field", "lat", "lon")
    expected = plain(fields_for(20), np.hstack([values, 2 * values + 1]))[:, 10:]
    assert_allclose(found["mean"].sel(field="salt").values[:, GRID.mask], expected, atol=1e-12)


@pytest.mark.parametrize("variant", ["deterministic", "exact"])
def test_a_reduced_model_has_mean_and_variance_on_the_grid(variant):
    B = np.random.default_rng(2).normal(size=(10, 3))
    model = Model(A=-0.2, C=B, R1=0.3, R2=1.0, m0=np.zeros(3), P0=1.0, grid=GRID, to_grid=B)
    plan = {} if variant == "exact" else {"first": 4, "particles": [2000, 200]}
    data = read_observations(SEA[:, ::-1], **KEYS)
    result = enkbf.run_filter(model, data, settings=enkbf.FilterSettings(variant), **plan)
    P, found = np.eye(3), result.to_xarray().isel(time=-1)
    for day in range(4):
        P = np.exp(-0.4) * P + 0.3 * (1 - np.exp(-0.4)) / 0.4 * np.eye(3) if day else P
        P = np.linalg.inv(np.linalg.inv(P) + B.T @ B)
    assert_allclose(found["mean"].values[GRID.mask], B @ result.mean[-1], atol=1e-12)
    assert_allclose(
        found["variance"].values[GRID.mask], np.diag(B @ P @ B.T), 0.15 if plan else 1e-9
    )


@pytest.mark.parametrize("ranks", [None, 2])
def test_a_job_writes_the_grid_and_netcdf_can_add_to_it(tmp_path, python, ranks):
    enkbf.write_model(tmp_path / "model.h5", **fields_for(10, grid=GRID))
    SEA[:, ::-1].to_netcdf(tmp_path / "sea.nc")
    write_job(
        tmp_path,
        seed=0,
        model={"kind": "file", "path": "model.h5", "dim": None},
        observations={"path": "sea.nc"} | KEYS,
        time={"horizon": 3.0, "output_every": None, "outputs": "data"},
        levels={"first": 1, "particles": [24, 16]},
        output={"grid": True},
    )
    if ranks:
        done = python("-m", "hpc_enkbf", "run", "job.toml", ranks=ranks)
        assert done.returncode == 0, done.stderr
    else:
        command("run", tmp_path / "job.toml")
    with netCDF4.Dataset(tmp_path / "result.h5", "r+") as file:
        file.comment = "mine"
    with xr.open_dataset(tmp_path / "result.h5", group="grid", engine="netcdf4") as stored:
        xr.testing.assert_allclose(stored["mean"], run(ON_GRID, SEA).to_xarray()["mean"])
        assert_array_equal(stored.time, DATES)
        assert_array_equal(stored["mean"].isnull(), SEA.isnull())
    if ranks is None:
        command("plot", tmp_path / "result.h5")
        assert list(tmp_path.glob("*map*.png"))


def netcdf(path, time, units, **attributes):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("time", len(time))
        file.createVariable("time", np.asarray(time).dtype, "time")[:] = time
        file["time"].units = units
        file.createVariable("v", "i2", "time")[:] = np.arange(len(time))
        file["v"].setncatts(attributes)
    return path


@pytest.mark.parametrize(
    ("units", "unit", "steps"),
    [
        ("ms since 2023-01-01", "seconds", [1e-3, 2e-3]),
        ("Days Since 2023-01-01", "hours", [24, 48]),
        ("months since 2023-01-01", "days", [31, 59]),
        ("months since 2023-01", "months", [1, 2]),
        ("days since 2023-02-01", "months", [1 / 28, 2 / 28]),
    ],
)
def test_units_of_time(tmp_path, units, unit, steps):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(time=[0.0, 1, 3], snapshot=np.ones((3, 1)))
        file["time"].attrs["units"] = units
    for path in tmp_path / "a.h5", netcdf(tmp_path / "a.nc", [0.0, 1, 3], units):
        with read_observations(path, form="snapshot", time_unit=unit) as data:
            assert_allclose(np.diff(data.time)[-2:], steps)


def test_bounds_keep_their_own_units(tmp_path):
    with netCDF4.Dataset(
        netcdf(tmp_path / "a.nc", [12.0, 48], "hours since 2023-01-01"), "r+"
    ) as file:
        file.createDimension("two", 2)
        file.createVariable("edges", "f8", ("time", "two"))[:] = [[1, 2], [2, 4]]
        file["time"].bounds, file["edges"].units = "edges", "days since 2022-12-31"
    with read_observations(tmp_path / "a.nc", form="rate", time_unit="days") as data:
        assert (list(data.time), data.time_attributes["units"]) == (
            [1, 2, 4],
            "days since 2022-12-31",
        )


@pytest.mark.parametrize("code", [1, 10.5])
def test_a_code_in_a_packed_variable_is_a_gap(tmp_path, code):
    path = netcdf(
        tmp_path / "a.nc", [0.0, 1, 2], "days since 2023-01-01", scale_factor=0.5, add_offset=10.0
    )
    with read_observations(path, missing=[code], **KEYS) as data:
        assert_array_equal(next(data.tables())[:, 0], [10, np.nan, 11])


def test_single_precision_times_reach_their_own_horizon():
    data = enkbf.Observations(np.float32([0, 0.35, 0.7]), rate=np.ones((2, 5)))
    result = enkbf.run_filter(NAMED, data, horizon=0.7, first=4, particles=16)
    assert result.data_end is None and result.time[-1] == pytest.approx(0.7)


def test_netcdf_is_read_where_locks_are_refused(tmp_path, python):
    if not shutil.which("cc"):
        pytest.skip("no C compiler")
    SEA.to_netcdf(tmp_path / "sea.nc")
    (tmp_path / "lock.c").write_text(
        "#include <errno.h>\nint flock(int a, int b) { errno = ENOLCK; return -1; }"
    )
    subprocess.run(["cc", "-shared", "-fPIC", "-o", "lock.so", "lock.c"], cwd=tmp_path, check=True)
    env = os.environ | {"LD_PRELOAD": str(tmp_path / "lock.so")}
    assert python("-c", "import netCDF4; netCDF4.Dataset('sea.nc')", env=env).returncode
    script = (
        f"import hpc_enkbf as e; print(next(e.read_observations('sea.nc', **{KEYS}).tables())[-1, "
        "-1])"
    )
    done = python("-c", script, env=env)
    assert done.stdout == f"{SEA.values[-1, -1, -1]}\n", done.stderr
