"""What a job with a lag shows: its outline, summary, figures and maps."""

import re

import h5py
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from runs import (
    MODULE,
    assert_result,
    before_call,
    command,
    request_stop,
    run_and_stop,
    started,
    uninterrupted,
    write_job,
)

import hpc_enkbf as enkbf
from hpc_enkbf.estimators.exact import ExactEstimator
from hpc_enkbf.figures.maps import map_figures

EXACT = {"filter": {"variant": "exact"}, "levels": {"first": 3, "particles": None}}
TORUS = {"dim": None, "shape": [4, 5]}
MASK = np.arange(12).reshape(3, 4) != 5
GRID = enkbf.Grid({"lat": [0.0, 1, 2], "lon": [0.0, 1, 2, 3]}, MASK)
B = np.random.default_rng(2).normal(size=(11, 3))
REDUCED = {"A": -0.2, "C": np.eye(3), "R1": 0.3, "R2": 1.0, "m0": np.zeros(3), "P0": 1.0}
REDUCED |= {"grid": GRID, "to_grid": B}


@pytest.mark.parametrize("lag", [0.6, 100.0])
@pytest.mark.parametrize("data", [{}, {"twin": {"every": 0.25}}], ids=["continuous", "snapshots"])
def test_an_exact_job_is_unchanged_by_a_stop_and_an_extension(tmp_path, lag, data):
    keys = {"output": {"lag": lag, "components": [3, 1]}} | EXACT | data
    job = write_job(tmp_path, time={"horizon": 1.5}, **keys)
    with before_call(4, request_stop, ExactEstimator):
        command("run", job, status=75)
    assert "wait for data" in command("show", tmp_path / "result.h5").output
    command("run", job, "--resume")
    command("run", write_job(tmp_path, **keys), "--resume")
    assert_result(job, whole := uninterrupted(job), 1e-12)
    assert (whole["smoothed_variance"][:-1] < whole["variance"][:-1]).all()


def test_show_puts_the_smoother_beside_the_filter(tmp_path):
    command("run", write_job(tmp_path, output={"lag": 0.5}, **EXACT))
    found = re.findall(
        r"(\S+), and the filter's (\S+)", command("show", tmp_path / "result.h5").output
    )
    with xr.open_dataset(tmp_path / "result.h5") as result:
        squares = [result[f"{kind}variance"] for kind in ("smoothed_", "")]
        squares += [(result[f"{kind}mean"] - result["truth"]) ** 2 for kind in ("smoothed_", "")]
        right = [float(np.sqrt(one[2:].mean("state")).mean()) for one in squares]
    assert_allclose(np.array(found, float).ravel(), right, 5e-3)


def test_check_names_the_lag_and_its_memory(tmp_path):
    model = {"kind": "ou-blocks", "dim": 1000}
    job = write_job(tmp_path, model=model, output={"lag": 0.9})
    found = re.search(r"lag of 0.9 holds up to (\d) .* in (\S+) M", command("check", job).output)
    assert int(found[1]) >= 3 and float(found[2]) > 3 * 8 * 1000 * (43 + 2 * 27) / 2**20
    assert "Smoother" not in command("check", write_job(tmp_path)).output


@pytest.mark.slow
def test_a_result_that_still_waits_is_shown_and_drawn(tmp_path):
    run_and_stop(write_job(tmp_path, model=TORUS, output={"lag": 0.5}, levels={"replicas": 2}), 6)
    assert "the last 2 output(s) wait" in (shown := command("show", tmp_path / "result.h5").output)
    assert "nan" not in shown
    assert "result-smoothed-map.png" in command("plot", tmp_path / "result.h5").output
    with h5py.File(tmp_path / "result.h5") as result:
        painted = map_figures(result)["smoothed-map"].axes[0].collections[0].get_array()
        assert_array_equal(np.sort(painted, None), np.sort(result["smoothed_mean"][-3]))


@pytest.mark.parametrize("kind", ["exact", "levels", "hierarchy"])
def test_a_reduced_model_is_smoothed_on_its_grid(kind):
    model, times = enkbf.Model(**REDUCED), np.arange(1.0, 4)
    data = enkbf.Observations(times, snapshot=np.eye(3), start=0)
    plan = {"settings": enkbf.FilterSettings("exact")}
    variance = enkbf.run_filter(model, data, lag=2, **plan).smoothed_variance
    if kind != "exact":
        plan = {"first": 3, "particles": [3000, 1000]}
    if kind == "hierarchy":
        model = enkbf.Hierarchy([model, model])
    result = enkbf.run_filter(model, data, lag=2, **plan)
    found = result.to_xarray()
    assert_allclose(found["smoothed_mean"].values[:, MASK], result.smoothed_mean @ B.T, atol=1e-12)
    assert_array_equal(found["state_smoothed_mean"], result.smoothed_mean)
    tolerance = 1e-9 if kind == "exact" else 0.2  # The states are independent.
    assert_allclose(found["smoothed_variance"].values[:, MASK], variance @ B.T**2, tolerance)


