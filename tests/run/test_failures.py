"""A failure ends both ranks with a clear message, or is recovered from, and loses nothing."""

import os
import shutil
import subprocess
import time

import numpy as np
import pytest
from runs import (
    MODULE,
    ON_FILE,
    assert_result,
    command,
    run_and_stop,
    saved_files,
    started,
    uninterrupted,
    wait_for,
    write_data,
    write_job,
)

from benchmarks.kills import datasets, kill_and_resume
from hpc_enkbf.storage import checkpoint

pytestmark = pytest.mark.launches

# Does something harmful on one rank, just before a function's third call, and then carries on.
SABOTAGE = """
import contextlib, os, pathlib, resource, subprocess, sys
from hpc_enkbf import cli, parallel
from hpc_enkbf.estimators.multilevel.estimator import MultilevelEstimator
from hpc_enkbf.observations import series
from hpc_enkbf.storage import checkpoint, result

target, harm, culprit, marker = (sys.argv.pop(1) for _ in range(4))
folder = pathlib.Path(sys.argv[2]).parent
result.SHORTEST_WAIT = result.WAIT_FACTOR = 0
series.PIECE_BYTES = 100  # so that the data are read as the run goes

def fill_disk():
    if not os.path.ismount(folder):
        return resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
    with contextlib.suppress(OSError), open(folder / "ballast", "wb", buffering=0) as file:
        while file.write(bytes(4096)):
            pass

def sabotaged(*arguments, calls=[]):
    calls.append(None)
    if len(calls) == 3 and parallel.detect_launch().rank == int(culprit):
        pathlib.Path(marker).touch()
        exec(harm)
    return real(*arguments)

real = eval(target)
exec(f"{target} = sabotaged")
cli.main()
"""
ADVANCE = "MultilevelEstimator.advance"


@pytest.fixture
def disk(tmp_path):
    """A folder that is a small file system of its own, where mounting is permitted."""
    folder = tmp_path / "disk"
    folder.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", folder]
    able = os.geteuid() == 0 and shutil.which("mount")
    mounted = able and not subprocess.run(mount, capture_output=True).returncode
    yield folder
    if mounted:
        subprocess.run(["umount", "--lazy", folder], check=True)


@pytest.fixture
def sabotage(tmp_path, record_property):
    """Run a job on two ranks, which have 10 s to end once harmed. Returns what they said."""

    def run(job, target, harm, culprit=0):
        marker = tmp_path / "harmed"
        with started("-c", SABOTAGE, target, harm, culprit, marker, "run", job) as process:
            wait_for(marker, process)
            message = process.communicate(timeout=10)[1]
        record_property("seconds_to_end", round(time.time() - marker.stat().st_mtime, 2))
        assert process.returncode in (1, 2), message
        return message

    return run


def assert_nothing_lost(job, expected):
    for name, values in datasets(job.with_name("result.h5")).items():
        np.testing.assert_allclose(values, expected[name][: len(values)], rtol=0, atol=1e-10)
    message = command("run", job, "--resume").stderr
    assert "Resuming at time" in message
    assert "damaged" not in message
    assert_result(job, expected, 1e-10)


@pytest.mark.parametrize(
    ("target", "culprit", "what"),
    [
        ("result.append_row", 0, "the result"),
        ("result.ResultWriter._write_draft", 0, "the result"),
        ("checkpoint.write_shard", 1, "a checkpoint"),
    ],
    ids=["journal", "publication", "checkpoint"],
)
def test_a_full_disk(disk, tmp_path, sabotage, target, culprit, what):
    changes = {"model": {"dim": 200}, "filter": {"localization": {"radius": 3}}}
    job = write_job(disk, **changes)
    message = sabotage(job, target, "fill_disk()", culprit)
    assert message.count("Error: Cannot write") == 1, message
    assert f"Cannot write {what}" in message
    assert "Traceback" not in message, message
    work = disk / "result.h5.work"
    assert checkpoint.folders(work) == checkpoint.committed(work)
    assert not (work / "draft.h5").exists()
    (disk / "ballast").unlink(missing_ok=True)
    assert_nothing_lost(job, uninterrupted(write_job(tmp_path, **changes)))


PUBLISH_WITHIN_LIMITS = """
import pathlib, resource
import numpy as np
from hpc_enkbf.core.errors import StorageError
from hpc_enkbf.storage.result import ResultWriter

writer = ResultWriter(pathlib.Path("result.h5"), {"plan": "x" * 3000})
writer.append(0.0, {"mean": np.ones(5000), "levels/3/mean": np.ones(5000)})
for limit in [*range(0, 80_000, 1000), 10**6]:
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, 10**6))
    try:
        writer.finish("complete")
        print(limit)
    except StorageError as error:
        assert "too large" in str(error)
"""


def test_room_may_run_out_anywhere_in_a_result(python, tmp_path):
    done = python("-c", PUBLISH_WITHIN_LIMITS, timeout=60)
    assert (done.returncode, done.stdout, done.stderr) == (0, "1000000\n", "")
    assert datasets(tmp_path / "result.h5")["mean"].sum() == 5000


