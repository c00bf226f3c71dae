"""A job with a parameter resumes with the treatment that it began with."""

import numpy as np
from runs import assert_result, command, run_and_stop, uninterrupted, write_job

import hpc_enkbf as enkbf
from benchmarks.parameters import Cells

NAMES = "A", "C", "R1_sqrt", "R2", "m0", "P0_sqrt", "state_coords", "obs_coords"


def job_for(folder, **keys):
    model = Cells(12, walk=0.1).model()
    if not (folder / "model.h5").exists():
        enkbf.write_model(folder / "model.h5", **{name: getattr(model, name) for name in NAMES})
    return write_job(
        folder,
        model={"kind": "file", "path": "model.h5", "dim": None},
        twin={"every": 0.4},
        time={"horizon": 1.0},
        filter={"localization": {"radius": 3.0}} | keys,
    )


def test_a_stop_changes_no_bit(tmp_path):
    expected = uninterrupted(job := job_for(tmp_path))
    run_and_stop(job)
    assert "filter.parameters was 'tracked'" in (
        command("run", job_for(tmp_path, parameters="regressed"), "--resume", status=2).output
    )
    command("run", job_for(tmp_path), "--resume")
    assert_result(job, expected)


def test_a_run_that_began_plain_goes_on_so(tmp_path):
    """Such a run states no treatment, and neither does one from before there were any."""
    expected = uninterrupted(job := job_for(tmp_path, parameters="plain"))
    run_and_stop(job)
    command("run", job_for(tmp_path), "--resume")
    assert_result(job, expected)
    assert not np.allclose(uninterrupted(job)["mean"], expected["mean"])
