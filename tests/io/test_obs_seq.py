"""DART's observation sequences, written here as DART lays them out."""

import struct

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hpc_enkbf import InputError, read_observations
from hpc_enkbf.core import Reckoning

GPS = "gpsroref        1\n  0.0  0.0  0.0\n  0.0  0.0 GPSREF\n"
RADAR = "platform\nloc3d\n 1.0 0.1 30.0 3\ndir3d\n 0.1 0.2 0.3\n 25.0\n 7\n"


def record(value, qc=0, kind=5, place=(30, -45, 85000, 2), second=0, extra=""):
    where = f"loc1d\n {place[0]}"
    if len(place) > 1:
        where = f"loc3d\n {np.radians(place[0])} {np.radians(place[1])} {place[2]}\n {place[3]}"
    return (
        f" 99.0\n {value}\n {qc}.000E+000\n -1 2 -1\nobdef\n{where}\nkind\n {kind}\n{extra}"
        f" {second} 153005\n 2.5D-001\n"
    )


def sequence(*records):
    head = (
        " obs_sequence\nobs_type_definitions\n 2\n 5 SONDE_T   \n 12 RADAR_WIND\n"
        f" num_copies: 2 num_qc: 1\n num_obs: {len(records)} max_num_obs: 9\n"
        f"truth   \nNCEP BUFR observation  \nDART quality control\n first: 1 last: {len(records)}\n"
    )
    return head + "".join(f" OBS {k + 1}\n{one}" for k, one in enumerate(records))


@pytest.fixture
def read(tmp_path):
    def read(text, **keys):
        (tmp_path / "any.dat").write_bytes(text.encode() if isinstance(text, str) else text)
        return read_observations(tmp_path / "any.dat", time_unit="hours", **keys)

    return read


@pytest.mark.parametrize("end", ["\n", "\r\n", "  \n\n"])
def test_readings_with_metadata(read, end):
    radar = record(8, kind=12, place=(350, 10, 500, 2), second=5400, extra=RADAR)
    data = read(sequence(record(7, extra=GPS), radar).replace("\n", end))
    values, variance, coords, _, fields = data.table()
    assert (values.tolist(), variance.tolist()) == ([7, 8], [0.25, 0.25])
    assert_allclose(coords, [[30, -45, 85000], [350, 10, 500]])
    assert fields.tolist() == ["SONDE_T", "RADAR_WIND"]
    dates = Reckoning.of(data.time_attributes).dates(data.time)
    assert_array_equal(dates, np.array(["2019-12-01T00:00", "2019-12-01T01:30"], "M8[us]"))


def test_another_copy_and_the_missing_value(read):
    text = sequence(record(-888888.0), record(8))
    assert read(text).snapshot(0).values.tolist() == [8]
    assert read(text, variables=["truth"]).snapshot(0).values.tolist() == [99, 99]


def test_quality_values_select_and_kinds_share_a_field(read):
    text = sequence(record(7, qc=6), record(8), record(9, kind=12))
    assert "DART quality control" in read(text).notes[0]
    data = read(
        text, keep={"DART quality control": [0]}, fields={"SONDE_T": "T", "RADAR_WIND": "T"}
    )
    assert (data.snapshot(0).values.tolist(), data.snapshot(0)[4].tolist()) == ([8, 9], ["T", "T"])


def test_states_on_a_line(read):
    found = read(sequence(record(7, kind=-3, place=[0.05]), record(8, kind=-9, place=[0.2])))
    assert found.snapshot(0).coords.tolist() == [[0.05], [0.2]]
    assert found.snapshot(0)[4] is None


def test_mixed_verticals_are_selected(read):
    text = sequence(record(7), record(8, kind=12, place=(1, 2, 30, -1)))
    with pytest.raises(InputError, match="1 by pressure, 1 by surface"):
        read(text)
    assert_allclose(read(text, keep={"vertical": ["surface"]}).snapshot(0).coords, [[1, 2]])
    assert read(text, keep={"kind": ["SONDE_T"]}).snapshot(0).values.tolist() == [7]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (struct.pack("<i12si", 12, b"obs_sequence", 12), "binary obs_seq"),
        (struct.pack(">i12si", 12, b"obs_sequence", 12), "binary obs_seq"),
        (sequence(record(7), record(8)).rpartition(" OBS")[0], "1 records, and num_obs is 2"),
        (sequence(record(7, extra=GPS)).removesuffix(" 2.5D-001\n"), "a time as seconds and days"),
        (sequence(record(7))[:-60], "expected obdef"),
        (sequence(record(7))[:80], "incomplete header"),
        (sequence(record("*****")), r"line 14, is '\*+'; expected a number"),
        (sequence(record(7, kind=6)), "the kind 6"),
        (sequence(record(7)).replace("loc3d", "loc3Dxyz"), "expected loc3d or loc1d"),
    ],
    ids=lambda one: one if len(one) < 30 and isinstance(one, str) else "",
)
def test_it_is_refused_for_its_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
