"""A job's smoothed outputs are those of an unbroken run, however it is stopped or extended."""

import h5py
import numpy as np
import pytest
from runs import assert_result, before_call, command, run_and_stop, uninterrupted, write_job

import hpc_enkbf as enkbf
from hpc_enkbf.storage.result import ResultWriter

SNAPSHOTS = {"twin": {"every": 0.25}, "filter": {"localization": {"radius": 4.0}}}


def smoothed(job):
    with h5py.File(job.with_name("result.h5")) as result:
        return result["smoothed_mean"][:]


@pytest.mark.parametrize("lag", [0.6, 1e9])
@pytest.mark.parametrize("data", [{}, SNAPSHOTS], ids=["continuous", "snapshots"])
def test_a_stop_and_an_extension_change_nothing(tmp_path, lag, data):
    keys = {"output": {"lag": lag}, "levels": {"particles": [12, 6], "replicas": 2}} | data
    job = write_job(tmp_path, time={"horizon": 1.5}, **keys)
    run_and_stop(job, 4)
    assert np.isnan(smoothed(job)[-1]).all()
    command("run", job, "--resume")
    shorter = smoothed(job)
    command("run", write_job(tmp_path, **keys), "--resume")
    assert_result(job, uninterrupted(job))
    assert abs(smoothed(job)[6] - shorter[6]).max() > 1e-3


def test_a_job_gives_the_numbers_of_python_even_if_it_dies_before_it_publishes(
    tmp_path, monkeypatch
):
    job = write_job(tmp_path, output={"lag": 0.5})

    def die():
        monkeypatch.setattr(ResultWriter, "finish", lambda *_: None)
        raise KeyboardInterrupt

    with before_call(6, die), pytest.raises(KeyboardInterrupt):
        enkbf.run_job(job)
    monkeypatch.undo()
    assert "Resuming at time 1.25" in command("run", job, "--resume").output
    plan = {"horizon": 2.0, "output_every": 0.25, "first": 3, "particles": [43, 18, 9], "seed": 3}
    expected = enkbf.run_filter(enkbf.advection_diffusion(12), lag=0.5, **plan)
    np.testing.assert_allclose(smoothed(job), expected.smoothed_mean, atol=1e-12)


def test_a_resume_keeps_its_lag(tmp_path):
    job = write_job(tmp_path, output={"lag": 0.5})
    job.write_text(job.read_text().replace("lag = 0.5", "lag = inf"))
    run_and_stop(job)
    run_and_stop(job, 1, "--resume")
    done = command("run", write_job(tmp_path, output={"lag": 1.0}), "--resume", status=2)
    assert "output.lag was inf and is now 1.0" in done.output
