"""What a job can store, how xarray sees it, and its figures."""

from pathlib import Path

import h5py
import matplotlib.image
import numpy as np
import pytest
import xarray
from runs import MODULE, invoke, load

JOB = """\
[model]
kind = "advection-diffusion"
shape = [5, 6]
observe_every = 2
[time]
horizon = 1.0
output_every = 0.25
[filter.localization]
radius = 2.5
[levels]
first = 3
particles = [150, 20]
replicas = 2
[output]
path = "result.h5"
"""
EXTRAS = 'components = [7, 2, 29]\nphi = "mine.py:phi"\nfinal_ensemble = true\n'


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text("def phi(x):\n    return x[[7, 2]]")

    def run(job, *flags):
        Path("job.toml").write_text(job)
        return invoke("run", "job.toml", *flags)

    return run


@pytest.mark.parametrize("engine", [None, "netcdf4", "h5netcdf"])
def test_xarray_sees_named_dimensions_and_coordinates(run, engine):
    assert "Expectation of phi" in run(JOB + EXTRAS).stdout
    with xarray.open_dataset("result.h5", engine=engine) as result:
        assert result["mean"].dims == result["stderr"].dims == ("time", "state")
        assert set(result.dims) == {"time", "state", "sensor", "site", "window", "quantity"}
        assert result["state"].values.tolist() == [7, 2, 29]
        point = result["mean"].sel(state=29, time=0.5)
        assert (point.x, point.y, point) == (4, 5, load("mean")[2, 2])
        np.testing.assert_allclose(result["phi"], result["mean"][:, :2])
        np.testing.assert_allclose(result["phi_stderr"], result["stderr"][:, :2])
        assert result.attrs["status"] == "complete"
    with xarray.open_dataset("result.h5", group="levels/4", engine=engine) as level:
        assert level["mean"].dims == ("time", "state")
        assert level["ensemble"].dims == ("replica", "component", "particle")


def test_final_ensembles_come_whole_from_any_ranks(run, python):
    run(JOB + "final_ensemble = true\nkeep_checkpoint = false")
    fine, coarse = load("levels/4/ensemble"), load("levels/4/coarse_ensemble")
    np.testing.assert_allclose((fine - coarse).mean(axis=(0, 2)), load("levels/4/mean")[-1])
    first = load("levels/3/ensemble")
    assert first.shape == (2, 30, 150) and not Path("result.h5.work").exists()
    assert python(*MODULE, "run", "job.toml", "--overwrite", ranks=5).returncode == 0
    np.testing.assert_allclose(load("levels/3/ensemble"), first, atol=1e-10)


def test_an_extension_keeps_its_outputs_and_refuses_others(run):
    run(JOB + EXTRAS)
    longer = JOB.replace("horizon = 1.0", "horizon = 3.0")
    assert "output.components" in run(longer + EXTRAS.replace("29", "28"), "--resume").stderr
    assert "phi changed" in run(longer + EXTRAS.replace("phi =", "#"), "--resume").stderr
    assert run(longer + EXTRAS, "--resume").exit_code == 0
    names = (
        "mean",
        "phi",
        "innovation_ratio",
        "sensor_reading",
        "log_likelihood",
        "levels/3/ensemble",
    )
    extended = [load(name) for name in names]
    run(longer + EXTRAS, "--overwrite")
    for name, values in zip(names, extended, strict=True):
        np.testing.assert_array_equal(values, load(name), err_msg=name)


def test_the_summary_warns_of_an_overconfident_filter(run):
    healthy = (
        JOB.replace("[5, 6]", "[20, 20]").replace("1.0", "8.0").replace("observe_every = 2", "")
    )
    assert "overconfident" not in run(healthy).stdout
    starved = healthy.replace("[filter.localization]\nradius = 2.5", "").replace("150, 20", "6")
    assert (
        "overconfident"
        in run(
            starved.replace("shape", "diffusion = 0.0\nadvection = 0.0\nshape"), "--overwrite"
        ).stdout
    )


@pytest.mark.parametrize(
    ("job", "names"),
    [
        (JOB, {"mean", "error", "levels", "map"}),
        (JOB + "components = [3]", {"mean", "error", "levels", "map"}),
        (JOB + EXTRAS, {"mean", "error", "levels", "map", "phi"}),
        (JOB.replace("[5, 6]", "[2]").replace("replicas = 2", ""), {"mean", "error", "levels"}),
    ],
    ids=["torus", "one component", "phi", "two states"],
)
def test_plot_draws_each_figure(run, job, names):
    run(job)
    assert invoke("plot", "result.h5", "--out", "figures").exit_code == 0
    assert {path.stem.removeprefix("result-") for path in Path("figures").iterdir()} == names
    for path in Path("figures").iterdir():
        coloured = np.ptp(matplotlib.image.imread(path)[..., :3], axis=2) > 0.2
        assert coloured.sum() > 100, path
    assert "does not hold component 99" in invoke("plot", "result.h5", "--component", "99").stderr


def test_dates_reach_the_result(run):
    Path("data.csv").write_text("date;a\r\n30.01.2024;1,5\r\n31.01.2024;2\r\n", encoding="utf-16")
    model = '[model]\nkind = "file"\nA = -1\nC = 1\nR1 = 1\nR2 = 1\nP0 = 1\nm0 = 0\ndim = 1\n'
    data = '[observations]\npath = "data.csv"\nform = "rate"\ntime_unit = "days"\n'
    done = run(
        f"{model}{data}[time]\nhorizon = 2\n[levels]\ntolerance = 0.1\n[output]\npath = 'result.h5'"
    )
    assert done.exit_code == 0, done.output
    with xarray.open_dataset("result.h5") as result, h5py.File("result.h5") as raw:
        assert result["time"].dt.day.values.tolist() == [29, 31]
        assert result["sensor_name"].values.tolist() == ["a"]
        assert raw["sensor_reading"][-1] == pytest.approx(1.75)
