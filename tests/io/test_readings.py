"""Points mean the same in every container and layout, with their flags, units and cells."""

import tomllib

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from runs import command, write_job
from scipy.sparse import csr_array

import hpc_enkbf as enkbf
from hpc_enkbf.io.flags import ignored_note
from hpc_enkbf.observations import in_order
from hpc_enkbf.observations.matching import matched
from hpc_enkbf.observations.units import conversion, depth_at, pressure_at

DAY = np.datetime64("2024-03-01", "ns")
FILL = 99999.0


def read(source, **keys):
    return enkbf.read_observations(source, **({"form": "points"} | keys))


def ocean(unit="m", positive="down", scale=1.0):
    """Two fields in Celsius and psu, on levels from 0 to 2000 m."""
    axes = {
        "depth": (
            "depth",
            scale * np.array([0.0, 500, 2000]),
            {"units": unit, "positive": positive},
        ),
        "lat": ("lat", [20.0, 30, 40], {"units": "degrees_north"}),
        "lon": ("lon", [0.0, 10, 20], {"units": "degrees_east"}),
    }
    fields = {"temp": "degC", "salt": "psu"}
    zeros = {name: (list(axes), np.zeros((3, 3, 3)), {"units": u}) for name, u in fields.items()}
    return enkbf.Space.of(xr.Dataset(zeros, axes), list(fields))


def listed(points, space=None):
    """Each reading's time since the first, position, value and variance, sorted; and its field."""
    with points:
        data = in_order(points, space)
        parts = [data.snapshot(k) for k in range(len(data.time))]
    rows = np.vstack(
        [
            np.column_stack([np.full(len(one.values), t), one.coords, one.values, one.variance])
            for t, one in zip(data.time - data.time[0], parts, strict=True)
        ]
    )
    named = [np.full(len(one.values), "") if one.fields is None else one.fields for one in parts]
    order = np.lexsort([*rows.round(4).T[::-1], fields := np.concatenate(named)])
    return rows[order], fields[order].tolist()


def problem(rng):
    """Casts of several depths each, as a long table. Every cast has a good first reading."""
    counts = rng.integers(1, 5, 6)
    cast, size = np.repeat(np.arange(6), counts), counts.sum()
    table = pd.DataFrame({"cast": cast, "level": np.concatenate([*map(np.arange, counts)])})
    table["time"] = DAY + (6 * rng.permutation(6)[cast]).astype("m8[h]")
    table["lon"], table["lat"] = (low + rng.integers(0, 80, 6)[cast] / 4 for low in (0, 20))
    table["depth"] = 400.0 * table.level + rng.integers(0, 300, size)
    table["temp"], table["salt"] = (low + rng.integers(0, 800, size) / 100 for low in (5, 30))
    table["temp_sd"], table["salt_sd"] = rng.integers(1, 9, (2, size)) / 10
    table["temp_qc"] = np.where(table.level > 0, rng.choice([1, 2, 4], size), 1)
    table.loc[(rng.random(size) < 0.3) & (table.level > 0), "salt"] = np.nan
    return table


def expected(table):
    rows, fields = [], []
    for name, part in ("salt", table.dropna()), ("temp", table[table.temp_qc < 4]):
        hours = (part.time - DAY) / pd.Timedelta(hours=1)
        columns = hours, part.lon, part.lat, part.depth, part[name], part[f"{name}_sd"] ** 2
        rows += sorted(zip(*columns, strict=True))
        fields += [name] * len(part)
    return np.array(rows), fields


def laid_out(table, layout):
    per_cast, samples = ["time", "lon", "lat"], table.drop(columns=["cast", "level"])
    if layout == "flat":
        return xr.Dataset({name: ("obs", one.to_numpy()) for name, one in samples.items()})
    table = table if layout == "indexed" else table.sort_values("cast", kind="stable")
    casts, index = table.groupby("cast").first(), np.unique(table.cast, return_inverse=True)[1]
    data = xr.Dataset({name: ("profile", casts[name].to_numpy()) for name in per_cast})
    for name in samples.columns.drop(per_cast):
        if layout in ("indexed", "contiguous"):
            data[name] = "obs", table[name].to_numpy()
        else:
            padded = np.full((len(casts), 4), np.nan)
            padded[index, table.level] = table[name]
            data[name] = ("profile", "n"), padded
    if layout == "indexed":
        data["parent"] = "obs", index, {"instance_dimension": "profile"}
    if layout == "contiguous":
        data["size"] = "profile", np.bincount(index), {"sample_dimension": "obs"}
    return data.transpose("n", "profile") if layout == "transposed" else data


