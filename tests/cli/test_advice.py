"""Jobs that can run, but probably not as meant, get a warning that names the cause."""

from pathlib import Path

import pytest
from runs import invoke, load

JOB = """\
[model]
kind = "file"
A = -1
C = [[1, 0]]
R1 = 1
R2 = 1
P0 = 1
m0 = 0
state_coords = [0, 1]
obs_coords = [0]
[observations]
path = "data.csv"
form = "rate"
[filter.localization]
radius = 2
[levels]
first = 2
particles = [32]
[output]
path = "result.h5"
"""
DATA = "time,buoy\n1,0.5\n2,0.1\n3,-0.2\n4.1,0.3\n"


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(*arguments, job=JOB, data=DATA):
        Path("job.toml").write_text(job)
        Path("data.csv").write_text(data)
        return invoke(*arguments, "job.toml")

    return command


def test_check_says_how_it_read_the_data(command):
    done = command("check")
    assert done.stderr == ""
    for expected in ("4 intervals of about 1", "from -0.2 to 0.5", "sensors buoy", "0 to 4,"):
        assert expected in done.stdout


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"data": DATA.replace("0.1", "-999")}, "observations.missing = [-999]"),
        ({"data": DATA.replace("4.1", "14")}, "time 3 to 14, 11 times the usual"),
        ({"job": JOB.replace("[[1, 0]]", "[[0, 0]]")}, "rows of C are zero"),
        ({"job": JOB.replace("obs_coords = [0]", "obs_coords = [50]")}, "further than the radius"),
    ],
)
def test_warnings(command, changes, cause):
    assert cause in command("check", **changes).stderr
    assert cause in command("run", **changes).stderr
    assert cause in invoke("show", "result.h5").stdout


def test_without_a_horizon_a_resume_takes_in_new_rows(command):
    command("run")
    assert "Resuming at time 4" in command("run", "--resume", data=DATA + "5,0.2\n6.3,0\n").stderr
    assert load("time").tolist() == [0, 4, 6.25]


def test_a_step_too_long_for_the_drift_is_a_divergence(command):
    done = command(
        "run", job=JOB.replace("A = -1", "A = [-1, -14]") + '[filter]\nintegrator = "euler"'
    )
    assert done.exit_code == 1 and "raise levels.first" in done.stderr
    assert load("status") == "diverged"
