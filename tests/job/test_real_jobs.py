"""Forced, stiff and stepped models as jobs, and across a resume."""

import h5py
import numpy as np
import pytest
from runs import (
    ON_FILE,
    assert_result,
    attribute,
    command,
    run_and_stop,
    uninterrupted,
    write_data,
    write_job,
)

from benchmarks.kills import datasets
from hpc_enkbf import write_model
from hpc_enkbf.figures import result as figures
from hpc_enkbf.run import driver

CODE = """
import numpy as np
def push(t): return np.sin(t + np.arange(12))
def drift(x, t): return -60 * x - x**3 + push(t)[:, None]
def step(x, t, dt): return x * np.exp(-dt) + dt * push(t)[:, None]
"""
OWN = {"kind": "file", "dim": 12, "C": 1, "R1": 1, "R2": 1, "m0": 0, "P0": 1}
OFF_GRID = {"horizon": None, "output_every": None, "outputs": [5.3, 6.01, 6.7, 7.9]}
JOBS = {
    "b as a function": {
        "model": OWN | {"A": -1, "b": "code.py:push"},
        "filter": {"integrator": "rk4"},
    },
    "b in a file": {"model": {"kind": "file", "path": "model.h5"}},
    "stiff drift": {"model": OWN | {"kind": "python", "drift": "code.py:drift"}},
    "step": {"model": OWN | {"kind": "python", "step": "code.py:step"}},
    "transport": {"filter": {"variant": "transport"}, "levels": {"particles": [43, 18]}},
    "diffuse prior": {"model": {"initial_variance": 1e6}},
    "every interval": {"time": OFF_GRID | {"outputs": "data"}},
}


def write_inputs(folder, rows=9, push=1.0):
    write_data(folder)
    (folder / "code.py").write_text(CODE)
    times, samples = 5 + 0.5 * np.arange(rows), np.sin(np.arange(360.0) ** 2).reshape(12, 30)
    b = push * np.sin(times[:, None] + np.arange(12))
    write_model(folder / "model.h5", A=-1, C=1, R1=1, R2=1, initial=samples, b=b, b_time=times)


@pytest.mark.parametrize("within_a_step", [False, True])
@pytest.mark.parametrize("name", JOBS)
def test_a_stopped_job_resumes_to_the_same_numbers(name, within_a_step, tmp_path, monkeypatch):
    write_inputs(tmp_path)
    job = write_job(tmp_path, **ON_FILE | {"time": OFF_GRID} | JOBS[name])
    expected = uninterrupted(job)
    with monkeypatch.context() as patch:
        if within_a_step:
            patch.setattr(driver, "slice_length", lambda *_: 1)
        run_and_stop(job, 15 if within_a_step else 2)
    assert "Resuming at time" in command("run", job, "--resume").stderr
    assert_result(job, expected, tolerance=1e-10)
    assert attribute(job, "integrator") == {
        "b as a function": "rk4",
        "stiff drift": "implicit",
        "step": "step",
    }.get(name, "euler")


def test_a_horizon_off_the_grid_can_be_extended_twice(tmp_path):
    write_inputs(tmp_path)
    for folder in "one", "other":
        write_inputs(tmp_path / folder)
        command("run", write_job(tmp_path / folder, **ON_FILE, time={"horizon": 0.6}))
        job = write_job(tmp_path / folder, **ON_FILE, time={"horizon": 1.9, "output_every": 0.7})
        if folder == "one":
            run_and_stop(job, 2, "--resume")
        command("run", job, "--resume")
    expected = datasets(tmp_path / "one/result.h5")
    assert_result(job, expected)
    np.testing.assert_allclose(expected["time"] - 5, [0, 0.25, 0.5, 0.6, 0.7, 1.4, 1.9])


def test_a_resume_takes_more_forcing_but_not_other_forcing(tmp_path):
    write_inputs(tmp_path, rows=4)
    tables = ON_FILE | JOBS["b in a file"]
    command("run", write_job(tmp_path, **tables, time={"horizon": 1.0}))
    job = write_job(tmp_path, **tables)
    assert "b_time runs from 5 to 6.5" in command("run", job, "--resume", status=2).stderr
    write_inputs(tmp_path)
    with h5py.File(tmp_path / "model.h5", "r+") as model:
        model["b"][2] += 1
    assert "forcing or dynamics before time 6" in command("run", job, "--resume", status=2).stderr
    write_inputs(tmp_path)
    command("run", job, "--resume")
    assert_result(job, uninterrupted(job))


def test_a_resume_keeps_the_integrator_that_was_chosen(tmp_path):
    spring = {"model": OWN | {"dim": 2, "A": [[0, 3], [-3, 0]], "R1": 0}, "levels": {"first": 6}}
    command("run", write_job(tmp_path, **spring))
    job = write_job(tmp_path, **spring, time={"horizon": 12.0})
    assert 'integrator is "rk4"' in command("check", job).stderr
    assert '"euler" step of length 0.00390625 is unstable' in command("run", job, "--resume").stderr
    job = write_job(tmp_path, **spring, time={"horizon": 13.0}, filter={"integrator": "rk4"})
    assert "integrator was 'euler'" in command("run", job, "--resume", status=2).stderr


def test_a_forecast_is_marked_in_the_result_and_its_plots(tmp_path, monkeypatch):
    write_data(tmp_path)
    job = write_job(tmp_path, **ON_FILE, time={"horizon": 3.0})
    assert "a forecast from 7.2" in command("check", job).stdout
    assert "from time 7.2, where the data end" in command("run", job).stdout
    assert attribute(job, "data_end") == pytest.approx(7.2)
    assert not datasets(tmp_path / "result.h5")["sensor_presence"][-3:].any()
    monkeypatch.setattr(figures, "save", lambda figure, path: figure)
    for figure in figures.plot_result(tmp_path / "result.h5", tmp_path)[:2]:
        (shade,) = figure.axes[0].patches
        assert (shade.get_label(), shade.get_x()) == ("forecast", pytest.approx(7.2))


def test_the_notice_of_a_long_step_outlives_a_resume(tmp_path):
    job = write_job(tmp_path, model={"obs_variance": 1e-6})
    run_and_stop(job)
    shown = command("run", job, "--resume").stdout
    assert "variance is too large at time 0.25" in shown and "overconfident" not in shown
