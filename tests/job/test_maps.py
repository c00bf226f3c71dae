"""Results come back on the model's own grid: in memory, as netCDF, and as figures."""

import h5py
import numpy as np
import pytest
import xarray as xr
from runs import command, run_and_stop

import hpc_enkbf as enkbf
from hpc_enkbf.figures.maps import map_figures
from hpc_enkbf.figures.raster import nearest_points, unwrapped

JOB = """
[model]
kind = "file"
A = 0.0
R1 = 0.0
m0 = "ocean.nc"
P0 = { temp = 4.0, u = 0.01, zeta = 0.25 }
[model.space]
path = "ocean.nc"
variables = ["temp", "u", "zeta"]
[observations]
path = "obs.csv"
form = "points"
coords = ["lon", "lat", "depth"]
time_unit = "days"
[time]
outputs = "data"
[levels]
first = 0
particles = [200]
[filter.localization]
radius = 150.0
[output]
path = "result.h5"
grid = true
checkpoint_every = 0
"""


def ocean():
    """A sheared, staggered grid across the date line, with land, and fields in 2-D and 3-D."""
    j, i = np.indices((12, 14)) * 1.0
    found = xr.Dataset(coords={"z": ("z", [5.0, 50.0], {"positive": "down", "units": "m"})})
    for at, shift in ("t", 0.0), ("u", 0.5):
        lon, lat = (174 + i + shift + 0.21 * j + 180) % 360 - 180, j + 0.13 * (i + shift)
        found.coords[f"lon_{at}"] = ("j", f"i_{at}"), lon, {"units": "degrees_east"}
        found.coords[f"lat_{at}"] = ("j", f"i_{at}"), lat, {"units": "degrees_north"}
    sea = np.where((i < 3) & (j < 3), np.nan, 1.0)
    attributes = {"units": "degC", "standard_name": "sea_water_temperature"}
    found["temp"] = ("z", "j", "i_t"), [sea * (20 + j), sea * (5 + j)], attributes
    found["u"] = ("j", "i_u"), sea * i / 10, {"units": "m s-1"}
    found["zeta"] = ("j", "i_t"), sea * 0.1, {"units": "m"}
    return found


@pytest.fixture
def job(tmp_path):
    ocean().to_netcdf(tmp_path / "ocean.nc")
    rows = [f"2024-03-0{day},-179.0,7.0,5.0,temp,27.0,1.0" for day in range(1, 5)]
    (tmp_path / "obs.csv").write_text("\n".join(["time,lon,lat,depth,field,value,variance", *rows]))
    (tmp_path / "job.toml").write_text(JOB)
    return tmp_path / "job.toml"


def test_a_job_writes_its_maps_as_cf_netcdf_after_a_resume(job):
    run_and_stop(job, 2)
    assert not job.with_name("result-grid.nc").exists()
    command("run", job, "--resume")
    source, maps = ocean(), xr.load_dataset(job.with_name("result-grid.nc"))
    assert maps.time.dt.day.values.tolist()[-4:] == [1, 2, 3, 4]
    for name, prior in ("temp", 4.0), ("u", 0.01), ("zeta", 0.25):
        mean, variance = maps[f"{name}_mean"], maps[f"{name}_variance"]
        assert mean.dims == ("time", *source[name].dims) and mean.units == source[name].units
        assert variance.units == f"({mean.units})^2" and "standard_name" not in variance.attrs
        np.testing.assert_allclose(mean[-1], source[name], atol=prior**0.5)
        assert float(variance[-1].median()) == pytest.approx(prior, rel=0.1)
    np.testing.assert_array_equal(maps.u_mean.lon_u, source.lon_u)
    space = enkbf.Space.of(source, ["temp", "u", "zeta"])
    with h5py.File(job.with_name("result.h5")) as result:
        for row, mean in enumerate(result["mean"]):
            stored = maps.isel(time=row).rename({f"{name}_mean": name for name in source})
            np.testing.assert_array_equal(space.flatten(stored), mean)
        figures = map_figures(result)
    assert list(figures) == ["map-temp", "map-u", "map-zeta"]
    axes = figures["map-temp"].axes[0]
    assert 173 < axes.get_xlim()[0] < axes.get_xlim()[1] < 191
    assert axes.collections[0].get_array().min() > 19  # the top level alone


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("u = 0.01, ", "", "temp, u, zeta"),
        ('"zeta"]', '"ssh"]', "[model.space]"),
        ("ocean.nc", "result-grid.nc", "an input"),
        ("result.h5", "ocean.nc", "an input"),
    ],
)
def test_mistakes_are_named(job, old, new, words):
    job.with_name("result-grid.nc").write_bytes(job.with_name("ocean.nc").read_bytes())
    job.write_text(JOB.replace(old, new))
    assert words in command("run", job, "--overwrite", status=2).stderr


def test_a_prior_with_several_times_needs_a_record(job):
    xr.concat([ocean() + 100, ocean()], "t").to_netcdf(job.with_name("two.nc"))
    job.write_text(JOB.replace('m0 = "ocean.nc"', 'm0 = "two.nc"'))
    assert "model.record" in command("run", job, status=2).stderr
    job.write_text(JOB.replace('m0 = "ocean.nc"', 'm0 = "two.nc"\nrecord = -1'))
    command("run", job)
    assert xr.load_dataset(job.with_name("result-grid.nc")).zeta_mean.max() < 1


def test_a_result_in_memory_has_each_field_on_its_own_grid():
    source = ocean()
    space = enkbf.Space.of(source, ["temp", "u"])
    model = enkbf.Model(A=0.0, R1=0.0, m0=space.flatten(source), P0=1e-12, space=space)
    data = enkbf.Points([1.0], [26.0], 1.0, [[-179.0, 7.0, 5.0]], field=["temp"], start=0.0)
    settings = enkbf.FilterSettings(localization=enkbf.Localization("gaspari-cohn", 150.0))
    maps = enkbf.run_filter(
        model, data, first=0, particles=8, settings=settings, forecast=True
    ).to_xarray()
    for name in "temp_mean", "u_mean", "u_forecast_mean":
        np.testing.assert_allclose(maps[name][-1], source[name.partition("_")[0]], atol=1e-4)
    assert maps.readings_used[-1] == 1 and "state" not in maps.dims


def test_pixels_cover_long_cells_and_leave_land_empty():
    j, i = np.indices((60, 30)).reshape(2, -1)
    sea = np.hypot(i - 15, (j - 30) / 3) > 6
    x, y = unwrapped((165 + i + 0.01 * j + 180) % 360 - 180)[sea], (j / 3 + 0.01 * i)[sea]
    xs, ys, shown = nearest_points(x, y, sphere=True)
    inland = np.hypot(xs - 180.3, ys[:, None] - 10.15)
    assert (shown[inland < 4.5] == -1).all() and (shown[(inland > 7) & (inland < 9)] >= 0).all()
