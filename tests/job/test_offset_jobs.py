"""An offset in the readings is named in a job: on any ranks, and across a resume."""

import pytest
from runs import MODULE, attribute, command, run_and_stop, write_job

from hpc_enkbf.estimators.multilevel.estimator import MultilevelEstimator


def job_with(folder, sites, **changes):
    """The readings turn to kelvin at time 0.5."""
    rows = [f"{k / 4},{x},{273.15 * (k >= 2)},1.0" for k in range(9) for x in sites]
    (folder / "obs.csv").write_text("\n".join(["time,x,value,variance", *rows]))
    return write_job(folder, observations={"path": "obs.csv", "form": "points"}, **changes)


@pytest.mark.parametrize("gate", [None, 4.0])
def test_the_evidence_outlives_a_resume(tmp_path, gate):
    job = job_with(tmp_path, [3.0], filter={"gate": gate})
    whole = command("run", job).stdout
    notice = attribute(job, "notice")
    assert "constant offset" in notice and notice in whole and "filter.gate" not in whole
    run_and_stop(job, 5, "--overwrite")
    assert "constant offset" not in command("show", tmp_path / "result.h5").stdout
    command("run", job, "--resume")
    assert notice in command("show", tmp_path / "result.h5").stdout


def test_a_checkpoint_without_the_evidence_resumes(tmp_path, monkeypatch):
    job, state = job_with(tmp_path, range(12), filter={"gate": 4.0}), MultilevelEstimator.state
    with monkeypatch.context() as patch:
        patch.setattr(
            MultilevelEstimator,
            "state",
            lambda self: (one for one in state(self) if not one.optional),
        )
        run_and_stop(job, 2)
    done = command("run", job, "--resume")
    assert "Resuming" in done.stderr and "constant offset" in done.stdout


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "shards"), [(3, 1), (4, 2)])
def test_ranks_name_the_same_offset(tmp_path, python, ranks, shards):
    taper = {"localization": {"radius": 2.0}}
    job = job_with(tmp_path, range(12), filter=taper)
    run_and_stop(job, 2)
    command("run", job, "--resume")
    notice = attribute(job, "notice")
    job = job_with(tmp_path, range(12), filter=taper, parallel={"state_shards": shards})
    done = python(*MODULE, "run", job, "--overwrite", ranks=ranks)
    assert done.returncode == 0, done.stderr
    assert attribute(job, "notice") == notice and "constant offset" in notice