def stored(table, layout, rng, path):
    """As one producer would: with its own units, direction, packing and epoch."""
    kelvin, up, packed = rng.random(3) < 0.5
    table = table.assign(
        temp=table.temp + 273.15 * kelvin, depth=table.depth / (-1000 if up else 1)
    )
    units = {"temp": "K" if kelvin else "degC", "depth": "km" if up else "m"}
    if layout in ("csv", "frame"):
        table = table.assign(depth=table.depth.abs()).drop(columns=["cast", "level"])
        table = table[rng.permutation(table.columns)]
        table = table.rename(columns={name: f"{name} ({unit})" for name, unit in units.items()})
        table.to_csv(path := path.with_suffix(".csv"), index=False)
        return table if layout == "frame" else path
    data = laid_out(table, layout)
    for name, unit in units.items():
        data[name].attrs["units"] = unit
    data.depth.attrs["positive"] = "up" if up else "down"
    if packed:
        data.temp.encoding = {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -32768}
        data.temp.encoding["add_offset"] = 273.15 * kelvin
        data.temp.attrs["valid_range"] = np.int16([400, 1400])
    epoch = rng.choice(["days since 1950-01-01", "seconds since 2024-02-28 06:00"])
    data.time.encoding = {"units": str(epoch), "dtype": "f8"}
    for name, kind in ("lon", "longitude"), ("lat", "latitude"), ("time", "time"):
        data[name].attrs["standard_name"] = kind
    data = data.rename(lon="a", lat="b", time="c", depth="d") if rng.random() < 0.5 else data
    data.to_netcdf(path)
    return path


LAYOUTS = "flat", "padded", "transposed", "contiguous", "indexed", "csv", "frame"


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2))])
def test_one_problem_reads_alike_in_every_container(seed, layout, tmp_path):
    table, rng = problem(np.random.default_rng(seed)), np.random.default_rng([seed, len(layout)])
    keys = {"variables": ["temp", "salt"], "sd": ["temp_sd", "salt_sd"], "time_unit": "hours"}
    keys |= {"keep": {"temp_qc": [1, 2]}}
    keys |= {"coords": ["lat", "lon", "depth"]} if layout in ("csv", "frame") else {}
    mixed, space = table.sample(frac=1, random_state=rng), ocean()
    whole = stored(mixed, layout, rng, tmp_path / "whole.nc")
    parts = [stored(mixed[mixed.cast % 2 == k], layout, rng, tmp_path / f"p{k}.nc") for k in (1, 0)]
    sources = [whole, parts, tmp_path / "p?.*"]
    sources += [] if layout in ("csv", "frame") else [xr.load_dataset(whole)]
    rows, fields = expected(table)
    for source in sources:
        found, named = listed(read(source, **keys), space)
        assert named == fields
        np.testing.assert_allclose(found, rows, atol=1e-6)


def argo(path):
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("N_PROF", 2), file.createDimension("N_LEVELS", 3)

        def add(name, values, **attributes):
            letters = isinstance(values[0], str)
            values = np.array([list(one) for one in values], "S1").squeeze() if letters else values
            dimensions = ("N_PROF", "N_LEVELS")[: np.ndim(values)]
            kind, fill = ("S1", b" ") if letters else ("f8", FILL)
            variable = file.createVariable(name, kind, dimensions, fill_value=fill)
            variable.setncatts(attributes)
            variable[:] = values

        add("JULD", [10.0, 20], units="days since 1950-01-01 00:00:00 UTC", axis="T")
        add("JULD_LOCATION", [11.0, 22], units="days since 1950-01-01 00:00:00 UTC")
        add("LATITUDE", [30.0, 30], units="degree_north")
        add("LONGITUDE", [5.0, 6], units="degree_east")
        add("POSITION_QC", ["1", "4"])
        sea = {"units": "decibar", "standard_name": "sea_water_pressure"}
        add("PRES", [[0, 1000, 1500], [0, 1000, FILL]], axis="Z", **sea)
        add("PRES_ADJUSTED", [[2, 1002, 1502], [2, 1002, FILL]], **sea)
        for name in "TEMP", "TEMP_ADJUSTED":
            add(name, [[20, 9, 4], [21, 8, FILL]], units="degree_Celsius")
            add(f"{name}_QC", ["124", "11 "])
        add("TEMP_ADJUSTED_ERROR", np.full((2, 3), 500.0), units="mK")
    return path


