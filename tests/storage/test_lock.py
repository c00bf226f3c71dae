"""One writer for each result, without the file system's locks."""

import fcntl
import json
import os
import threading

import pytest
from runs import ON_FILE, before_call, command, run_and_stop, saved_files, write_data, write_job

from hpc_enkbf import InputError
from hpc_enkbf.core.errors import StorageError
from hpc_enkbf.storage import lock
from hpc_enkbf.storage.lock import Lock

ELSEWHERE = json.dumps({"host": "another-node", "pid": 1, "born": 0})


@pytest.fixture
def work(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.02)
    (tmp_path / "result.h5.work").mkdir()
    return tmp_path / "result.h5.work"


def test_a_beating_lock_from_another_machine_is_respected(work):
    owner = Lock(work)
    (work / "lock.0").write_text(ELSEWHERE)
    with pytest.raises(InputError, match="process 1 on another-node"):
        Lock(work)
    owner.release()


@pytest.mark.parametrize("content", [ELSEWHERE, ""])
def test_a_silent_lock_is_taken_over(work, tmp_path, monkeypatch, content):
    monkeypatch.setattr(lock, "SILENCE_SECONDS", 0.1)
    (work / "lock.0").write_text(content)
    command("run", write_job(tmp_path))
    assert not list(work.glob("lock.*"))


def test_of_many_claims_one_wins(work):
    gate, winners = threading.Barrier(8), []

    def claim():
        gate.wait()
        try:
            winners.append(Lock(work))
        except InputError:
            return

    threads = [threading.Thread(target=claim) for _ in range(8)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(winners) == 1
    winners[0].release()


def test_a_lock_of_the_same_name_is_not_mistaken_for_ours(work):
    ours = Lock(work)
    (work / "lock.0").write_text(ELSEWHERE)
    with pytest.raises(StorageError, match="another run took over"):
        ours.verify()
    ours.release()
    assert (work / "lock.0").read_text() == ELSEWHERE


def test_a_run_that_was_taken_over_writes_no_more(work, tmp_path):
    job, before = write_job(tmp_path), {}

    def take_over():
        (work / "lock.1").write_text(ELSEWHERE)
        before.update(saved_files(job))

    with before_call(3, take_over):
        assert "another run took over" in command("run", job, status=1).stderr
    assert saved_files(job) == before


def test_nothing_waits_for_a_file_lock(tmp_path, monkeypatch):
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    write_data(tmp_path)
    run_and_stop(job := write_job(tmp_path, **ON_FILE))
    held = [os.open(tmp_path / name, os.O_RDWR) for name in ("result.h5", "obs.h5")]
    for descriptor in held:
        fcntl.flock(descriptor, fcntl.LOCK_EX)  # HDF5 would now fail, if it asked for a lock.
    for name in ("flock", "lockf"):
        monkeypatch.delattr(fcntl, name)
    assert "stopped" in command("show", tmp_path / "result.h5").stdout
    assert "complete" in command("run", job, "--resume").stdout
    for descriptor in held:
        os.close(descriptor)