@pytest.mark.parametrize("reduced", [False, True])
def test_a_job_writes_smoothed_maps_on_a_grid(tmp_path, reduced):
    whole = REDUCED | {"C": np.eye(11), "m0": np.zeros(11)}
    del whole["to_grid"]
    enkbf.write_model(tmp_path / "model.h5", **(REDUCED if reduced else whole))
    model = {"kind": "file", "path": "model.h5", "dim": None}
    command("run", write_job(tmp_path, model=model, output={"lag": 0.5, "grid": True}))
    with xr.open_dataset(tmp_path / "result.h5") as result:
        right = result["smoothed_mean"].values @ (B.T if reduced else np.eye(11))
        assert not reduced or result["smoothed_grid_mean"].dims == ("time", "cell")
    for name, group in ("result-grid.nc", None), ("result.h5", "grid"):
        with xr.open_dataset(tmp_path / name, group=group) as maps:
            assert_allclose(maps["smoothed_mean"].values[:, MASK], right, atol=1e-12)
            assert maps["smoothed_variance"][:, 1, 1].isnull().all()


def test_and_on_the_grid_of_a_file(tmp_path):
    axes = {"lat": ("lat", [0.0, 1, 2], {"units": "degrees_north"})}
    axes["lon"] = "lon", [0.0, 1, 2, 3], {"units": "degrees_east"}
    sea = ("lat", "lon"), np.where(MASK, 280.0, np.nan), {"units": "K"}
    xr.Dataset({"temp": sea}, axes).to_netcdf(tmp_path / "sea.nc")
    (tmp_path / "buoys.csv").write_text("time,lon,lat,value,variance\n0,3,2,281,1\n1,3,2,283,1\n")
    model = {"kind": "file", "dim": None, "A": 0.0, "R1": 0.0, "P0": 1.0, "m0": "sea.nc"}
    job = write_job(
        tmp_path,
        model=model | {"space": {"path": "sea.nc", "variables": ["temp"]}},
        observations={"path": "buoys.csv", "form": "points"},
        time={"horizon": 1.0},
        output={"lag": 100.0, "grid": True},
        **EXACT,
    )
    command("run", job)
    with xr.open_dataset(tmp_path / "result-grid.nc") as maps:
        assert_allclose(maps["temp_smoothed_mean"][:, 2, 3], 280 + 4 / 3)
        assert_allclose(maps["temp_smoothed_variance"][:, 2, 3], 1 / 3)
        assert maps["temp_smoothed_variance"].attrs["units"] == "(K)^2"


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys", [EXACT, {"levels": {"particles": [43]}}], ids=["exact", "ensemble"]
)
def test_ranks_do_not_change_a_smoothed_map(tmp_path, keys):
    enkbf.write_model(tmp_path / "model.h5", **REDUCED)
    model = {"kind": "file", "path": "model.h5", "dim": None}
    job = write_job(tmp_path, model=model, output={"lag": 0.5}, **keys)
    with started(*MODULE, "run", job, ranks=3) as process:
        assert (process.communicate(timeout=60), process.returncode)[1] == 0
    assert_result(job, uninterrupted(job), 1e-10)


def test_an_exact_job_that_stops_within_a_cycle_keeps_its_past(tmp_path):
    enkbf.write_model(
        tmp_path / "model.h5", A=-0.3, R1=1.0, m0=[0.0, 0], P0=1.0, state_coords=[0, 1]
    )
    rows = (f"{k / 10},{k % 3 / 2},{np.sin(k)},0.5\n" for k in range(21))
    (tmp_path / "points.csv").write_text("time,x,value,variance\n" + "".join(rows))
    job = write_job(
        tmp_path,
        model={"kind": "file", "path": "model.h5", "dim": None},
        observations={"path": "points.csv", "form": "points", "cycle": 1.0},
        output={"lag": 1.0},
        **EXACT,
    )
    with before_call(3, request_stop, ExactEstimator):
        command("run", job, status=75)
    command("run", job, "--resume")
    assert_result(job, whole := uninterrupted(job), 1e-12)
    assert (whole["smoothed_variance"][1] < whole["variance"][1] / 1.5).all()
