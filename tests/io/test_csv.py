"""CSV files as people have them give the clean file's numbers, or a message that says why not."""

import os
from datetime import datetime, timedelta

import numpy as np
import pytest
from checks import SEEDED
from hypothesis import given
from hypothesis import strategies as st
from records import assert_same, contents

from hpc_enkbf import InputError, Observations, read_observations
from hpc_enkbf.io.text.table import LARGEST_CSV

CLEAN = "time,north,south\n0.5,1.25,-3\n1,,2.5\n2,1500.5,0.125\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(text, **keys):
        (tmp_path / "data.csv").write_bytes(text.encode() if isinstance(text, str) else text)
        return read_observations(tmp_path / "data.csv", **{"form": "rate"} | keys)

    return read


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "legacy code page": CLEAN.replace("north", "°C Süd").encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "semicolons and decimal commas": EUROPEAN,
    "thousands": EUROPEAN.replace("1500,5", "1.500,5"),
    "quoted thousands": CLEAN.replace("1500.5", '"1,500.5"'),
    "stated separator": "sep=;\n" + EUROPEAN,
    "title": "Buoys, week 12\nExported 2024-03-01\n\n" + CLEAN,
    "padded title": "Buoys;;\n;;\n" + EUROPEAN,
    "units row": CLEAN.replace("south\n", "south\ndays,K,K\n"),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "comments": "# made by hand\n" + CLEAN.replace("\n2,", "\n# repaired\n2,"),
    "no header": CLEAN.partition("\n")[2],
    "numbers as names": CLEAN.replace("north,south", "101,102"),
    "spaces": CLEAN.replace(",", " , "),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "savetxt": "# " + CLEAN.replace(",,", ",nan,").replace(",", " "),
    "NA": CLEAN.replace(",,", ",NA,"),
    "#N/A": CLEAN.replace(",,", ",#N/A,"),
    "typographic minus": CLEAN.replace("-3", "−3"),
    "row numbers": ",time,north,south\n0,0.5,1.25,-3\n1,1,,2.5\n2,2,1500.5,0.125\n",
    "time last": "north,south,Time\n1.25,-3,0.5\n,2.5,1\n1500.5,0.125,2\n",
    "time last, first cell empty": "north,south,Time\n,,0\n1.25,-3,0.5\n,2.5,1\n1500.5,0.125,2\n",
    "opening edge": CLEAN.replace("south\n", "south\n0,,\n"),
}
WITH_KEYS = {
    "fill value": (CLEAN.replace(",,", ",-999,"), {"missing": [-999]}),
    "transposed": ("time,0.5,1,2\nnorth,1.25,,1500.5\nsouth,-3,2.5,0.125\n", {"transposed": True}),
    "named columns": (
        "site,b,day,a\nx,-3,0.5,1.25\nx,2.5,1,\nx,0.125,2,1500.5\n",
        {"time": "day", "variables": ["a", "b"]},
    ),
    "stamped at the start": (
        "t,a,b\n0,1.25,-3\n0.5,,2.5\n1,1500.5,0.125\n2,,\n",
        {"stamp": "start"},
    ),
    "name with a unit": (
        CLEAN.replace("north", "Süd [°C]").encode("cp1252"),
        {"variables": ["Süd", "south"]},
    ),
    "day and hour apart": (
        "Tag;Zeit;a;b\n30.01.2024;12:00;1,25;-3\n31.01.2024;00:00;;2,5\n01.02.2024;00:00;1500,5;0,125\n",
        {"time": ["Tag", "Zeit"], "time_unit": "days"},
    ),
    "increments": ("t,a,b\n0.5,0.625,-1.5\n1,,1.25\n2,1500.5,0.125\n", {"form": "dY"}),
}


@pytest.mark.parametrize("name", [*FORMS, *WITH_KEYS])
def test_each_form_gives_the_clean_numbers(read, name):
    text, keys = WITH_KEYS.get(name) or (FORMS[name], {})
    assert_same(read(text, **keys))


def test_a_path_has_a_row_for_each_edge(read):
    found = read("t,a\n1,5\n2,7\n4,8\n", form="Y")
    assert_same(found, Observations([1, 2, 4], dY=[[2.0], [1.0]]))


@pytest.mark.parametrize(
    ("stamp", "edges", "rate"),
    [
        ("end", [0, 1, 2, 7.5, 9, 10], [1, 2, np.nan, 3, 4]),
        ("start", [1, 2, 3.5, 9, 10, 11], [1, 2, np.nan, 3, 4]),
    ],
)
def test_rows_that_were_left_out_become_a_gap(read, stamp, edges, rate):
    found = read("t,a\n1,1\n2,2\n9,3\n10,4\n", max_interval=1.5, stamp=stamp)
    assert_same(found, Observations(edges, rate=np.array(rate)[:, None]))


def dated(layout, day=12):
    start = datetime(2024, 1, day)
    stamps = [(start + timedelta(days)).strftime(layout) for days in (0.5, 1, 2)]
    return "Date;a;b\n{};1.25;-3\n{};;2.5\n{};1500.5;0.125\n".format(*stamps)


