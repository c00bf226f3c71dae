"""Files that were stored in each format still open, and still resume to the same numbers."""

import json
import shutil
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
from released_runs import numbers, runs
from runs import command

from benchmarks.kills import datasets

FIXTURES = Path(__file__).parent / "fixtures"
RELEASED = dict(runs())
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
