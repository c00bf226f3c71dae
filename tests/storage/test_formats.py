"""Files that were stored in each format still open, and still resume to the same numbers."""

import json
import shutil
import zlib

import h5py
import numpy as np
import pytest
from released_runs import digest, numbers, runs, second_runs, tolerance_runs
from runs import MODULE, ROOT, command, started

from benchmarks.kills import datasets

FIXTURES = ROOT / "tests" / "fixtures"
RELEASED = dict(runs())
SECOND = dict(second_runs())
PLANNED = dict(tolerance_runs())
SECOND_NUMBERS = json.loads((FIXTURES / "numbers-2.json").read_text())
SHARDED = ["shards", "points"]
STOPPED = ["snapshots", "untapered"]
EXACT = ["exact", "exact-levels", "exact-snapshots", "exact-snapshots-levels"]
SECOND_JOBS = [*SHARDED, *STOPPED, *EXACT, "twin", "months"]
MANIFEST = "result.h5.work/checkpoint-000001/manifest.json"


@pytest.fixture
def stored(tmp_path):
    """A copy of the stored run, whose job now has a longer horizon."""
    folder = shutil.copytree(FIXTURES / "format-1", tmp_path / "stored")
    job = folder / "job.toml"
    job.write_text(job.read_text().replace("horizon = 0.5", "horizon = 1.0"))
    return folder


def test_the_result_is_shown(stored):
    shown = command("show", stored / "result.h5").stdout
    assert "complete" in shown
    assert "3, from time 0 to 0.5" in shown


def test_the_checkpoint_extends_to_the_stored_numbers(stored):
    old = datasets(stored / "result.h5")
    assert "Resuming at time 0.5" in command("run", stored / "job.toml", "--resume").stderr
    new = datasets(stored / "result.h5")
    for name, values in old.items():
        np.testing.assert_array_equal(new[name][: len(values)], values)
    for name, values in json.loads((stored / "expected.json").read_text()).items():
        np.testing.assert_allclose(new[name][-1], values, rtol=0, atol=1e-10)


def test_a_later_checkpoint_format_is_refused(stored):
    body = json.loads((stored / MANIFEST).read_text())["body"]
    crc32 = zlib.crc32(json.dumps([3, body], sort_keys=True).encode())
    (stored / MANIFEST).write_text(json.dumps({"format_version": 3, "crc32": crc32, "body": body}))
    refused = command("run", stored / "job.toml", "--resume", status=2)
    assert "format_version 3; expected at most 2" in refused.stderr


def test_a_later_result_format_is_refused(stored):
    with h5py.File(stored / "result.h5", "r+") as result:
        result.attrs["format_version"] = 2
    assert "format_version 2; expected 1" in command("show", stored / "result.h5", status=2).stderr


@pytest.mark.parametrize("name", ["gaps", "tolerance", "pilot"])
def test_a_stopped_run_of_the_first_release_resumes_to_its_numbers(name, tmp_path):
    folder = shutil.copytree(FIXTURES / f"format-1-{name}", tmp_path / name)
    done = command("run", folder / "job.toml", "--resume")
    assert "Resuming" in done.stderr
    with h5py.File(folder / "result.h5") as result:
        for field, values in json.loads((folder / "expected.json").read_text()).items():
            np.testing.assert_allclose(result[field][-1], values, 0, 1e-10, err_msg=field)


def test_a_stopped_study_of_the_first_release_keeps_its_rates_and_mixes_no_plans(tmp_path):
    folder = shutil.copytree(FIXTURES / "format-1-study", tmp_path / "study")
    assert "Resuming" in command("study", folder / "job.toml", "--resume").stderr
    resumed, rates = datasets(folder / "result.h5"), "deterministic/rates/ours/variance"
    expected = json.loads((folder / "expected.json").read_text())[rates]
    np.testing.assert_allclose(resumed[rates], expected, rtol=1e-10)
    command("study", folder / "job.toml", "--overwrite")
    for name in "deterministic/single/mse", "deterministic/paper/mse":
        np.testing.assert_allclose(resumed[name], datasets(folder / "result.h5")[name], rtol=1e-6)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", RELEASED)
def test_explicit_levels_give_the_numbers_of_the_first_release(name):
    expected = json.loads((FIXTURES / "numbers.json").read_text())[name]
    np.testing.assert_allclose(numbers(RELEASED[name]), expected, rtol=1e-10, atol=1e-10)


def assert_expected_result(folder):
    found = datasets(folder / "result.h5")
    for name, values in json.loads((folder / "expected.json").read_text()).items():
        assert found[name].shape == np.shape(values), name
        if found[name].dtype.kind in "OS":
            assert found[name].astype(str).tolist() == values, name
        else:
            np.testing.assert_allclose(found[name], values, rtol=0, atol=1e-10, err_msg=name)


@pytest.mark.parametrize("name", SECOND_JOBS)
def test_a_result_of_the_second_release_is_shown(name):
    shown = command("show", FIXTURES / f"format-2-{name}" / "result.h5").stdout
    assert ("stopped" if name in STOPPED else "complete") in shown


@pytest.mark.parametrize("name", SECOND_JOBS)
def test_a_run_of_the_second_release_resumes_to_its_numbers(name, tmp_path):
    folder = shutil.copytree(FIXTURES / f"format-2-{name}", tmp_path / name)
    assert "Resuming at time" in command("run", folder / "job.toml", "--resume").stderr
    assert_expected_result(folder)


@pytest.mark.parametrize("name", SHARDED)
def test_state_shards_of_the_second_release_resume_on_state_shards(name, tmp_path):
    folder = shutil.copytree(FIXTURES / f"format-2-{name}", tmp_path / name)
    job = folder / "job.toml"
    job.write_text(job.read_text() + "\n[parallel]\nstate_shards = 2\n")
    with started(*MODULE, "run", job, "--resume") as process:
        _, messages = process.communicate(timeout=200)
    assert process.returncode == 0, messages
    assert "Resuming at time" in messages
    assert_expected_result(folder)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", SECOND_NUMBERS["runs"])
def test_explicit_levels_give_the_numbers_of_the_second_release(name):
    found = SECOND[name]()
    for field, expected in SECOND_NUMBERS["runs"][name].items():
        np.testing.assert_allclose(digest(found[field]), expected, 1e-10, 1e-10, err_msg=field)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", SECOND_NUMBERS["plans"])
def test_a_tolerance_gets_the_plan_of_the_second_release(name):
    assert PLANNED[name]() == SECOND_NUMBERS["plans"][name]


def test_every_run_of_the_second_release_has_stored_numbers():
    assert SECOND.keys() == SECOND_NUMBERS["runs"].keys()
    assert PLANNED.keys() == SECOND_NUMBERS["plans"].keys()
