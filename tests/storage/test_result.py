"""The journal, and the result that is published from it."""

import h5py
import numpy as np
import pytest

from hpc_enkbf.core.errors import StorageError
from hpc_enkbf.storage import durable, result
from hpc_enkbf.storage.journal import append_row, read_rows
from hpc_enkbf.storage.result import ResultWriter, work_folder


def fields(index):
    return {"mean": np.arange(3.0) + index, "levels/4/score": np.array(-index / 2)}


def stored(path):
    with h5py.File(path) as file:
        return file.attrs["status"], file["time"][:].tolist()


def test_a_damaged_journal_yields_only_its_intact_rows(tmp_path):
    path = tmp_path / "journal"
    append_row(path, 0, fields(0))
    first = path.stat().st_size
    append_row(path, 1, fields(1))
    whole = path.read_bytes()
    assert [row["levels/4/score"] for _, row in read_rows(path)] == [0, -0.5]
    for place in range(first, len(whole)):
        flipped = whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]
        for damaged in (whole[:place], flipped, whole[:first] + bytes(place)):
            path.write_bytes(damaged)
            assert [index for index, _ in read_rows(path)] == [0]


def test_rows_survive_repeated_publication(tmp_path, monkeypatch):
    for name, value in [("SHORTEST_WAIT", 0), ("WAIT_FACTOR", 0), ("COPY_BYTES", 50)]:
        monkeypatch.setattr(result, name, value)
    path = tmp_path / "result.h5"
    writer = ResultWriter(path, {"ranks": 3})
    for index in range(8):
        writer.append(index, fields(index))
        if index % 3 == 0:
            writer.publish_if_due()
            assert stored(path) == ("running", list(range(index + 1)))
    writer.finish("complete")
    with h5py.File(path) as file:
        assert (file.attrs["status"], file.attrs["ranks"]) == ("complete", 3)
        for name in fields(0):
            np.testing.assert_array_equal(file[name], [fields(i)[name] for i in range(8)])
    assert list(tmp_path.iterdir()) == [path]


@pytest.fixture
def writer(tmp_path, monkeypatch):
    """One row published, and a second in the journal."""
    monkeypatch.setattr(result, "SHORTEST_WAIT", 1000)
    writer = ResultWriter(tmp_path / "result.h5", {})
    for index in range(2):
        writer.append(index, fields(index))
        writer.publish_if_due()
    return writer


def test_a_failed_publication_loses_nothing(writer, monkeypatch):
    def full_disk(path):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(StorageError, match="No space left"):
        patch.setattr(durable, "sync", full_disk)
        writer.finish("complete")
    assert stored(writer.path) == ("running", [0])
    writer.finish("failed")
    assert stored(writer.path) == ("failed", [0, 1])


def test_a_lost_row_is_never_published_as_zeros(writer):
    (work_folder(writer.path) / "journal").write_bytes(b"")
    with pytest.raises(StorageError, match="output 1 is missing"):
        writer.finish("complete")
    assert stored(writer.path) == ("running", [0])


def test_a_reader_keeps_its_version(writer):
    with h5py.File(writer.path, locking=False) as reader:
        writer.finish("complete")
        assert reader["time"][:].tolist() == [0]
    assert stored(writer.path) == ("complete", [0, 1])


def test_a_run_without_outputs_leaves_the_old_file(tmp_path):
    path = tmp_path / "result.h5"
    path.write_text("old")
    ResultWriter(path, {}).finish("failed")
    assert path.read_text() == "old"
