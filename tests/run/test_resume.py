"""Stopping on a signal, and `--resume`."""

import json
import shutil
import signal

import h5py
import numpy as np
import pytest
from runs import (
    MODULE,
    ON_FILE,
    assert_result,
    attribute,
    before_call,
    command,
    request_stop,
    run_and_stop,
    saved_files,
    started,
    uninterrupted,
    wait_for,
    write_data,
    write_job,
)

from benchmarks.kills import datasets, ranks_of
from hpc_enkbf.run import driver
from hpc_enkbf.run.measurements import Measurements
from hpc_enkbf.storage import checkpoint

TOLERANCE = {"levels": {"first": None, "particles": None, "tolerance": 0.05}}
STUDY = {"repeats": 2, "tolerances": [0.2, 0.1], "variants": ["vanilla"], "exact_level": 8}
FILTERS = {
    "dense": {"filter": {"gain": "dense", "variant": "vanilla"}},
    "ensemble": {"filter": {"gain": "ensemble", "inflation": 0.1}},
    "tapered": {"filter": {"localization": {"radius": 3}}, **ON_FILE},
    "blocks": {"filter": {"localization": {"taper": "blocks", "radius": 4}}},
    "replicas": {"levels": {"replicas": [3, 2, 2]}, **ON_FILE},
    "paper": {"filter": {"scheme": "euler"}, "levels": {"first": 5, "coupling": "plain"}},
}


def saved_tick(folder):
    newest = checkpoint.committed(folder / "result.h5.work")[0]
    return json.loads((newest / "manifest.json").read_text())["body"]["tick"]


@pytest.mark.parametrize("case", FILTERS)
def test_stops_between_coarsest_steps_change_no_bit(tmp_path, monkeypatch, case):
    job = write_job(tmp_path, **FILTERS[case], output={"checkpoint_every": 600})
    write_data(tmp_path)
    expected = uninterrupted(job)
    monkeypatch.setattr(driver, "slice_length", lambda *_: 1)
    for slices, tick in [(1, 1), (10, 11), (3, 14), (2, 16)]:
        assert "--resume" in run_and_stop(job, slices, "--resume").stderr
        assert (saved_tick(tmp_path), attribute(job, "status")) == (tick, "stopped")
    monkeypatch.undo()
    command("run", job, "--resume")
    assert_result(job, expected)


STOP_AT_TICK_13 = """
import signal
from hpc_enkbf import cli
from hpc_enkbf.estimators.multilevel.estimator import MultilevelEstimator
from hpc_enkbf.run import driver
driver.slice_length = lambda *_: 13
advance = MultilevelEstimator.advance
def advance_and_stop(self, tick):
    advance(self, tick)
    if tick == 13:
        signal.raise_signal(signal.SIGUSR1)
MultilevelEstimator.advance = advance_and_stop
cli.main()
"""


@pytest.mark.parametrize(
    ("case", "first", "second"), [("ensemble", 2, 2), ("replicas", 3, None), ("tapered", None, 2)]
)
def test_any_number_of_ranks_continues(tmp_path, python, case, first, second):
    job = write_job(tmp_path, **FILTERS[case])
    write_data(tmp_path)
    if first:
        stopped = python("-c", STOP_AT_TICK_13, "run", job, ranks=first)
        assert stopped.returncode == 75, stopped.stderr
    else:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(driver, "slice_length", lambda *_: 13)
            run_and_stop(job, 2)
    assert saved_tick(tmp_path) == 13
    if second:
        done = python(*MODULE, "run", job, "--resume", ranks=second)
        assert done.returncode == 0, done.stderr
    else:
        done = command("run", job, "--resume")
    assert done.stderr.count("Resuming at") == 1, done.stderr
    assert_result(job, uninterrupted(job), 1e-10)


NEAR = {"localization": {"radius": 3}}
IN_PIECES = {
    "twin": {"filter": NEAR | {"variant": "vanilla"}, "output": {"final_ensemble": True}},
    "file": {"filter": NEAR, **ON_FILE, "output": {"components": [7, 2]}},
    "points": {
        "filter": NEAR | {"inflation": "auto", "gate": 3.0},
        "twin": {"every": 0.2, "readings": 9, "variance": 0.5},
    },
}


