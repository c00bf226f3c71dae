"""Snapshots and points in jobs: their files, checkpoints, plots and published scores."""

import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from runs import MODULE, ROOT, assert_result, command, run_and_stop, uninterrupted, write_job

import hpc_enkbf as enkbf
from hpc_enkbf.observations import points

pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "time": RNG.choice([0.1, 0.33, 0.7, 1.25, 2.0], 60),
        "x": RNG.uniform(0, 12, 60),
        "value": RNG.normal(4, 1, 60),
        "variance": RNG.uniform(0.1, 1, 60),
    }
)
LOCAL = {"localization": {"radius": 3.0}, "inflation": "auto", "gate": 4.0}


def store(folder, kind, columns):
    """Write flat columns, or for HDF5 and netCDF tables too."""
    path = folder / f"obs.{kind}"
    if kind == "csv":
        pd.DataFrame(columns).to_csv(path, index=False)
    elif kind == "h5":
        with h5py.File(path, "w") as file:
            file.update({name: np.asarray(values) for name, values in columns.items()})
    else:
        import xarray

        axes = "row", "sensor"
        data = {name: (axes[: np.ndim(v)], np.asarray(v)) for name, v in columns.items()}
        xarray.Dataset(data).to_netcdf(path, engine="netcdf4")
    return path


def assert_same(found, expected):
    assert found.start == expected.start
    np.testing.assert_allclose(found.time, expected.time)
    for k in range(len(expected.time)):
        for ours, theirs in zip(found.snapshot(k)[:3], expected.snapshot(k)[:3], strict=True):
            assert (ours is None) == (theirs is None)
            np.testing.assert_allclose(
                ours if theirs is not None else 0, 0 if theirs is None else theirs
            )


@pytest.mark.parametrize("kind", ["csv", "h5", "nc"])
def test_points_come_from_any_format_in_pieces(tmp_path, kind, monkeypatch):
    expected = enkbf.Points(
        *(TABLE[name].to_numpy() for name in ("time", "value", "variance", "x"))
    )
    monkeypatch.setattr(points, "PIECE_ROWS", 7)
    with enkbf.read_observations(store(tmp_path, kind, TABLE), form="points") as found:
        assert_same(found, expected)
    other = {"time": TABLE.time, "place": TABLE.x, "T": TABLE.value, "error": TABLE.variance**0.5}
    path, keys = store(tmp_path, kind, other), {"variables": ["T"], "coords": ["place"]}
    with enkbf.read_observations(path, form="points", sd="error", **keys) as found:
        assert_same(found, expected)
    with pytest.raises(enkbf.InputError, match="error may hold either"):
        enkbf.read_observations(path, form="points", **keys)


@pytest.mark.parametrize("kind", ["csv", "h5", "nc"])
def test_snapshots_come_from_any_format(tmp_path, kind):
    time, values, variance = np.array([1, 1.5, 4]), *RNG.uniform(1, 2, (2, 3, 2))
    values[1, 0] = np.nan
    expected = enkbf.Observations(time, snapshot=values, variance=variance, start=0.5)
    columns, keys = {"time": time, "snapshot": values, "variance": variance}, {}
    if kind == "csv":
        columns = {"time": time} | dict(zip("abcd", [*values.T, *variance.T], strict=True))
        keys = {"variance": ["c", "d"]}
    path = store(tmp_path, kind, columns)
    with enkbf.read_observations(path, form="snapshot", start=0.5, **keys) as found:
        assert_same(found, expected)


JOBS = {
    "points": {
        "observations": {"path": "obs.csv", "form": "points", "start": 0.0},
        "filter": LOCAL,
    },
    "twin": {"twin": {"every": 0.3}, "filter": {"variant": "vanilla", "inflation": "auto"}},
    "moving twin": {"twin": {"every": 0.25, "readings": 5, "variance": 0.5}, "filter": LOCAL},
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "points")) for name in JOBS]
)
def test_a_stopped_job_resumes_on_other_ranks_and_plots(tmp_path, name, python):
    store(tmp_path, "csv", TABLE)
    job = write_job(tmp_path, output={"forecast": True}, **JOBS[name])
    expected = uninterrupted(job)
    run_and_stop(job, 5)
    done = python(*MODULE, "run", job, "--resume", ranks=3)
    assert "Resuming at time" in done.stderr, done.stderr
    assert_result(job, expected, 1e-10)
    assert re.search(r"Readings +\d+ used", done.stdout)
    assert "Wrote" in command("plot", tmp_path / "result.h5").output


def test_a_kill_during_an_analysis_loses_nothing(tmp_path, python):
    (tmp_path / "model.py").write_text(
        "import os, pathlib\n"
        "calls = []\n"
        "def observe(x):\n"
        "    calls.append(0)\n"
        "    if len(calls) == 400 and pathlib.Path(__file__).with_name('fuse').exists():\n"
        "        os.kill(os.getpid(), 9)\n"
        "    return x + 0.1 * x**3\n"
    )
    places = list(range(6))
    fields = {"A": -1, "R1": 1, "R2": 0.5, "m0": 0, "P0": 1, "observe": "model.py:observe"}
    model = {"kind": "python", "dim": 6, "state_coords": places, "obs_coords": places} | fields
    job = write_job(tmp_path, model=model, twin={"every": 0.2}, filter=LOCAL)
    expected = uninterrupted(job)
    (tmp_path / "fuse").touch()
    assert python(*MODULE, "run", job).returncode == -9
    (tmp_path / "fuse").unlink()
    assert "Resuming at time" in python(*MODULE, "run", job, "--resume", ranks=2).stderr
    assert_result(job, expected, 1e-10)


def test_changed_readings_refuse_a_resume(tmp_path):
    store(tmp_path, "csv", TABLE)
    run_and_stop(job := write_job(tmp_path, **JOBS["points"]), 5)
    store(tmp_path, "csv", TABLE.assign(x=TABLE.x + 0.01))
    assert "already used" in command("run", job, "--resume", status=2).output


@pytest.mark.parametrize("name", ["lorenz63", "lorenz96"])
@pytest.mark.slow
def test_a_published_test_meets_its_score(tmp_path, name):
    job = shutil.copy(ROOT / "jobs" / "benchmarks" / f"{name}.toml", tmp_path)
    limit = float(re.search(r"at most (\d\.\d+)", Path(job).read_text())[1])
    assert float(re.search(r"Score +([\d.]+)", command("run", job).output)[1]) <= limit


def test_the_global_example_tracks_its_truth_on_a_coarser_grid(tmp_path, python):
    for name in "global-100k.toml", "global_tracer.py":
        text = (ROOT / "jobs" / name).read_text()
        (tmp_path / name).write_text(text.replace("20_000", "400").replace("500.0", "3500.0"))
    assert python("global_tracer.py", 32).returncode == 0
    command("run", tmp_path / "global-100k.toml")
    with h5py.File(tmp_path / "global-100k.h5") as result:
        truth, mean = result["truth"][-1], result["mean"][-1]
        assert result["readings_used"][-1] == 8 * 400
    assert np.std(mean - truth) < 0.5 * np.std(truth)
