"""The `enkbf` command, end to end."""

import json
import os

import h5py
import numpy as np
import pytest
from runs import MODULE, invoke, load

JOB = """\
seed = 3
[model]
kind = "file"
path = "model.h5"
[observations]
path = "obs.h5"
[time]
horizon = 1.25
output_every = 0.5
[levels]
first = 4
particles = [40, 10]
[output]
path = "result.h5"
"""
TWIN = JOB.replace('[observations]\npath = "obs.h5"\n', "")
MODEL = {"A": -1.0, "C": np.eye(2, 3), "R1": 1.0, "R2": 0.5, "P0": 1.0, "m0": np.ones(3)}
DATA = {"time": np.linspace(10, 12, 5), "rate": np.ones((4, 2))}
UNSTABLE = {"A": -np.array([1.0, 1.0, 2e4])}


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Write a job and its inputs in the current folder, with the given changes."""
    monkeypatch.chdir(tmp_path)

    def write(job=JOB, model=(), data=()):
        (tmp_path / "job.toml").write_text(job)
        for name, datasets, changes in [("model.h5", MODEL, model), ("obs.h5", DATA, data)]:
            with h5py.File(tmp_path / name, "w") as file:
                file.update(datasets | dict(changes))

    write()
    return write


def test_run_writes_the_result_that_show_summarizes(write):
    done = invoke("run", "job.toml")
    assert done.exit_code == 0, done.output
    assert load("status") == "complete"
    assert load("time").tolist() == [10, 10.5, 11, 11.25]
    assert load("mean").shape == load("variance").shape == (4, 3)
    np.testing.assert_allclose(load("mean"), load("levels/4/mean") + load("levels/5/mean"))
    assert json.loads(load("job"))["filter"]["variant"] == "deterministic"
    assert json.loads(load("versions"))["numpy"] == np.__version__
    assert sorted(os.listdir()) == ["job.toml", "model.h5", "obs.h5", "result.h5", "result.h5.work"]
    assert invoke("show", os.path.realpath("result.h5")).stdout == done.stdout


def test_twin_with_replicas_reports_both_errors(write):
    write(TWIN.replace("first = 4", "first = 4\nreplicas = 2"))
    summary = invoke("run", "job.toml").stdout
    for values in (load("mean") - load("truth"), load("stderr")):
        assert f"{np.sqrt(np.mean(values[-1] ** 2)):.4g}" in summary


BAD_INPUTS = {
    "unknown key": ({"job": JOB.replace("horizon", "horzon")}, "Did you mean horizon"),
    "no model": ({"job": JOB.replace("model.h5", "absent.h5")}, "absent.h5"),
    "shapes": ({"model": {"R2": np.eye(3)}}, "R2"),
    "sensors": ({"data": {"rate": np.ones((4, 3))}}, "3 columns of data; expected 2"),
    "asymmetric": ({"model": {"R2": [[1, 0.5], [0, 1]]}}, "symmetric"),
    "indefinite": ({"model": {"R2": [[1.0, 2], [2, 1]]}}, "definite"),
    "nan": ({"model": {"A": [-1, np.nan, -1]}}, "nan"),
    "backwards": ({"data": {"time": [10, 11, 10.5, 11.5, 12]}}, "increasing"),
    "late output": ({"job": JOB.replace("output_every = 0.5", "outputs = [9.0]")}, "the time 9"),
    "two kinds of output": ({"job": JOB.replace("horizon = 1.25", 'outputs = "data"')}, "Both"),
    "no coordinates": ({"job": JOB + "[filter.localization]\nradius = 2"}, "state_coords"),
    "huge ensemble": (
        {"job": JOB.replace("[40, 10]", "[1_000_000_000]\nreplicas = 1000")},
        "fit in memory",
    ),
    "huge model": (
        {"job": TWIN.replace('"file"\npath = "model.h5"', f'"ou-blocks"\ndim = {10**12}')},
        "fit in memory",
    ),
    "output is input": ({"job": JOB.replace("result.h5", "obs.h5")}, "an input of this job"),
    "no folder": ({"job": JOB.replace("result.h5", "out/result.h5")}, "does not exist"),
}


@pytest.mark.parametrize("command", [("run", "--overwrite"), ("check",)], ids=["run", "check"])
@pytest.mark.parametrize("case", BAD_INPUTS)
def test_bad_input_exits_2_and_touches_nothing(write, tmp_path, case, command):
    changes, cause = BAD_INPUTS[case]
    write(**changes)
    (tmp_path / "result.h5").write_text("old")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    done = invoke(*command, "job.toml")
    assert done.exit_code == 2
    assert done.stderr.count("Error:") == 1
    assert cause.lower() in done.stderr.replace(str(tmp_path), "").lower()
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_result_is_replaced_only_on_request(write, tmp_path):
    (tmp_path / "result.h5").write_text("old")
    refused = invoke("run", "job.toml")
    assert (refused.exit_code, (tmp_path / "result.h5").read_text()) == (2, "old")
    assert "--overwrite" in refused.stderr
    assert invoke("run", "job.toml", "--overwrite").exit_code == 0
    assert load("status") == "complete"


def test_check_prints_the_plan_and_warns_of_a_small_ensemble(write):
    write(TWIN.replace('"file"\npath = "model.h5"', '"ou-blocks"\ndim = 5000'))
    done = invoke("check", "job.toml", "--ranks", "6")
    assert done.exit_code == 0
    for expected in ("5,000 states", "level 5 - level 4", "ensemble", "per rank"):
        assert expected in done.stdout
    assert "localization" in done.stderr
    assert not os.path.exists("result.h5")


@pytest.mark.parametrize("name", ["absent.h5", "job.toml", "model.h5"])
def test_show_refuses_what_is_not_a_result(write, name):
    done = invoke("show", name)
    assert (done.exit_code, name in done.stderr) == (2, True)


@pytest.mark.parametrize("ranks", [None, 2])
def test_divergence_keeps_the_outputs_so_far(write, python, ranks):
    write(
        JOB.replace("1.25", "20") + '[filter]\nintegrator = "euler"',
        UNSTABLE,
        {"time": np.linspace(0, 20, 5)},
    )
    done = python(*MODULE, "run", "job.toml", ranks=ranks)
    assert (done.returncode, done.stderr.count("Error:")) == (1, 1), done.stderr
    assert load("status") == "diverged"
    assert load("message") in done.stderr
    assert "level" in load("message").lower()
    assert 1 <= len(load("time")) < 41
    assert np.isfinite(load("mean")).all()
    assert load("message") in invoke("show", "result.h5").stdout


def test_two_ranks_match_one_and_speak_once(write, python):
    invoke("run", "job.toml")
    alone = load("mean")
    done = python(*MODULE, "run", "job.toml", "--overwrite", ranks=2)
    assert (done.returncode, done.stdout.count("Status")) == (0, 1), done.stderr
    assert load("ranks") == 2
    np.testing.assert_allclose(load("mean"), alone, atol=1e-10)


@pytest.mark.parametrize("arguments", [("job.toml",), ("absent.toml",), ("job.toml", "--oops")])
def test_three_ranks_give_one_message(write, python, arguments):
    write(JOB.replace("1.25", "-3"))
    done = python(*MODULE, "run", *arguments, ranks=3)
    assert (done.returncode, done.stderr.count("Error:")) == (2, 1), done.stderr


FAIL_ON_ONE_RANK = """
import sys
from hpc_enkbf import cli, parallel
from hpc_enkbf.estimators.multilevel.estimator import MultilevelEstimator