@pytest.mark.parametrize("opened", [str, xr.load_dataset])
def test_argo_has_flags_in_letters_and_pressure_for_depth(opened, tmp_path):
    source = opened(argo(tmp_path / "float.nc"))
    keys = {"variables": ["TEMP"], "fields": {"TEMP": "temp"}, "sd": 1, "time_unit": "days"}
    with read(source, **keys) as data:
        assert "POSITION_QC, TEMP_QC," in data.notes[0]
    data = read(source, keep={"TEMP_QC": [1, 2]}, **keys)
    assert "flags POSITION_QC, which" in data.notes[0]
    rows, fields = listed(data, ocean("km", "up", -1e-3))
    assert (rows[:, [0, 4]].tolist(), fields) == (
        [[0, 9], [0, 20], [10, 8], [10, 21]],
        ["temp"] * 4,
    )
    np.testing.assert_allclose(rows[:, 3], [-0.99081, 0] * 2, atol=1e-5)
    keep = {"TEMP_ADJUSTED_QC": ["1"], "POSITION_QC": [1]}
    data = read(source, variables=["TEMP_ADJUSTED"], keep=keep, time_unit="days")
    assert not data.notes
    np.testing.assert_allclose(listed(data)[0], [[0, 5, 30, 2, 20, 0.25]])


def test_sea_pressure_has_unescos_check_value():
    assert depth_at(np.array(10000.0), np.array(30.0)) == pytest.approx(9712.653, abs=1e-3)
    assert pressure_at(np.array(9712.653), np.array(30.0)) == pytest.approx(10000, abs=1e-3)


def test_ioda_has_a_group_for_each_role(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "ioda.nc", "w") as file:
        file.createDimension("Location", 3)
        columns = {"MetaData/dateTime": [0, 0, 3600], "MetaData/latitude": [1, 2, 3]}
        columns |= {"MetaData/longitude": [4, 5, 6], "ObsValue/t": [7, 8, 9], "PreQC/t": [0, 1, 0]}
        columns |= {"ObsError/t": [1, 2, 3], "ObsValue/s": [30, 31, 32], "PreQC/s": [1, 0, 1]}
        for name, values in (columns | {"ObsError/s": [4, 4, 4]}).items():
            file.createVariable(name, "f8", ("Location",))[:] = values
        file["MetaData/dateTime"].units = "seconds since 2018-04-15T12:00:00Z"
    with read(path, time_unit="hours") as data:
        assert "PreQC" in data.notes[0]
    rows, fields = listed(read(path, time_unit="hours", keep={"PreQC": [0]}))
    assert rows.tolist() == [[0, 5, 2, 31, 16], [0, 4, 1, 7, 1], [1, 6, 3, 9, 9]]
    assert fields == ["s", "t", "t"]


def satellite():
    grid = "time", "lat", "lon"
    meanings = {"flag_values": [1, 5], "flag_meanings": "bad best"}
    variables = {
        "temp": (grid, [[[280.15, 282.15], [np.nan, 290.15]]], {"units": "kelvin"}),
        "quality_level": (grid, [[[5, 5], [1, 1]]], meanings),
    }
    return xr.Dataset(variables, {"time": [0.0], "lat": [25.0, 26], "lon": [1.0, 2]})


def test_a_gridded_product_reads_its_own_field_at_a_constant_depth():
    keys = {"variables": ["temp"], "sd": 0.5, "keep": {"quality_level": ["best"]}}
    members, space = np.random.default_rng(0).normal(size=(54, 5)), ocean()
    with read(satellite(), coords=["lon", "lat", 0], **keys) as data:
        found = enkbf.analyse(members, data, space)
    by_hand = enkbf.Points([0, 0], [7.0, 9], 0.25, [[1, 25, 0], [2, 25, 0]], field="temp")
    np.testing.assert_allclose(found.ensemble, enkbf.analyse(members, by_hand, space).ensemble)
    assert found.readings["used"].tolist() == [True, True, False]
    with read(satellite(), form="snapshot", **keys) as data:
        np.testing.assert_array_equal(data.snapshot(0).values, [280.15, 282.15, np.nan, np.nan])
    with read(satellite(), form="snapshot", variables=["temp"]) as data:
        assert "quality_level" in data.notes[0]