def test_a_folder_that_becomes_unwritable(disk, python, sabotage):
    if os.path.ismount(disk):
        forbid, allow = (["mount", "-o", f"remount,{mode}", str(disk)] for mode in ("ro", "rw"))
    elif os.geteuid():
        forbid, allow = (["chmod", "-R", mode, str(disk)] for mode in ("a-w", "u+w"))
    else:
        pytest.skip("root ignores permission bits, and may not mount here")
    job = write_job(disk)
    message = sabotage(job, ADVANCE, f"subprocess.run({forbid}, check=True)")
    assert (message.count("Error: Cannot write"), "Traceback" in message) == (1, False), message
    again = python(*MODULE, "run", job, "--resume", ranks=2, timeout=60)
    assert (again.returncode, again.stderr.count("you cannot write in")) == (2, 1), again.stderr
    subprocess.run(allow, check=True)
    assert_nothing_lost(job, uninterrupted(job))


def test_an_input_that_is_cut_short(tmp_path, python, sabotage):
    job = write_job(tmp_path, **ON_FILE)
    write_data(tmp_path)
    message = sabotage(job, ADVANCE, "os.truncate(folder / 'obs.h5', 1000)")
    assert ("obs.h5: cannot read rows" in message, "Traceback" in message) == (True, False), message
    before = saved_files(job)
    again = python(*MODULE, "run", job, "--resume", ranks=2, timeout=60)
    assert (again.returncode, again.stderr.count("obs.h5: cannot be read")) == (2, 1), again.stderr
    assert saved_files(job) == before
    write_data(tmp_path)
    assert_nothing_lost(job, uninterrupted(job))


@pytest.mark.parametrize(("target", "culprit"), [(ADVANCE, 0), ("checkpoint.write_shard", 1)])
def test_an_exception_on_one_rank(tmp_path, sabotage, target, culprit):
    job = write_job(tmp_path)
    message = sabotage(job, target, "raise KeyError('planted')", culprit)
    assert f"Rank {culprit} of 2 failed" in message
    assert "KeyError: 'planted'" in message
    assert_nothing_lost(job, uninterrupted(job))


def flip(path, at):
    data = bytearray(path.read_bytes())
    data[at] ^= 2
    path.write_bytes(data)


DAMAGE = {
    "short shard": ("shard-0.bin", lambda path: os.truncate(path, 500)),
    "flipped shard": ("shard-0.bin", lambda path: flip(path, 777)),
    "missing shard": ("shard-0.bin", os.remove),
    "short manifest": ("manifest.json", lambda path: os.truncate(path, 500)),
    "flipped tick": ("manifest.json", lambda p: flip(p, p.read_text().index('"tick": ') + 8)),
    "flipped version": ("manifest.json", lambda path: flip(path, len('{"format_version": '))),
}


@pytest.mark.parametrize("case", DAMAGE)
def test_a_damaged_checkpoint_gives_way_to_the_previous_one(tmp_path, case):
    job, (name, harm) = write_job(tmp_path), DAMAGE[case]
    run_and_stop(job)
    newest, previous = checkpoint.committed(tmp_path / "result.h5.work")
    harm(newest / name)
    message = command("run", job, "--resume").stderr
    assert f"{newest} is damaged ({name}" in message
    assert f"from {previous}" in message
    assert_result(job, uninterrupted(job))


def test_two_ranks_agree_on_damage_that_one_finds(tmp_path, python):
    job = write_job(tmp_path, time={"horizon": 1.0})
    assert python(*MODULE, "run", job, ranks=2).returncode == 0
    newest, previous = checkpoint.committed(tmp_path / "result.h5.work")
    os.truncate(newest / "shard-1.bin", 8)
    done = python(*MODULE, "run", write_job(tmp_path), "--resume", ranks=2, timeout=60)
    assert (done.returncode, done.stderr.count("shard-1.bin has 8 bytes")) == (0, 1), done.stderr
    assert f"from {previous}" in done.stderr
    assert_result(job, uninterrupted(job), 1e-10)


def test_with_both_checkpoints_damaged_the_run_starts_again(tmp_path):
    job = write_job(tmp_path)
    run_and_stop(job)
    for folder in checkpoint.committed(tmp_path / "result.h5.work"):
        flip(folder / "shard-0.bin", 0)
    assert "no usable checkpoint" in command("run", job, "--resume").stderr
    assert_result(job, uninterrupted(job))


@pytest.mark.slow
def test_kills_in_mid_write(tmp_path):
    with started("-c", "") as process:  # Skips if there is no launcher.
        process.communicate(timeout=60)
    tally = kill_and_resume(tmp_path, kills=3)
    assert tally["kills"] == 3
    assert tally["during a checkpoint write"] >= 1
    assert tally["during a result write"] >= 1
