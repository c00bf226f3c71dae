"""Awkward tables give their right times and values, a warning, or an error that names the cause."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hpc_enkbf import InputError, Observations, read_observations
from hpc_enkbf.observations.survey import survey

DAYS, HOURS = {"time_unit": "days"}, {"time_unit": "hours"}
BUOY = "#YY MM DD hh mm WIND SEA\n#yr mo dy hr mn m/s degC\n"
PARTS = {"time": ["YY", "MM", "DD", "hh", "mm"], "variables": ["SEA"]} | HOURS
# Each holds the readings 7, 8 and 9 of one sensor: the text, the keys, and the times between them.
READ = {
    "R's row names": ('"time" "a"\n"1" 2 7\n"2" 4 8\n"3" 5 9\n', {}, [2, 1]),
    "a column named #": ("#,time,a\n1,2,7\n2,4,8\n3,5,9\n", {}, [2, 1]),
    "T is a sensor": ("Time (s),T\n0,7\n10,8\n20,9\n", {}, [10, 10]),
    "a row of units": ("time,a\ns,K\n0,7\n1,8\n2,9\n", {"variables": ["a"]}, [1, 1]),
    "a title of numbers": ("5,12.5,3\ntime,a\n0,7\n1,8\n2,9\n", {}, [1, 1]),
    "a stated header": ("0,1\n0,7\n1,8\n2,9\n", {"header": 1}, [1, 1]),
    "a curly name": ("time,Jo’s\n0,7\n1,8\n2,9\n", {"variables": ["Jo’s"]}, [1, 1]),
    "day, month, year": (
        "d,m,y,a\n1,1,2023,7\n1,2,2023,8\n1,3,2023,9\n",
        {"time": ["d", "m", "y"], "date_order": "day-first"} | DAYS,
        [31, 28],
    ),
    "spaces in dates": (
        "date,a\n01 06 2023,7\n02 06 2023,8\n04 06 2023,9\n",
        {"date_order": "day-first"} | DAYS,
        [1, 2],
    ),
    "summer time": (
        "time,a\n2023-03-26 01:00 UTC+01:00,7\n2023-03-26 03:00 UTC+02:00,8\n"
        "2023-03-26 04:00 UTC+02:00,9\n",
        HOURS,
        [1, 1],
    ),
    "mixed ISO": (
        "time,a\n2023-01-01,7\n2023-01-01 06:00,8\n2023-01-02T00:00:00,9\n",
        HOURS,
        [6, 18],
    ),
    "compact": ("time,a\n202301012330,7\n202301020000,8\n202301020100,9\n", HOURS, [0.5, 1]),
    "a stated format": (
        "date,a\n23-02-27,7\n23-02-28,8\n23-03-02,9\n",
        {"date_format": "%y-%m-%d"} | DAYS,
        [1, 2],
    ),
    "decimal hours": (
        "Day,Hour,a\n2023-01-01,23,7\n2023-01-01,23.5,8\n2023-01-02,1,9\n",
        {"time": ["Day", "Hour"]} | HOURS,
        [0.5, 1.5],
    ),
    "five columns": (
        BUOY + "2023 01 01 00 00 MM 7\n2023 01 01 00 30 2 8\n2023 01 01 02 00 2 9\n",
        PARTS,
        [0.5, 1.5],
    ),
    "calendar months": (
        "date,a\n2023-01,7\n2023-02,8\n2023-04,9\n",
        {"time_unit": "months"},
        [1, 2],
    ),
}
REFUSED = {
    "cells; expected 2": ("time,a\n1,7,5\n2,8,5\n", {}),
    "which holds the time": (",secs,a\n0,1,7\n2,3,8\n3,4,9\n", {}),
    "begin or end with its year": ("date,a\n23-02-01,7\n23-02-02,8\n", DAYS),
    "line 2: a is 'dry'": ("time,a\n0,dry\n1,8\n2,9\n", {}),
    "newest first": (BUOY + "2023 01 01 00 30 MM 8\n2023 01 01 00 00 2 7\n", PARTS),
    "observations.station": (
        "time,site,a\n0,x,1\n0,y,2\n1,x,3\n1,y,4\n",
        {"variables": ["a"]},
    ),
    "once for each time": ("time,site,a\n0,x,1\n0,x,2\n1,x,3\n", {"station": "site"}),
    "line 3: time is": ("time,a\n2023-01-01,7\nsoon,8\n2023-01-03,9\n", DAYS),
    "line 4: time is": ("time,a\n2023-01-01,7\n2023-01-02,8\n2023-02-30,9\n", DAYS),
    "all or none": ("time,a\n2023-01-01 00:00,7\n2023-01-02 00:00Z,8\n", DAYS),
    "with and without a time zone": ("time,a\n2023-01-01 00:00Z,7\n2023-01-02 00:00,8\n", DAYS),
}
WARNED = {
    "look like dates": ("time,a\n202301010000,7\n202301010030,8\n", {}),
    "look like HHMM": ("time,a\n1158,7\n1159,8\n1200,9\n1201,9\n", {}),
    "years of two digits": ("date,a\n20/07/69,7\n21/07/69,8\n", DAYS),
    "looks like a header": ("0,1,2\n0.5,7,1\n1,8,2\n", {}),
    "-7999 in b, 99 in a": ("time,a,b\n0,1.5,3\n1,99,4\n2,1.7,-7999\n", {}),
    "All readings": ("time,a\n0,NA\n1,NA\n2,NA\n", {}),
}


@pytest.fixture
def read(tmp_path):
    def read(text, form="snapshot", **keys):
        (tmp_path / "data.csv").write_text(text)
        return read_observations(tmp_path / "data.csv", form=form, **keys)

    return read


def values(data):
    return np.concatenate(list(data.tables()))


@pytest.mark.parametrize("name", READ)
def test_it_is_read_rightly(read, name):
    text, keys, steps = READ[name]
    data = read(text, **keys)
    assert_array_equal(values(data), [[7], [8], [9]])
    assert_allclose(np.diff(data.time)[-2:], steps)


@pytest.mark.parametrize("message", REFUSED)
def test_it_is_refused_for_its_cause(read, message):
    with pytest.raises(InputError, match=message):
        read(REFUSED[message][0], **REFUSED[message][1])


@pytest.mark.parametrize("message", WARNED)
def test_it_is_warned_of(read, message):
    data = read(WARNED[message][0], "rate", **WARNED[message][1])
    assert message in " ".join(survey(data, data.duration).warnings)


def test_a_reading_of_99_among_its_like_is_no_code(read):
    data = read("time,a\n0,97.5\n1,99\n2,94\n", "rate")
    assert not survey(data, data.duration).warnings


def test_a_long_table_with_text_for_a_gap(read):
    data = read("time,site,v\n1,y,4\n0,x,1\n1,x,MM\n0,y,2\n2,x,5\n", station="site", missing=["MM"])
    assert data.names == ("x", "y")
    assert_array_equal(values(data), [[1, 2], [np.nan, 4], [5, np.nan]])


def test_numbers_keep_their_last_digit(read):
    numbers = np.random.default_rng(0).normal(size=500) * 10.0 ** np.arange(-250, 250)
    data = read("".join(f"{k},{float(one)!r}\n" for k, one in enumerate(numbers)))
    assert_array_equal(values(data)[:, 0], numbers)


def test_a_list_of_masked_rows_has_gaps():
    rows = [np.ma.masked_equal([1.0, -5.0], -5), np.ma.masked_equal([3.0, 4.0], -5)]
    assert_array_equal(values(Observations([0, 1, 2], rate=rows)), [[1, np.nan], [3, 4]])


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_the_dates_of_pandas_need_a_unit(zone):
    times = pd.date_range("2023-06-01", periods=3, freq="12h", tz=zone)
    with pytest.raises(InputError, match="time_unit"):
        Observations(times, rate=[[1.0], [2.0]])
    assert_allclose(Observations(times, rate=[[1.0], [2.0]], time_unit="days").time, [0, 0.5, 1])
