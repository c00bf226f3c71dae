"""The table of readings, as other programs open it."""

import numpy as np
import pytest
import xarray as xr

from hpc_enkbf.storage.readings_file import write_readings


@pytest.mark.parametrize(
    ("units", "calendar", "time"),
    [
        ("days since 1601-01-01", "proleptic_gregorian", 153005.5),
        ("hours since 1-1-1", "standard", 24 * 737395.5),
        ("days since 2019-11-30", "standard", 1.5),
    ],
)
def test_xarray_opens_a_row_with_no_time_whatever_the_epoch(units, calendar, time, tmp_path):
    table = {"time": np.array([time, np.nan]), "coords": np.zeros((2, 1))}
    clock = {"units": units, "calendar": calendar}
    write_readings(tmp_path / "table.nc", table, None, clock, {}, [table])
    expected = np.array(["2019-12-01T12", "NaT"] * 2, "M8[ns]")
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "table.nc").time, expected)