@pytest.mark.parametrize(
    "layout",
    [
        "%Y-%m-%d %H:%M",
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y/%m/%d %H:%M",
        "%d.%m.%Y %H:%M",
        "%m/%d/%y %I:%M %p",
        "%d %b %Y %H:%M",
    ],
)
def test_dates(read, layout):
    found = read(dated(layout), time_unit="days")
    assert_same(found)
    assert found.time_attributes["units"].startswith("days since 2024-01-12 00:00:00")


def test_a_stated_order_settles_ambiguous_dates(read):
    text = dated("%d/%m/%Y %H:%M", day=3)
    assert_same(read(text, time_unit="days", date_order="day-first"))
    assert read(text, time_unit="days", date_order="month-first").duration > 60


REFUSALS = {
    "form": (CLEAN, {"form": None}, "observations.form"),
    "day or month": (
        dated("%d/%m/%Y %H:%M", day=3),
        {"time_unit": "days"},
        "observations.date_order",
    ),
    "wrong order": (
        dated("%d/%m/%Y %H:%M"),
        {"time_unit": "days", "date_order": "month-first"},
        "line 3",
    ),
    "unit": (dated("%Y-%m-%d %H:%M"), {}, "observations.time_unit"),
    "time of day": ("t,a\n10:00,1\n11:00,2\n", {"time_unit": "hours"}, "line 2: t is '10:00'"),
    "thousands or decimals": ("t;a\n1;1,250\n2;3,500\n", {}, "observations.decimal"),
    "two marks": ("t;a\n1;1,5\n2;3.5\n", {}, "line 3: a is '3.5'"),
    "typing error in the first row": (CLEAN.replace("1.25", "1.2S"), {}, "line 2: north is '1.2S'"),
    "typing error in the first time": (
        CLEAN.replace("0.5,", "O.5,", 1),
        {},
        "line 2: time is 'O.5'",
    ),
    "first time empty": (CLEAN.replace("0.5,", ",", 1), {}, "line 2: the time is ''"),
    "spreadsheet error": (CLEAN.replace("\n1,", "\n#REF!,"), {}, "line 3: time is '#REF!'"),
    "one sensor, bad first time": ("time,a\nx,1\n2,3\n4,5\n", {}, "line 2: time is 'x'"),
    "row numbers or times": (",Tag,a\n0,5,1\n1,6,2\n", {}, "row numbers.*observations.time"),
    "cut short": (CLEAN[:-7], {}, "line 4, has 2 cells"),
    "commas twice": (CLEAN.replace("1.25", "1,25"), {}, "line 2, has 4 cells"),
    "backwards": (CLEAN.replace("\n2,", "\n1,"), {}, "line 4.*increasing"),
    "no such column": (CLEAN, {"variables": ["east"]}, "columns are time, north, south"),
    "date and time apart": ("date,time,a\n2024-01-01,10:00,1\n", {}, "observations.time"),
    "empty": ("", {}, "no row of data"),
    "workbook": (b"PK\x03\x04", {}, "Save the table as CSV"),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_a_refusal_names_its_cause(read, name):
    text, keys, cause = REFUSALS[name]
    with pytest.raises(InputError, match=cause):
        read(text, **keys)


def test_an_oversized_file_is_refused_unread(tmp_path):
    (tmp_path / "big.csv").write_text(CLEAN)
    os.truncate(tmp_path / "big.csv", LARGEST_CSV + 1)
    with pytest.raises(InputError, match="limit for CSV"):
        read_observations(tmp_path / "big.csv", form="rate")


VALUES = st.one_of(st.none(), st.floats(-1e9, 1e9))


@SEEDED
@given(
    table=st.integers(1, 4).flatmap(
        lambda n: st.lists(st.lists(VALUES, min_size=n, max_size=n), min_size=2, max_size=6)
    ),
    dialect=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "Messwerte für 2024\n", "# a; b, c\n\n"]),
    blank=st.sampled_from(["", "NA", "NaN", " "]),
)
def test_any_dialect_reads_back_exactly(read, table, dialect, encoding, newline, title, blank):
    (delimiter, decimal), times = dialect, [0.5 + k for k in range(len(table))]
    rows = [["time", *(f"s{k}" for k in range(len(table[0])))]] + [
        [blank if value is None else repr(value).replace(".", decimal) for value in (time, *row)]
        for time, row in zip(times, table, strict=True)
    ]
    text = (title + "".join(delimiter.join(row) + "\n" for row in rows)).replace("\n", newline)
    assert_same(
        read(text.encode(encoding), form="Y"), Observations(times, Y=np.array(table, float))
    )


@SEEDED
@given(
    st.integers(0, len(CLEAN)),
    st.integers(0, 6),
    st.text('019,;.\t"#\n e-/:T', max_size=6) | st.text(max_size=3),
)
def test_damage_is_read_or_refused_but_never_crashes(read, at, cut, junk):
    try:
        times, dY = contents(read(CLEAN[:at] + junk + CLEAN[at + cut :]))
    except InputError as error:
        assert "data.csv" in str(error)
    else:
        assert (np.diff(times) > 0).all() and len(dY) == len(times) - 1 and not np.isinf(dY).any()