def test_a_swath_has_a_time_for_each_pixel_and_stations_have_one_place():
    pixels = "nj", "ni"
    swath = xr.Dataset({"lon": (pixels, [[1.0, 2]]), "lat": (pixels, [[3.0, 4]])}, {"time": [DAY]})
    swath["sea_surface_temperature"] = ("time", *pixels), [[[5.0, 6]]]
    swath["sses_standard_deviation"] = ("time", *pixels), [[[2.0, 3]]]
    swath["sst_dtime"] = ("time", *pixels), [[[0.0, 120]]], {"units": "second"}
    found = listed(read(swath, variables=["sea_surface_temperature"], time_unit="minutes"))[0]
    np.testing.assert_allclose(found, [[0, 1, 3, 5, 4], [2, 2, 4, 6, 9]])
    station = xr.Dataset({"value": ("time", [5.0, 6])}, {"time": [0.0, 1], "lon": 1.0, "lat": 2.0})
    assert listed(read(station, sd=1))[0].tolist() == [[0, 1, 2, 5, 1], [1, 1, 2, 6, 1]]


@pytest.mark.parametrize(
    ("stated", "wanted", "right"),
    [("c", "K", (1, 273.15)), ("deg F", "degC", (5 / 9, -160 / 9)), ("cm/s", "m s-1", (0.01, 0)),
     ("PSU", "1", (1, 0)), ("psu", "1e-3", (1, 0)), ("%", "1", (0.01, 0)), ("mb", "Pa", (100, 0))],
)  # fmt: skip
def test_units_as_files_spell_them(stated, wanted, right):
    assert conversion(stated, wanted, "") == pytest.approx(right, rel=1e-12)


@pytest.mark.parametrize("units", [{"temp": "m/s"}, {"z": "hPa"}])
def test_units_that_measure_something_else_are_refused(units):
    table = pd.DataFrame({"time": [0], "lon": [5], "lat": [25], "z": [9], "temp": [1]})
    data = read(table, variables=["temp"], coords=["lon", "lat", "z"], sd=1, units=units)
    with pytest.raises(enkbf.InputError, match=f"{next(iter(units.values()))}', which cannot"):
        listed(data, ocean())


@pytest.mark.parametrize(("correlation", "variance"), [(0, 0.8), (1, 1.44)])
def test_a_cell_has_the_weighted_mean_and_its_error(correlation, variance):
    table = {"time": [0, 0.5, 0, 3], "lon": [-0.75, 359.75, 0.5, 0.5], "lat": 0.5}
    table = pd.DataFrame(table | {"value": [10, 20, 7, 8], "variance": [1, 4, 2, 2]})
    found = listed(read(table, cells=[1, 1], cell_time=1, cell_correlation=correlation))[0]
    right = [[0, 0.5, 0.5, 7, 2], [0.1, -0.65, 0.5, 12, variance], [3, 0.5, 0.5, 8, 2]]
    np.testing.assert_allclose(found, right)


def test_rows_without_a_place_are_counted_by_line_and_a_code_may_be_a_longitude(tmp_path):
    lines = "time,lon,lat,value", "1,-99,30,5", ",1,1,5", "1,2,,5", "1,3,-99,5", "1,4,4,-99"
    (path := tmp_path / "rain.csv").write_text("\n".join(lines))
    data = read(path, missing=[-99], sd=1)
    assert (data.skipped, listed(data)[0].tolist()) == (3, [[0, -99, 30, 5, 1]])
    assert [f"line {k}" in data.notes[0] for k in range(2, 7)] == [False, True, True, True, False]


@pytest.mark.parametrize("name", ["pres", "pressure", "depth_m"])
def test_a_vertical_column_is_not_dropped_unasked(name):
    with pytest.raises(enkbf.InputError, match=r"observations\.coords"):
        read(pd.DataFrame({"time": [0], "lon": [1], "lat": [2], name: [3], "value": [4]}), sd=1)


