"""Every kind of grid: read from its attributes, and interpolated where there is sea."""

from dataclasses import replace
from pathlib import Path

import iris_sample_data
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import hpc_enkbf as enkbf
from hpc_enkbf import InputError, Space

EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
DEPTH = {"units": "m", "positive": "down"}
LEVELS = np.array([2.0, 10, 30, 80, 200])
J, I = np.indices((9, 11))  # noqa: E741
LON, LAT = 10 + 0.9 * I - 0.3 * J + 0.01 * I * J, 40 + 0.3 * I + 0.8 * J
ISLAND = (abs(I - 5) < 2) & (abs(J - 4) < 2)
SAMPLES = Path(iris_sample_data.path)


def plane(coords):
    return 3 + coords @ [0.7, -1.3, 0.02][: coords.shape[1]]


def rectilinear():
    axes = {"k": ("k", LEVELS, DEPTH), "b": ("b", 50 - np.arange(9) ** 1.2, NORTH)}
    axes["a"] = "a", 5 + np.arange(11) ** 1.1, EAST
    wet = ~ISLAND & (np.arange(5)[:, None, None] < 2 + I // 3)
    return xr.Dataset({"q": (("k", "b", "a"), np.where(wet, 1.0, np.nan))}, axes)


def curvilinear():
    places = {
        "p": (("j", "i"), LON, EAST),
        "r": (("j", "i"), LAT, NORTH),
        "k": ("k", LEVELS, DEPTH),
    }
    return xr.Dataset(
        {"q": (("k", "j", "i"), np.where(ISLAND, np.nan, np.ones((5, 1, 1))))}, places
    )


def unstructured():
    places = {
        "p": ("n", LON.ravel(), EAST),
        "r": ("n", LAT.ravel(), NORTH),
        "k": ("k", LEVELS, DEPTH),
    }
    return xr.Dataset({"q": (("n", "k"), np.ones((99, 5)))}, places)


def roms():
    """With no attributes on its levels, and zeros on land."""
    rho, u, s = ("eta_rho", "xi_rho"), ("eta_u", "xi_u"), (np.arange(5) - 4.5) / 5
    data = {"q": (("ocean_time", "s_rho", *u), np.zeros((1, 5, 9, 10))), "hc": 5.0, "Vtransform": 2}
    data |= {"h": (rho, 100 + 4.0 * I, {"units": "meter"}), "Cs_r": ("s_rho", -(s**2))}
    data |= {"mask_u": (u, 1.0 * ~ISLAND[:, 1:]), "mask_rho": (rho, 1.0 * ~ISLAND)}
    places = {"lon_rho": (rho, LON), "lat_rho": (rho, LAT), "s_rho": s}
    places |= {"lon_u": (u, LON[:, 1:] - 0.45), "lat_u": (u, LAT[:, 1:] - 0.15)}
    return xr.Dataset(data, places)


def sigma():
    recipe = {
        "standard_name": "atmosphere_sigma_coordinate",
        "formula_terms": "sigma: k ps: ps ptop: top",
    }
    data = curvilinear().fillna(1.0).assign_coords(k=("k", [0.99, 0.9, 0.7, 0.5, 0.2], recipe))
    return data.assign(ps=(("j", "i"), 1000.0 - 3 * J, {"units": "hPa"}), top=50.0)


def wrf():
    mass, time = ("Time", "south_north", "west_east"), ("Time", "south_north", "west_east_stag")
    heights = 9.81 * (100 * np.arange(6.0)[:, None, None] + 5 * I)[None]
    stacked = "Time", "bottom_top_stag", *mass[1:]
    data = {"PH": (stacked, 0 * heights), "PHB": (stacked, heights)}
    data["q"] = ("Time", "bottom_top", *time[1:]), np.ones((1, 5, 9, 12))
    b, a = np.indices((1, 9, 12))[1:]
    places = {"XLONG": (mass, LON[None], {"units": "degree_east"}), "XLAT": (mass, LAT[None])}
    places |= {"XLONG_U": (time, 9.5 + 0.9 * a - 0.3 * b), "XLAT_U": (time, 40 + 0.3 * a + 0.8 * b)}
    return xr.Dataset(data, places)


def mom6():
    """The nominal axes claim to be degrees too."""
    nominal = {"xh": ("xh", np.arange(11.0), EAST), "yh": ("yh", np.arange(9.0), NORTH)}
    nominal["z_l"] = "z_l", LEVELS, {"cartesian_axis": "Z"} | DEPTH
    data = {"q": (("z_l", "yh", "xh"), np.zeros((5, 9, 11))), "wet": (("yh", "xh"), 1.0 * ~ISLAND)}
    return xr.Dataset(
        data | {"geolon": (("yh", "xh"), LON, EAST), "geolat": (("yh", "xh"), LAT, NORTH)}, nominal
    )


KINDS = rectilinear, curvilinear, unstructured, roms, sigma, wrf, mom6


def probes(space, count=1500, seed=0):
    low, high = space.coords.min(axis=0), space.coords.max(axis=0)
    return np.random.default_rng(seed).uniform(low, high, (count, 3))


@pytest.mark.parametrize("kind", KINDS)
def test_a_linear_field_is_read_exactly_and_its_readings_move_nothing(kind):
    space = Space.of(kind(), "q")
    at, x = probes(space), plane(space.coords)
    read = space.interpolate(x, at)
    heights = space.interpolate(space.coords[:, 2], at)
    between = np.abs(heights - at[:, 2]) < 1e-9  # and not between the surface and the first level
    assert space.metric == "sphere" and between.mean() > 0.3
    errors = np.abs(read - plane(at))[between]  # A channel that is one cell wide has no slope.
    assert np.quantile(errors, 0.99) < 1e-7 and errors.max() < 0.5
    assert_allclose(space.interpolate(x, space.coords), x, 0, 1e-7)
    members = x[:, None] + np.outer(np.cos(np.arange(space.size)), [1, -1, 0.5, -0.5])
    done = enkbf.analyse(members, enkbf.Points(np.zeros(len(at)), read, 0.1, at), space)
    assert_array_equal(done.readings["used"], np.isfinite(read))
    assert_allclose(done.ensemble.mean(axis=1), x, 0, 1e-8)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", [rectilinear, curvilinear, unstructured])
def test_no_spelling_of_a_grid_changes_what_is_read(kind, seed, tmp_path):
    rng, data = np.random.default_rng(seed), kind()
    data["q"] = data["q"] * rng.normal(size=data["q"].shape)
    space = Space.of(data, "q")
    expected = space.interpolate(space.flatten(data), at := probes(space, 300, seed))
    other = data.isel({dim: slice(None, None, rng.choice([1, -1])) for dim in data.dims})
    other = other.transpose(*rng.permutation(list(data.dims)))
    east = next(name for name in other.coords if other[name].attrs == EAST)
    turn = rng.choice([-15, 165])  # onto the prime meridian or the date line
    wrapped = (other[east].values + turn + 180 * (seed % 2)) % 360 - 180 * (seed % 2)
    other = other.assign_coords({east: (other[east].dims, wrapped, EAST)})
    other = other.rename({name: f"n{k}" for k, name in enumerate({*other.dims, *other.coords})})
    other.to_netcdf(tmp_path / "other.nc")
    again = Space.of(tmp_path / "other.nc" if seed < 2 else other, "q")
    assert_allclose(
        again.interpolate(again.flatten(other), at + np.array([turn, 0, 0])), expected, 0, 1e-8
    )


def respelt(data, rng):
    """The same ocean with other names, order, directions, longitudes, units and packing."""
    east = next(name for name in data.coords if data[name].attrs == EAST)
    north = next(name for name in data.coords if data[name].attrs == NORTH)
    turns = {dim: slice(None, None, rng.choice([1, -1])) for dim in data.dims if dim != "member"}
    other = data.isel(turns).transpose(*rng.permutation(list(data.dims)))
    west, radians, up, kelvin, packed = rng.random(5) < 0.5
    other[east] = other[east].copy(data=(other[east].values + 180 * west) % 360 - 180 * west)
    for name, kind in ((east, "longitude"), (north, "latitude")) * int(radians):
        attrs = {"units": "radians", "standard_name": kind}
        other[name] = other[name].dims, np.radians(other[name].values), attrs
    if up:
        other["k"] = "k", other.k.values / -1000, {"units": "km", "positive": "up"}
    other["q"] = (other.q + 273.15 * kelvin).assign_attrs(units="K" if kelvin else "degC")
    if packed:
        other.q.encoding = {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -32768}
        other.q.encoding["add_offset"] = 273.15 * kelvin
    names = sorted({*other.dims, *other.coords} - {"member"})
    names = dict(zip(names, (f"n{k}" for k in rng.permutation(len(names))), strict=True))

    def back(found):
        found = found.rename({new: old for old, new in names.items()}).isel(turns)
        return found.q.transpose(*data.q.dims).values - 273.15 * kelvin

    return other.rename(names), back


def tables(at, values, rng, folder):
    """The readings in any order, over two files that each have their own habits."""
    for k, rows in enumerate(np.array_split(rng.permutation(len(at)), 2)):
        (lon, lat, z), (west, kelvin) = at[rows].T, rng.random(2) < 0.5
        columns = {"time": 0 * z, "lon": (lon + 180 * west) % 360 - 180 * west, "lat": lat}
        columns |= {
            "depth (m)": z,
            f"q ({'K' if kelvin else 'degC'})": values[rows] + 273.15 * kelvin,
        }
        table = pd.DataFrame(columns)
        table[rng.permutation(table.columns)].to_csv(folder / f"{k}.csv", index=False)
    keys = {"variables": ["q"], "sd": 0.5, "coords": rng.permutation(["lon", "lat", "depth"])}
    return enkbf.read_observations(
        folder / "?.csv", form="points", **keys | {"coords": keys["coords"].tolist()}
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", [rectilinear, curvilinear, unstructured])
def test_no_spelling_of_a_grid_and_its_readings_changes_the_analysis(kind, seed, tmp_path):
    rng, data = np.random.default_rng([seed, len(kind.__name__)]), kind()
    east = next(name for name in data.coords if data[name].attrs == EAST)
    data[east] = data[east].copy(data=data[east].values + (-15, 165)[seed % 2])  # across a seam
    members = data.q.expand_dims(member=6)
    data["q"] = members * rng.integers(500, 1500, members.shape) / 100
    space = Space.of(data, "q")
    at, values = probes(space, 80, seed), rng.normal(10, 2, 80)
    taper = enkbf.FilterSettings(localization=enkbf.Localization("gaspari-cohn", 400.0))
    taper = replace(taper, analysis="flow") if seed > 1 else None
    done = enkbf.analyse(
        space.flatten(data), enkbf.Points(0 * values, values, 0.25, at), space, taper
    )
    assert done.readings["used"].sum() > 10

    other, back = respelt(data, rng)
    other.to_netcdf(path := tmp_path / "other.nc")
    again = Space.of(path if rng.random() < 0.5 else other, "q")
    prior = again.flatten(xr.load_dataset(path))
    found = enkbf.analyse(prior, tables(at, values, rng, tmp_path), again, taper)
    expected = space.unflatten(done.ensemble).q.transpose(*data.q.dims)
    assert_allclose(back(again.unflatten(found.ensemble)), expected, 0, 1e-6)


def two_fields():
    data = rectilinear()
    return Space.of(data.assign(ssh=data.q.isel(k=0, drop=True)), ["ssh", "q"])


SPACES = {kind.__name__: lambda kind=kind: Space.of(kind(), "q") for kind in KINDS} | {
    "two fields": two_fields,
    "one level": lambda: Space.of(curvilinear().isel(k=[0]), "q"),
    "column": lambda: Space.of(rectilinear().isel(a=0, b=0, drop=True), "q"),
    "rotated": lambda: Space.of(SAMPLES / "rotated_pole.nc", "air_pressure_at_sea_level"),
    "global mesh": lambda: Space.of(SAMPLES / "mesh_C4_synthetic_float.nc", "synthetic"),
    "ring": lambda: Space(np.arange(12.0), period=[12.0]),
    "scattered": lambda: Space(np.random.default_rng(0).random((60, 2))),
}


@pytest.mark.parametrize("name", SPACES)
def test_readings_of_the_priors_mean_leave_it_alone_under_any_taper(name):
    space, rng = SPACES[name](), np.random.default_rng(len(name))
    members, field = rng.normal(size=(space.size, 6)), "q" if name == "two fields" else None
    mean = members.mean(axis=1)
    at = rng.uniform(
        space.coords.min(axis=0), space.coords.max(axis=0), (40, space.coords.shape[1])
    )
    points = enkbf.Points(np.zeros(40), space.interpolate(mean, at, field), 0.1, at, field=field)
    taper = enkbf.Localization("gaspari-cohn", 2500.0 if space.metric == "sphere" else 3.0)
    for analysis in "flow", "letkf":
        settings = enkbf.FilterSettings(localization=taper, analysis=analysis)
        done = enkbf.analyse(members, points, space, settings)
        assert done.ensemble.var(axis=1).mean() < 0.999 * members.var(axis=1).mean()
        assert_allclose(done.ensemble.mean(axis=1), mean, 0, 1e-8)


def test_a_single_column_reads_depths_as_heights_if_it_has_those():
    column = xr.Dataset(
        {"q": ("z", LEVELS)}, {"z": ("z", -LEVELS, {"units": "m", "positive": "up"})}
    )
    space, table = Space.of(column, "q"), pd.DataFrame({"time": [0], "depth": [20], "value": [1]})
    points = enkbf.read_observations(table, form="points", coords=["depth"], sd=1.0)
    done = enkbf.analyse(LEVELS[:, None] + [-1, 1], points, space)
    assert_allclose(done.readings["forecast"], 20)


@pytest.mark.parametrize("kind", KINDS)
def test_states_go_back_to_a_file_that_xarray_opens(kind, tmp_path):
    space = Space.of(kind(), "q")
    x = np.column_stack([plane(space.coords)] * 2)
    space.unflatten(x).to_netcdf(tmp_path / "out.nc")
    assert_array_equal(space.flatten(xr.load_dataset(tmp_path / "out.nc")), x)
    assert_allclose(Space.of(tmp_path / "out.nc", "q").coords, space.coords)


def test_levels_that_follow_the_terrain_lie_where_their_recipes_say():
    h, s = (100 + 4.0 * I[0, :2]).mean(), -0.9
    assert_allclose(Space.of(roms(), "q").coords[0, 2], h * (5 * s - h * s**2) / (5 + h), 1e-4)
    assert_allclose(Space.of(sigma(), "q").coords[0, 2], 50 + 0.99 * 950)
    assert_allclose(Space.of(wrf(), "q").coords[:2, 2], [47.5, 52.5])
    assert [Space.of(kind(), "q").positive for kind in (roms, sigma, wrf)] == ["up", "down", "up"]


def test_nothing_is_read_across_land_or_below_the_floor_and_each_says_why():
    data = rectilinear()
    data["q"][:, :, 5] = np.nan
    data["ssh"] = data["q"].isel(k=0, drop=True)
    space = Space.of(data, ["q", "ssh"])
    basin, a, b = 1.0 * (space.coords[:, 0] > data.a.values[5]), data.a.values, data.b.values[0]
    at = [[a[4] + 0.4, b, 0], [a[6] - 0.4, b, 5], [a[5], b, 5], [a[0], b, 12], [0, b, 5]]
    assert_allclose(space.interpolate(basin, at, "q"), [0, 1, np.nan, np.nan, np.nan], 0, 1e-12)
    assert_allclose(space.interpolate(basin, np.array(at)[:2, :2], "ssh"), [0, 1], 0, 1e-12)
    model = enkbf.Model(A=0.0, R1=0.0, m0=0.0, P0=1.0, space=space)
    points = enkbf.Points(np.zeros(5), np.zeros(5), 1.0, at, field="q")
    with pytest.warns(UserWarning, match="3 of the 5.*1 on land, 1 below the floor.*1 outside"):
        enkbf.run_filter(model, points, settings=enkbf.FilterSettings("exact"))


def test_nemos_tripolar_grid_is_second_order_across_its_seams():
    path = next((SAMPLES / "NEMO").glob("*.nc"))
    data, rng = xr.load_dataset(path, decode_times=False), np.random.default_rng(0)

    def smooth(coords):
        lon, lat = np.radians(coords).T
        return np.cos(lat) * np.cos(lon - 1) + np.sin(lat) ** 2

    boxes = {
        "date line": (178, 182, -60, 50),
        "wrap": (72, 74, -55, -10),
        "fold": (68, 78, 77, 88),
        "other fold": (245, 261, 80, 88),
        "pole": (0, 360, 89, 90),
    }
    fine, coarse = (Space.of(one, "tos") for one in (path, data.isel(x=np.s_[::2], y=np.s_[1::2])))
    for name, (west, east, south, north) in boxes.items():
        at = rng.uniform([west, south], [east, north], (400, 2))
        errors = [one.interpolate(smooth(one.coords), at) - smooth(at) for one in (fine, coarse)]
        assert np.isfinite(errors[0]).mean() > 0.95, name
        assert np.nanmax(np.abs(errors[0])) < 2.5e-4, name
        assert np.nanmean(np.abs(errors[1])) > 2.8 * np.nanmean(np.abs(errors[0])), name
    land = np.isnan(data.tos[0].values)
    dry = np.column_stack([data.nav_lon.values[land], data.nav_lat.values[land]])[::7]
    assert np.isnan(
        fine.interpolate(np.ones(fine.size), np.vstack([dry, [20, 10], [0, -89]]))
    ).all()


def test_a_rotated_pole_and_a_global_mesh_of_the_samples(tmp_path):
    rotated = Space.of(SAMPLES / "rotated_pole.nc", name := "air_pressure_at_sea_level")
    assert np.isfinite(rotated.interpolate(np.ones(rotated.size), [[0.0, 51.5]])).all()
    assert np.isnan(rotated.interpolate(np.ones(rotated.size), [[0.0, 0.0]])).all()
    assert rotated.metric == "sphere"
    rotated.unflatten(np.ones(rotated.size)).to_netcdf(tmp_path / "out.nc")
    assert_allclose(Space.of(tmp_path / "out.nc", name).coords, rotated.coords)
    keys = {"form": "points", "variables": [name], "sd": 1.0, "time_unit": "days"}
    with enkbf.read_observations(SAMPLES / "rotated_pole.nc", **keys) as readings:
        assert_allclose(readings.table().coords, rotated.coords)
    mesh = Space.of(SAMPLES / "mesh_C4_synthetic_float.nc", "synthetic")
    at = np.random.default_rng(0).uniform([0, -90], [360, 90], (500, 2))
    read = mesh.interpolate(np.sin(np.radians(mesh.coords[:, 1])), at)
    assert_allclose(read, np.sin(np.radians(at[:, 1])), 0, 0.08)


def test_a_nemo_restart_takes_its_masks_from_the_grids_file():
    cells = "t", "z", "y", "x"
    restart = xr.Dataset({name: (cells, np.zeros((1, 5, 9, 11))) for name in ("tn", "un")})
    restart = restart.assign(
        nav_lon=(cells[2:], LON), nav_lat=(cells[2:], LAT), nav_lev=("z", LEVELS)
    )
    wet = np.ones((1, 5, 1, 1)) * ~ISLAND
    grid = xr.Dataset({"tmask": (cells, wet), "umask": (cells, wet * (I > 0))})
    grid = grid.assign(
        glamu=(("t", "y", "x"), LON[None] + 0.45), gphiu=(("t", "y", "x"), LAT[None])
    )
    space = Space.of(restart, ["tn", "un"], grid=grid)
    assert [np.sum(space.fields == name) for name in ("tn", "un")] == [450, 405]
    assert_allclose(space.coords[[0, 450]], [[10, 40, 2], [LON[0, 1] + 0.45, LAT[0, 1], 2]])


@pytest.mark.parametrize(
    ("change", "question", "answer"),
    [
        (lambda d: d.lon_u.attrs.update(units="meters") or d, "named like a", {"metric": "sphere"}),
        (
            lambda d: d.assign_coords(longitude=d.lon_u + 1),
            "could lie along",
            {"coords": ["lon_u", "lat_u"]},
        ),
        (lambda d: d.drop_vars("Vtransform"), "need Vtransform", {"grid": roms()}),
    ],
)
def test_it_asks_where_a_file_is_ambiguous(change, question, answer):
    with pytest.raises(InputError, match=question):
        Space.of(change(roms()), "q")
    assert_allclose(Space.of(change(roms()), "q", **answer).coords, Space.of(roms(), "q").coords)


def test_bare_coordinates_are_a_grid_only_beyond_doubt():
    i, j = np.indices((12, 12)).reshape(2, -1)
    refined = np.unique(np.vstack([4.0 * np.c_[i, j], 20 + np.c_[i, j]]), axis=0)
    columns = np.column_stack([np.tile(np.c_[LON.ravel(), LAT.ravel()], (5, 1)), LEVELS.repeat(99)])
    for coords in refined, np.c_[j + 0.5 * (i % 2), 0.866 * i], columns:
        share = np.random.default_rng(0).uniform(0.3, 0.7, (400, coords.shape[1]))
        at = coords.min(axis=0) + share * np.ptp(coords, axis=0)
        assert_allclose(Space(coords).interpolate(plane(coords), at), plane(at), 0, 1e-6)


def test_a_grid_knows_its_empty_lines_its_floor_and_its_curves(tmp_path):
    wet = np.ones((3, 2, 6), bool)
    wet[:, :, 2:4] = wet[1:, :, 5] = False
    grid = enkbf.Grid({"depth": [10, 200, 500], "y": [0, 1], "x": np.arange(6.0)}, wet)
    space = enkbf.Model(A=0.0, R1=0.0, m0=0.0, P0=1.0, grid=grid).space
    read = space.interpolate(space.coords[:, 0], [[1.4, 0, 10], [2.5, 0, 10], [5, 0, 190]])
    assert_allclose(read, [1, np.nan, np.nan])
    curved = enkbf.Grid.of(curvilinear(), "q")
    enkbf.write_model(tmp_path / "m.h5", A=0.0, R1=0.0, m0=0.0, P0=1.0, grid=curved)
    assert_array_equal(
        enkbf.read_model(tmp_path / "m.h5").state_coords, Space.of(curvilinear(), "q").coords
    )


@pytest.mark.parametrize("unit", ["hpa", "MBAR", "millibars", "Pascal", "N m-2", "atm"])
def test_an_axis_in_any_unit_of_pressure_points_down(unit):
    space = Space.of(curvilinear().assign_coords(k=("k", LEVELS, {"units": unit})), "q")
    assert space.positive == "down"
