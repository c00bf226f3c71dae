"""Recorded observations: their three forms, reading in pieces, and refusals."""

import os

import h5py
import numpy as np
import pytest

from hpc_enkbf import InputError, Observations, read_observations
from hpc_enkbf.observations import series

TIME = np.array([3.0, 3.5, 3.75, 5.0, 6.0])
INCREMENTS = np.arange(8.0).reshape(4, 2)
FORMS = {
    "dY": INCREMENTS,
    "Y": 7 + np.vstack([np.zeros(2), INCREMENTS.cumsum(axis=0)]),
    "rate": INCREMENTS / np.diff(TIME)[:, None],
}


def write(path, **datasets):
    with h5py.File(path, "w") as file:
        file.update(datasets)
    return path


def joined(source, t0, t1):
    return np.vstack([dY for _, dY in source.pieces(t0, t1)])


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_increments_across_pieces(form, tmp_path, monkeypatch):
    monkeypatch.setattr(series, "PIECE_BYTES", 48)
    with read_observations(write(tmp_path / "o.h5", time=TIME, **{form: FORMS[form]})) as data:
        assert (data.dim, data.start, data.duration) == (2, 3.0, 3.0)
        assert [list(edges) for edges, _ in data.pieces(0.6, 2.5)] == [[0.5, 0.75, 2], [2, 3]]
        np.testing.assert_allclose(joined(data, 0, 3), INCREMENTS)
        np.testing.assert_allclose(joined(data, 0.5, 0.75), INCREMENTS[1:2])


def test_a_missing_point_of_the_path_hides_both_its_intervals():
    path = np.ma.masked_equal([[0], [1], [-999], [3], [5]], -999)
    np.testing.assert_array_equal(
        joined(Observations(TIME, Y=path), 0, 3)[:, 0], [1, np.nan, np.nan, 2]
    )


def test_pieces_are_read_once_and_only_when_needed(monkeypatch):
    reads = []

    class Recorder:
        shape, dtype = (1000, 128), np.dtype(float)

        def __getitem__(self, rows):
            reads.append((rows.start, rows.stop))
            return np.zeros(self.shape)[rows]

    monkeypatch.setattr(series, "PIECE_BYTES", 10 * 128 * 8)
    data = Observations(np.arange(1001.0), dY=Recorder())
    for t in range(15, 25):
        joined(data, t, t + 1)
    assert reads == [(10, 20), (20, 30)]
    data.check(1000)
    joined(data, 15, 16)
    assert reads[-1] == (10, 20)


@pytest.mark.parametrize(
    ("time", "data", "message"),
    [
        (TIME, {}, "found no data"),
        (TIME, {"dY": INCREMENTS, "rate": INCREMENTS}, "found dY and rate"),
        ([0, 1, 1, 2, 3], {"dY": INCREMENTS}, r"time\[2\] is 1.0, expected more"),
        ([0, 1, 2, np.nan, 4], {"dY": INCREMENTS}, r"time\[3\] is nan"),
        (TIME[:, None], {"dY": INCREMENTS}, r"time has shape \(5, 1\)"),
        (TIME, {"dY": INCREMENTS.T}, "transposed"),
        (TIME, {"dY": FORMS["Y"]}, "path goes in Y"),
        (TIME, {"Y": INCREMENTS}, "go in dY"),
        (TIME, {"dY": np.zeros(4)}, "single sensor"),
        (TIME, {"dY": INCREMENTS + 1j}, "expected real numbers"),
        (TIME, {"dY": [[1, 2], [3]]}, "not a rectangular"),
    ],
)
def test_bad_arrays_are_refused(time, data, message):
    with pytest.raises(InputError, match=message):
        Observations(time, **data)


@pytest.mark.parametrize("start", [0.0, 1.7e9])
def test_the_horizon_may_exceed_the_data_by_rounding_only(start):
    data = Observations(start + 0.1 * np.arange(4), dY=np.zeros((3, 1)))
    data.check(0.1 + 0.2)
    with pytest.raises(InputError, match="Shorten the horizon"):
        data.check(0.3001)


def test_check_finds_an_infinity():
    path = FORMS["Y"].copy()
    path[3, 1] = np.inf
    with pytest.raises(InputError, match=r"Y\[3, 1\] is inf"):
        Observations(TIME, Y=path).check(3)


def test_bad_files_are_refused_by_name(tmp_path):
    path = tmp_path / "o.h5"
    with pytest.raises(InputError, match=r"no file .*o\.h5"):
        read_observations(path)
    path.write_text("time,a\n")
    with pytest.raises(InputError, match=r"o\.h5: cannot be read"):
        read_observations(path)
    with pytest.raises(InputError, match=r"o\.h5: found dy, time"):
        read_observations(write(path, time=TIME, dy=INCREMENTS))
    with pytest.raises(InputError, match="dY is a group"):
        read_observations(write(path, **{"time": TIME, "dY/values": INCREMENTS}))


def test_a_file_cut_short_is_noticed_while_open_and_on_opening(tmp_path):
    path = write(tmp_path / "o.h5", time=np.arange(101.0), dY=np.ones((100, 500)))
    with read_observations(path) as data:
        os.truncate(path, 100_000)
        with pytest.raises(InputError, match=r"o\.h5: cannot read rows"):
            data.check(100)
    with pytest.raises(InputError, match="truncated"):
        read_observations(path)
