"""`enkbf study`, and jobs with a tolerance, end to end."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
from runs import ROOT, invoke

JOBS = ROOT / "jobs"
HEAD = """\
[model]
kind = "advection-diffusion"
dim = 8
[time]
horizon = 1.0
[output]
path = "result.h5"
"""


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_plan_for_a_tolerance_is_printed_and_stored():
    Path("job.toml").write_text(HEAD + "[levels]\ntolerance=0.02\n[filter.localization]\nradius=3")
    assert "Pilot" in invoke("check", "job.toml").stdout
    planned, done = invoke("check", "job.toml", "--pilot"), invoke("run", "job.toml")
    assert done.exit_code == 0, done.output
    assert done.stdout.startswith(planned.stdout)
    assert "leaves out the error that localization" in invoke("show", "result.h5").stdout
    with h5py.File("result.h5") as result:
        plan = json.loads(result.attrs["plan"])
        assert {str(term["level"]) for term in plan["terms"]} == set(result["levels"])
        assert plan["pilot"]["tolerance"] == 0.02
        assert 0.005 < np.sqrt(np.mean(result["stderr"][-1] ** 2)) < 0.03


@pytest.mark.parametrize(
    ("levels", "cause"),
    [
        ("tolerance = 0.1\nfirst = 3", "both tolerance and first"),
        ("tolerance = 1e-7", "within reach"),
        ("tolerance = 0.001\nmemory_gib = 0.01", "within reach"),
        ("coupling = 'plain'", "levels.first is missing"),
    ],
)
def test_bad_levels_are_refused(levels, cause):
    Path("job.toml").write_text(f"{HEAD}[levels]\n{levels}")
    done = invoke("run", "job.toml")
    assert done.exit_code == 2 and cause in done.stderr
    assert not Path("result.h5").exists()


def test_a_study_meets_its_tolerances_and_fits_rates():
    study = "[study]\ntolerances = [0.08, 0.04, 0.02]\nlevels = [5, 8]\nrepeats = 6"
    Path("job.toml").write_text(f"{HEAD}[levels]\ntolerance = 0.02\n{study}")
    done = invoke("study", "job.toml")
    assert done.exit_code == 0, done.output
    assert done.stdout.startswith(f"Study  {Path('result.h5').resolve()}")
    with h5py.File("result.h5") as file:
        for variant in ("vanilla", "deterministic"):
            ours, paper = (file[f"{variant}/rates/{name}"].attrs for name in ("ours", "paper"))
            assert ours["variance_rate"] > 1.8 > paper["variance_rate"]
            assert 0.7 < ours["bias_rate"] < 1.3
            for method in ("single", "paper", "ours"):
                group = file[variant][method]
                assert 0.4 < np.sqrt(group["mse"][-1]) / 0.02 < 1.5
                assert (np.diff(group["particle_steps"]) > 0).all()
    assert all(Path(f"result-{name}.png").stat().st_size > 10_000 for name in ("cost", "rates"))
    assert "multilevel, paper" in invoke("show", "result.h5").stdout
    assert invoke("study", "job.toml").exit_code == 2


def test_a_study_of_given_levels_has_a_point_for_each():
    levels = "[levels]\nfirst = 6\nparticles = [2048, 1024, 512]"
    Path("job.toml").write_text(f"{HEAD}{levels}\n[study]\nrepeats = 1\nvariants = ['vanilla']")
    assert invoke("study", "job.toml").exit_code == 0
    with h5py.File("result.h5") as file:
        assert file["vanilla/paper/last"][:].tolist() == [6, 7, 8]
        assert file["vanilla/paper/particles"][-1] in (2048, 2049)


@pytest.mark.parametrize("name", ["ou-10k.toml", "ou-100k.toml"])
def test_the_paper_s_jobs_are_priced_in_core_hours(name):
    done = invoke("check", str(JOBS / "paper" / name), "--ranks", "512")
    assert done.exit_code == 0 and "core-hours" in done.stdout
