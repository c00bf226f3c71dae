"""Jobs, `run_filter` and `OnlineFilter` make the same choices."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hpc_enkbf as enkbf

PLAN = {"first": 0, "particles": [20, 8]}
VALUES = np.array([-5.0, -7.0, 20.0]) + np.cos(np.arange(90.0)).reshape(30, 3)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("batch", [1, 7, 30])
@pytest.mark.parametrize(("gap", "first"), [(0.01, 1), (0.01, 0), (0.0005, 1)])
def test_online_takes_the_integrator_of_a_whole_run(gap, first, batch):
    model, times = enkbf.lorenz63(), gap * np.arange(first, first + 30)
    whole = enkbf.run_filter(model, enkbf.Observations(times, snapshot=VALUES, start=0), **PLAN)
    assert whole.integrator == ("rk4" if gap == 0.01 else "euler")
    online = enkbf.OnlineFilter(model, **PLAN)
    for top in range(0, 30, batch):
        online.observe(times[top : top + batch], snapshot=VALUES[top : top + batch])
    assert_allclose(online.estimate().mean, whole.mean[-1], 0, 1e-10)
    assert_allclose(online.estimate().log_likelihood, whole.log_likelihood[-1], 1e-10)


def test_online_says_so_when_longer_steps_need_another_integrator():
    online = enkbf.OnlineFilter(enkbf.lorenz63(), first=4, particles=20)
    online.observe(1e-4, snapshot=VALUES[0])
    with pytest.warns(UserWarning, match='changes from "euler" to "rk4"'):
        online.observe(0.05, snapshot=VALUES[1])
    assert online.estimate().fields["readings_used"] == 6


@pytest.mark.parametrize("form", ["snapshot", "rate"])
def test_an_exact_job_without_levels_is_extended(form, tmp_path):
    (job := tmp_path / "job.toml").write_text(f"""
        model = {{kind = "file", dim = 1, A = -0.5, C = 1.0, R1 = 1.0, R2 = 1.0, m0 = 0, P0 = 1}}
        observations = {{path = "data.csv", form = "{form}"}}
        time = {{outputs = "data"}}
        filter = {{variant = "exact"}}
        output = {{path = "result.h5"}}""")
    means = []
    for rows, resume in (2, True), (9, True), (9, False):
        (tmp_path / "data.csv").write_text(
            "time,a\n" + "".join(f"{k},{k % 3}\n" for k in range(rows))
        )
        enkbf.run_job(job, resume=resume, overwrite=not resume)
        with h5py.File(tmp_path / "result.h5") as result:
            means.append(result["mean"][:])
    assert len(means[1]) == len(means[0]) + 7
    assert_allclose(means[1], means[2], 0, 1e-12)