@pytest.mark.parametrize(
    ("case", "layouts"),
    [
        pytest.param("twin", [(2, 2), (3, 3)], marks=pytest.mark.slow),
        pytest.param("file", [(1, 1), (4, 2)], marks=pytest.mark.slow),
        pytest.param("file", [(3, 3), (1, 1)], marks=pytest.mark.slow),
        ("points", [(2, 2), (3, 1)]),
    ],
)
def test_any_layout_continues(tmp_path, python, case, layouts):
    write_data(tmp_path)
    commands = [("-c", STOP_AT_TICK_13), MODULE]
    for (ranks, shards), words, status in zip(layouts, commands, (75, 0), strict=True):
        job = write_job(tmp_path, **IN_PIECES[case], parallel={"state_shards": shards})
        done = python(*words, "run", job, "--resume", ranks=ranks)
        assert done.returncode == status, done.stderr
        assert json.loads(attribute(job, "plan"))["state_shards"] == shards
    assert "Resuming at" in done.stderr
    assert_result(job, uninterrupted(write_job(tmp_path, **IN_PIECES[case])), 1e-10)


def stop_ranks(process, number, victims):
    for rank in victims:
        ranks_of(process)[rank].send_signal(number)
    message = process.communicate(timeout=10)[1]
    assert (process.returncode, message.count("Stopped on request")) == (75, 1), message


@pytest.mark.launches
@pytest.mark.parametrize(("number", "victims"), [(signal.SIGTERM, [0, 1]), (signal.SIGUSR1, [1])])
def test_a_long_run_can_be_shown_is_not_shared_and_stops(tmp_path, number, victims):
    levels = {"particles": [16] * 24}  # One coarsest step takes minutes.
    job = write_job(tmp_path, levels=levels, time={"horizon": 32, "output_every": 32})
    with started(*MODULE, "run", job) as process:
        wait_for(tmp_path / "result.h5.work/checkpoint-000002", process)
        shown = command("show", tmp_path / "result.h5").stdout
        assert ("running" in shown, "cut off" in shown) == (True, False)
        for option in ("--resume", "--overwrite"):
            assert "Another run (process" in command("run", job, option, status=2).stderr
        stop_ranks(process, number, victims)
    assert 0 < saved_tick(tmp_path) < 2**23
    assert attribute(job, "status") == "stopped"


@pytest.mark.launches
def test_a_long_study_stops(tmp_path):
    job = write_job(tmp_path, study=STUDY | {"levels": [24, 27]})
    with started(*MODULE, "study", job) as process:
        wait_for(tmp_path / "result.h5.work/measurements.json", process)
        stop_ranks(process, signal.SIGUSR1, [1])
    assert not (tmp_path / "result.h5").exists()


def test_a_tolerance_keeps_its_pilot_and_then_its_plan(tmp_path):
    job = write_job(tmp_path, **TOLERANCE)
    with before_call(2, request_stop, Measurements, "get"):
        assert "1 measurements saved" in command("run", job, status=75).stderr
    assert "Resuming with 1 saved" in run_and_stop(job, 3, "--resume").stderr
    plan = attribute(job, "plan")
    assert "Pilot" not in command("run", job, "--resume").stderr
    assert_result(job, uninterrupted(job))
    longer = write_job(tmp_path, **TOLERANCE, time={"horizon": 3.0})
    assert "Pilot" not in command("run", longer, "--resume").stderr
    assert attribute(job, "plan") == plan


def test_a_study_resumes(tmp_path):
    job = write_job(tmp_path, study=STUDY, model={"dim": 4}, time={"horizon": 0.5})
    command("study", job, "--resume")
    expected = datasets(tmp_path / "result.h5")
    (tmp_path / "result.h5").unlink()
    with before_call(3, request_stop):
        command("study", job, status=75)

    (tmp_path / "result.h5").write_text("foreign")
    assert "not a study" in command("study", job, "--resume", status=2).stderr
    assert (tmp_path / "result.h5").read_text() == "foreign"
    (tmp_path / "result.h5").unlink()

    message = command("study", job, "--resume").stderr
    assert ("saved measurements" in message, "Exact filter" in message) == (True, False)
    for name, values in datasets(tmp_path / "result.h5").items():
        assert name.endswith("seconds") or np.array_equal(values, expected[name]), name
    before = saved_files(job)
    job.write_text(job.read_text().replace("seed = 3", "seed = 4"))
    assert "seed was 3" in command("study", job, "--resume", status=2).stderr
    assert saved_files(job) == before