advance, culprit = MultilevelEstimator.advance, int(sys.argv.pop())

def faulty(self, tick):
    if parallel.detect_launch().rank == culprit:
        raise KeyError("planted fault")
    advance(self, tick)

MultilevelEstimator.advance = faulty
cli.main()
"""


@pytest.mark.parametrize(("culprit", "status"), [(0, "failed"), (1, "running")])
def test_an_exception_on_one_rank_ends_the_job(write, python, culprit, status):
    done = python("-c", FAIL_ON_ONE_RANK, "run", "job.toml", culprit, ranks=2)
    assert done.returncode != 0
    assert f"Rank {culprit} of 2 failed" in done.stderr
    assert "planted fault" in done.stderr
    assert (load("status"), load("time").tolist()) == (status, [10])


def imported(done):
    return {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}


def test_help_imports_nothing_heavy(python):
    done = python("-X", "importtime", *MODULE, "--help")
    assert (done.returncode, "click" in imported(done)) == (0, True)
    assert not imported(done) & {"numpy", "mpi4py", "numba", "h5py", "pydantic"}


def test_one_process_never_loads_mpi(write, python):
    done = python("-X", "importtime", *MODULE, "run", "job.toml")
    assert (done.returncode, "numpy" in imported(done)) == (0, True)
    assert "mpi4py" not in imported(done)


def test_a_launcher_without_a_library_is_explained(write, python):
    env = {**os.environ, "PMI_RANK": "0", "PMI_SIZE": "2", "MPI4PY_LIBMPI": "absent.so"}
    done = python(*MODULE, "run", "job.toml", env=env)
    assert done.returncode == 1
    assert "no usable MPI library" in done.stderr
    assert "Traceback" not in done.stderr
