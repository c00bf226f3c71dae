"""netCDF-4 and foreign HDF5 layouts give the clean file's numbers."""

import h5py
import netCDF4
import numpy as np
import pytest
from records import assert_same

from hpc_enkbf import InputError, Observations, read_observations

RATE = np.array([[1.25, -3, 4, 0], [np.nan, 2.5, 1, 1], [15.5, 0.25, np.nan, 2]])
CLEAN = Observations([0, 0.5, 1, 2], rate=RATE)
MASKED = np.ma.array(np.nan_to_num(RATE), mask=np.isnan(RATE))


def write(path, variables, times=(0.5, 1, 2), **clock):
    """`variables` maps a name to its dimensions, values, stored type and attributes."""
    with netCDF4.Dataset(path, "w") as file:
        everything = {
            clock.pop("name", "time"): (("time",), np.array(times), "f8", clock)
        } | variables
        for name, (dimensions, values, kind, attributes) in everything.items():
            for dimension, size in zip(dimensions, values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, size)
            variable = file.createVariable(name, kind, dimensions, fill_value=-999)
            variable.setncatts(attributes)
            variable[:] = values
    return path


PLAIN = {"sst": (("time", "site"), MASKED, "f4", {})}
BOUNDS = {"bnds": (("time", "two"), np.array([[0, 0.5], [0.5, 1], [1, 2]]), "f8", {})}
CASES = {
    "fill value": (PLAIN, {}, {}),
    "scale factor": (
        {"sst": (("time", "site"), MASKED, "i2", {"scale_factor": 0.25, "add_offset": 10.0})},
        {},
        {},
    ),
    "time last": ({"sst": (("site", "time"), MASKED.T, "f8", {})}, {}, {}),
    "grid": ({"sst": (("time", "y", "x"), MASKED.reshape(3, 2, 2), "f8", {})}, {}, {}),
    "named variables": (
        {
            "b": (("time", "site"), MASKED[:, 1:], "f8", {}),
            "a": (("time",), MASKED[:, 0], "f8", {}),
        },
        {"name": "when"},
        {"variables": ["a", "b"], "time": "when"},
    ),
    "unmarked fill value": (
        {"sst": (("time", "site"), MASKED.filled(-9.9), "f4", {})},
        {},
        {"missing": [-9.9]},
    ),
    "dates": (
        PLAIN,
        {"times": (12, 24, 48), "units": "hours since 2024-01-01"},
        {"time_unit": "days"},
    ),
    "bounds": (PLAIN | BOUNDS, {"times": (0.25, 0.75, 1.5), "bounds": "bnds"}, {}),
    "edges": (
        {"rate": (("interval", "site"), MASKED, "f8", {})},
        {"times": (0, 0.5, 1, 2)},
        {"form": None},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_each_form_gives_the_clean_numbers(tmp_path, name):
    variables, clock, keys = CASES[name]
    with read_observations(
        write(tmp_path / "a.nc", variables, **clock), **{"form": "rate"} | keys
    ) as found:
        assert_same(found, CLEAN)
        assert found.time_attributes == (
            {"units": "days since 2024-01-01"} if name == "dates" else {}
        )


@pytest.mark.parametrize(
    ("variables", "clock", "keys", "cause"),
    [
        (PLAIN, {}, {"form": None}, "observations.form"),
        (PLAIN, {"units": "days since 2000-01-01"}, {}, "observations.time_unit"),
        (PLAIN, {"units": "moons since 2000-01-01"}, {"time_unit": "days"}, "cannot be converted"),
        (PLAIN | BOUNDS, {}, {}, "sst, bnds along time.*observations.variables"),
        (PLAIN, {}, {"variables": ["SST"]}, "no variable SST; found time, sst"),
    ],
)
def test_a_refusal_names_its_cause(tmp_path, variables, clock, keys, cause):
    with pytest.raises(InputError, match=cause):
        read_observations(write(tmp_path / "a.nc", variables, **clock), **{"form": "rate"} | keys)


def test_a_truncated_file_is_refused(tmp_path):
    path = write(tmp_path / "a.nc", PLAIN)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="cannot be read"):
        read_observations(path, form="rate")


def test_a_transposed_hdf5_array_takes_its_key(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(time=CLEAN.time, rate=RATE.T)
    with pytest.raises(InputError, match=r"observations\.transposed"):
        read_observations(tmp_path / "a.h5")
    with read_observations(tmp_path / "a.h5", transposed=True) as found:
        assert_same(found, CLEAN)


def test_a_file_that_the_user_holds_open_can_be_read(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(time=CLEAN.time, rate=RATE)
    with h5py.File(tmp_path / "a.h5"), read_observations(tmp_path / "a.h5") as found:
        assert_same(found, CLEAN)
