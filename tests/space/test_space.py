"""`Space`, alone and in a model."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import hpc_enkbf as enkbf
from hpc_enkbf import InputError, Space

FIELDS = {"A": -1.0, "R1": 1.0, "m0": 0.0, "P0": 1.0}


def ocean():
    lat, lon = np.arange(4.0), 10 + 2 * np.arange(5.0)
    temp = np.where(np.arange(20).reshape(4, 5) == 0, np.nan, lat[:, None] + 3 * lon)
    cells = ("lat", "lon")
    return xr.Dataset({"temp": (cells, temp), "salt": (cells, -temp)}, {"lat": lat, "lon": lon})


def test_a_file_and_its_dataset_give_one_space(tmp_path):
    ocean().to_netcdf(tmp_path / "ocean.nc")
    one, other = (Space.of(at, ["temp", "salt"]) for at in (ocean(), tmp_path / "ocean.nc"))
    assert (one.size, one.metric, one.coords[0].tolist()) == (38, "sphere", [12.0, 0.0])
    assert_array_equal(one.coords, other.coords)
    read = one.interpolate(
        one.flatten(ocean()), [[15.0, 2.5]] * 2 + [[50, 2]], ["temp", "salt", "salt"]
    )
    assert_allclose(read, [47.5, -47.5, np.nan])


def test_unflatten_inverts_flatten():
    space = Space.of(ocean(), ["temp", "salt"])
    members = xr.concat([ocean(), 2 * ocean(), 3 * ocean()], "member")
    x = space.flatten(members.transpose("lon", "member", "lat"))
    assert_allclose(x, np.outer(space.flatten(ocean()), [1, 2, 3]))
    xr.testing.assert_equal(space.unflatten(x), members)
    xr.testing.assert_equal(space.unflatten(x[:, 0]), ocean())


def test_a_space_and_the_older_keywords_give_one_result():
    data = enkbf.Points([0.5, 1.0], [0.3, 0.2], 0.1, [7.5, 2.2], field=["a", "b"])
    coords, names = np.tile(np.arange(8.0), 2), np.repeat(["a", "b"], 8)
    settings = enkbf.FilterSettings(localization=enkbf.Localization("gaspari-cohn", 3.0))
    one, other = (
        enkbf.run_filter(
            enkbf.Model(**FIELDS, **keys), data, first=3, particles=8, settings=settings
        )
        for keys in (
            {"space": Space(coords, 8.0, fields=names)},
            {"state_coords": coords, "period": 8.0, "state_fields": names},
        )
    )
    assert_array_equal(one.mean, other.mean)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Space([[0.0, 100.0]], metric="sphere"), "coords has longitudes.*swapped"),
        (lambda: Space([0.0, 1.0], fields=["a"]), r"shape \(1,\); expected \(2,\)"),
        (lambda: Space([0.0, 1.0]).interpolate([1.0], [0.5]), r"x has shape \(1,\)"),
        (lambda: enkbf.Model(**FIELDS, space=Space([0, 1]), period=2), "both space and period"),
        (
            lambda: enkbf.Model(**FIELDS | {"m0": [0] * 3}, space=Space([0, 1])),
            "space has 2 states",
        ),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()
