"""Points and snapshots, as people and spreadsheets save them."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hpc_enkbf import InputError, read_observations
from hpc_enkbf.core import Reckoning

HEAD = "time,lon,lat,value,variance"
# Each holds 7.125 at 28 W 36 N, and a day later 8 at 29 W 37 N.
POINTS = {
    "a title and capitals": "Cruise 5\n\nTIME;Lon;LAT;Value;Variance\n13.01.2024;-28;36;7,125;0,5\n"
    ";;;;\n14.01.2024;-29;37;8;0,5\n",
    "a number among remarks": f'Notes,{HEAD}\n"3,5",2024-01-13,-28,36,7.125,1\n'
    "ok,2024-01-14,-29,37,8,1",
    "semicolons in remarks": f"{HEAD},who\n2024-01-13,-28,36,7.125,1,a; b\n"
    "2024-01-14,-29,37,8,1,c; d",
    "remarks left out": f'{HEAD},Remarks\n2024-01-13,-28,36,7.125,1\n2024-01-14,-29,37,8,1,"a\nb"',
    "degrees west": "time,lon (°W),lat [°N],value,variance\n2024-01-13,28,36,7.125,1\n"
    "2024-01-14,29,37,8,1",
    "a code fence": f"```csv\n{HEAD}\n2024-01-13,－２８,36,7.125,1\n2024-01-14,-29,37,8,1\n```\n",
    "serial dates": "time (days since 1899-12-30),lon,lat,value,variance\n45304,-28,36,7.125,1\n"
    "45305,-29,37,8,1",
    "a row of units": f"{HEAD}\nh,degrees_west,degrees_north,K,K2\n0,28,36,7.125,1\n24,29,37,8,1",
}


@pytest.fixture
def read(tmp_path):
    def read(text, form="snapshot", **keys):
        (tmp_path / "data.csv").write_text(text, "utf-8")
        return read_observations(tmp_path / "data.csv", form=form, **keys)

    return read


def values(data):
    return np.concatenate(list(data.tables()))


@pytest.mark.parametrize("name", POINTS)
def test_points(read, name):
    data = read(POINTS[name], "points", time_unit="days")
    assert_array_equal(data.table().values, [7.125, 8])
    assert_array_equal(data.table().coords, [[-28, 36], [-29, 37]])
    assert_allclose(np.diff(data.time), [1])


def test_a_gap_code_leaves_a_position(read):
    found = read(f"{HEAD}\n1,-99,30,5,1\n1,-98,30,-99,1\n", "points", missing=[-99]).snapshot(0)
    assert found.coords.tolist() == [[-99, 30]]


def test_a_field_may_have_the_name_of_the_values(read):
    text = "time,x,temp (K),variance\n1,0,280.5,1\n"
    found = read(text, "points", variables=["temp"], field="temp").snapshot(0)
    assert (found.values.tolist(), found[4].tolist()) == ([280.5], ["temp"])


def test_ditto_marks_do_not_swallow_rows(read):
    text = f'{HEAD},note\n1,0,0,5,1,calm\n2,0,0,6,1,"\n3,0,0,7,1,"\n4,0,0,8,1,\n'
    with pytest.raises(InputError, match="line 4, is inside a quote"):
        read(text, "points")


def test_lines_are_counted_past_a_remark_of_two_lines(read):
    with pytest.raises(InputError, match="line 4: a is 'x'"):
        read('time,a,note\n1,5,"one\ntwo"\n2,x,ok\n')


@pytest.mark.parametrize("remark", ["", "checked"])
def test_remarks_and_variances_are_no_sensors(read, remark):
    data = read(f"Time,a,VARIANCE,Comments\n0,7,1,{remark}\n1,8,1,\n")
    assert_array_equal(values(data), [[7], [8]])


@pytest.mark.parametrize(
    ("times", "keys"),
    [
        (("0", "", "2"), {}),
        (("2024-01-01", "", "2024-01-03"), {"time_unit": "days"}),
        (("13/01/2024", "NA", "15/01/2024"), {"time_unit": "days"}),
    ],
)
def test_a_snapshot_without_a_time_is_skipped(read, times, keys):
    data = read("time,a\n{},7\n{},8\n{},9\n".format(*times), **keys)
    assert_array_equal(values(data), [[7], [9]])
    assert np.diff(data.time).tolist() == [2]
    assert "1 of 3 rows for lack of a time (line 3)" in data.notes[0]


def test_a_station_has_one_spelling(read):
    text = "time,site,v\n0,Pe\u00f1a,1\n1,{},2\n"
    assert read(text.format("Pen\u0303a"), station="site").names == ("Pe\u00f1a",)
    with pytest.raises(InputError, match=r"line 2: site is 'Pe.a'; expected 'PE.A'"):
        read(text.format("PE\u00d1A"), station="site")


def test_a_name_that_looks_like_a_comment_is_warned_of(read):
    data = read("site,time,v\nx,0,1\n#2,0,2\nx,1,3\n", station="site")
    assert "line 3" in data.notes[0]


def test_a_field_named_t_is_no_header(read):
    found = read(f"{HEAD},field\n1,0,0,5,1,T\n1,0,0,6,1,S\n", "points").snapshot(0)
    assert (found.values.tolist(), found[4].tolist()) == ([5, 6], ["T", "S"])


@pytest.mark.parametrize(
    ("names", "cells"),
    [
        ("Date,Hour", "2024-01-13,10"),
        ("year,month", "2024,3"),
        ("id,n", "1,2"),
        ("n,obs_time", "1,2"),
    ],
)
def test_a_doubtful_column_is_not_taken_for_the_time(read, names, cells):
    with pytest.raises(InputError, match="which holds the time"):
        read(f"{names},x,value,variance\n{cells},0,5,1\n", "points")


def test_a_hemisphere_in_its_own_column_is_not_lost(read):
    with pytest.raises(InputError, match="Make those with W negative"):
        read("time,lon,EW,lat,NS,value,variance\n1,28,W,36,N,5,1\n", "points")


@pytest.mark.parametrize(
    "dates",
    [
        ("31-Jan-24 13:00", "1-Feb-24 13:00"),
        ("31-JAN-2024 13:00", "01-feb-2024 13:00"),
        ("1/31/2024 1:00pm", "2/1/2024 1:00 PM"),
    ],
)
def test_the_dates_of_spreadsheets(read, dates):
    data = read("time,a\n{},7\n{},8\n".format(*dates), time_unit="hours")
    found = Reckoning.of(data.time_attributes).dates(data.time)
    assert_array_equal(found, np.array(["2024-01-31T13:00", "2024-02-01T13:00"], "M8[us]"))


@pytest.mark.parametrize("name", ["PRES (dbar)", "depth_m", "Sample depth", "elev", "CTDPRS", "p"])
def test_a_vertical_is_not_dropped_unasked(read, name):
    text = f"{HEAD},{name}\n1,10,0,25,1,5\n1,10,0,4,1,900\n"
    with pytest.raises(InputError, match=r"observations\.coords"):
        read(text, "points")
    assert read(text, "points", coords=["lon", "lat", name]).table().coords[1, 2] == 900


def test_units_are_passed_on(read):
    text = "time,Lon (WGS84),Lat (°S),Depth [km],temp (K),variance\n1,28,36,2,280,1\n"
    data = read(text, "points", variables=["temp"], coords=["lon", "lat", "depth"])
    assert (data.units, data.axis_units) == ({None: "K"}, ("degrees_east", "degrees_north", "km"))
    assert data.table().coords.tolist() == [[28, -36, 2]]


def test_points_without_a_time_or_place_are_counted_by_line(read):
    text = f"Leg 1\n{HEAD}\n,1,2,5,1\n\n13.01.2024,,2,6,1\n14.01.2024,1,2,7,1\n"
    data = read(text, "points", time_unit="days")
    assert (data.skipped, data.snapshot(0).values.tolist()) == (2, [7])
    assert re.findall(r"line (\d)", data.notes[0]) == ["3", "5"]


def test_flags_blank_snapshots(read):
    wide = read("time,a,A_QC,b\n0,1,4,2\n1,3,1,4\n", keep={"A_QC": [1]})
    long = "time,site,v,Flag\n0,a,1,bad\n0,b,2,ok\n1,a,3,ok\n1,b,4,ok\n"
    for data in wide, read(long, station="site", keep={"Flag": ["ok"]}):
        assert_array_equal(values(data), [[np.nan, 2], [3, 4]])
        assert not data.notes
    assert "flag, which are ignored" in read(long, station="site", variables=["v"]).notes[0]