def test_a_valid_range_stays_packed_in_a_dataset_and_errors_follow_their_dimension(tmp_path):
    packing = {"scale_factor": 0.01, "add_offset": 273.15, "valid_range": np.int16([-300, 4500])}
    data = xr.Dataset({"variance": ("time", [1.0, 50])}, {"time": [0.0, 1]})
    data["snapshot"] = ("time", "site"), np.int16([[4500, -9000], [0, 0]]), packing
    data.to_netcdf(path := tmp_path / "packed.nc")
    edited = xr.load_dataset(path)
    edited.snapshot[1] += 0.001
    for source in path, xr.load_dataset(path), edited:
        with enkbf.read_observations(source) as found:
            np.testing.assert_allclose(found.snapshot(0)[:2], [[318.15, np.nan], [1, 1]])


def test_snapshots_are_joined_by_time_and_name_and_continuous_data_are_refused(tmp_path):
    (tmp_path / "a.csv").write_text("time,north,south\n2024-01-03,5,6\n2024-01-04,7,8\n")
    (tmp_path / "b.csv").write_text("time,south,north\n2024-01-01,2,1\n2024-01-02,4,3\n")
    data = read(tmp_path / "*.csv", form="snapshot", time_unit="days")
    assert data.time.tolist() == [0, 1, 2, 3]
    assert np.ravel([data.snapshot(k).values for k in range(4)]).tolist() == [*range(1, 9)]
    with pytest.raises(enkbf.InputError, match=r'2 files.*"rate"'):
        read(tmp_path / "*.csv", form="rate", time_unit="days")


def test_snapshots_take_the_unit_of_the_field_that_a_sensor_reads():
    space = ocean()
    C = np.eye(54)[np.flatnonzero(space.fields == "temp")[:2]] * [[1], [2]]
    model = enkbf.Model(A=0.0, R1=0.0, m0=0.0, P0=1.0, C=csr_array(C), R2=1.0, space=space)
    data = xr.Dataset({"snapshot": (("time", "k"), [[280.15, 3]], {"units": "K"})}, {"time": [0.0]})
    with enkbf.read_observations(data) as found:
        np.testing.assert_allclose(matched(matched(found, model), model).snapshot(0).values, [7, 3])


def test_a_file_may_arrive_before_a_resume(tmp_path):
    def run(name, option, horizon):
        observations = {"path": "../obs/*.csv", "form": "points", "sd": 0.5, "time_unit": "days"}
        tables = {"time": {"horizon": horizon}, "levels": {"particles": [20]}}
        tables["output"] = {"checkpoint_every": 600}
        command("run", str(write_job(tmp_path / name, observations=observations, **tables)), option)
        with h5py.File(tmp_path / name / "result.h5") as file:
            return file["mean"][:], file["readings_used"][-1]

    (folder := tmp_path / "obs").mkdir()
    (folder / "b.csv").write_text("time,x,value\n2024-01-01,3,4\n2024-01-02,5,6\n")
    run("resumed", "--overwrite", 1.0)
    (folder / "a.csv").write_text("time,x,value\n2024-01-03,7,2\n")
    resumed, whole = run("resumed", "--resume", 2.0), run("whole", "--overwrite", 2.0)
    np.testing.assert_allclose(resumed[0], whole[0], atol=1e-10)
    assert resumed[1] == whole[1] == 3


def test_a_scene_of_gaps_may_be_among_others_but_not_alone():
    clear = satellite().assign_coords(time=[DAY])
    cloudy, keys = clear.where(False), {"variables": ["temp"], "sd": 1, "time_unit": "months"}
    assert len(listed(read([cloudy, clear], **keys))[0]) == 3
    with pytest.raises(enkbf.InputError, match="only gaps"):
        read(cloudy, **keys)


@pytest.mark.parametrize("name", ["qc", "Meta/temp qc", "pier's \\ flag"])
def test_the_key_that_a_warning_suggests_is_toml(name):
    advice = ignored_note([name])[0].partition("as in ")[2].replace("...", "1").rstrip(".")
    assert tomllib.loads(advice) == {"keep": {name: [1]}}