def test_with_nothing_saved_it_starts_and_when_finished_it_does_nothing(tmp_path):
    job = write_job(tmp_path)
    assert "no result yet" in command("run", job, "--resume").stderr
    assert_result(job, uninterrupted(job))
    before = saved_files(job)
    assert "complete already" in command("run", job, "--resume").stderr
    assert "Choose one" in command("run", job, "--resume", "--overwrite", status=2).stderr
    assert saved_files(job) == before


@pytest.mark.parametrize("keep", [True, False])
def test_extending_with_new_data_equals_one_long_run(tmp_path, keep):
    output = {"checkpoint_every": 600, "keep_checkpoint": keep}
    write_data(tmp_path, 10)
    command("run", write_job(tmp_path, **ON_FILE, output=output, time={"horizon": 1.0}))
    assert (tmp_path / "result.h5.work").exists() == keep
    write_data(tmp_path, 20)
    job = write_job(tmp_path, **ON_FILE, output=output)
    assert ("Resuming at time 6," in command("run", job, "--resume").stderr) == keep
    assert_result(job, uninterrupted(job))


CHANGES = {
    "seed was 3 and is now 4": {"seed": 4},
    "model's A changed": {"model": {"damping": 0.500001}},
    "model's R1 changed": {"model": {"signal_variance": 2}},
    "model's R2 changed": {"model": {"obs_variance": 2}},
    "model's m0 changed": {"model": {"initial_mean": 2}},
    "model's P0 changed": {"model": {"initial_variance": 2}},
    "levels.particles was [43, 18, 9]": {"levels": {"particles": [43, 18, 10]}},
    "levels.first was 3": {"levels": {"first": 4}},
    "levels.replicas": {"levels": {"replicas": 2}},
    "levels.tolerance was unset": TOLERANCE,
    "filter.variant": {"filter": {"variant": "vanilla"}},
    "filter.localization": {"filter": {"localization": {"radius": 3}}},
    "time.horizon is 0.25": {"time": {"horizon": 0.25}},
}


def test_a_changed_job_is_refused_by_name(tmp_path):
    write_data(tmp_path)
    run_and_stop(job := write_job(tmp_path, **ON_FILE))
    before = saved_files(job)
    for cause, changes in CHANGES.items():
        write_job(tmp_path, **ON_FILE, **changes)
        assert cause in command("run", job, "--resume", status=2).stderr
        assert saved_files(job) == before


@pytest.mark.parametrize(("row", "status"), [(0, 2), (6, 2), (7, 0)])
def test_only_data_that_were_used_must_stay(tmp_path, monkeypatch, row, status):
    write_data(tmp_path)
    monkeypatch.setattr(driver, "slice_length", lambda *_: 8)
    run_and_stop(job := write_job(tmp_path, **ON_FILE))  # at 0.75, which is in interval 6
    before = saved_files(job)
    with h5py.File(tmp_path / "obs.h5", "r+") as file:
        file["rate"][row, 0] += 1e-9
    message = command("run", job, "--resume", status=status).stderr
    if status:
        assert "already used, up to time 5.75" in message
        assert saved_files(job) == before
    else:
        assert_result(job, uninterrupted(job))


@pytest.mark.parametrize("name", ["run", "study"])
@pytest.mark.parametrize("foreign", ["job.toml", "obs.h5"])
def test_a_foreign_file_is_never_replaced(tmp_path, name, foreign):
    job = write_job(tmp_path)
    write_data(tmp_path)
    shutil.copy(tmp_path / foreign, tmp_path / "result.h5")
    before = saved_files(job)
    assert "result.h5" in command(name, job, "--resume", status=2).stderr
    assert saved_files(job) == before


def test_a_result_that_does_not_record_its_job_is_refused(tmp_path):
    run_and_stop(job := write_job(tmp_path))
    with h5py.File(tmp_path / "result.h5", "r+") as result:
        del result.attrs["identity"]
    assert "does not record" in command("run", job, "--resume", status=2).stderr
