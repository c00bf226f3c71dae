"""A variable that is a single number is a parameter, in restart files and in Datasets."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from restarts import NAMES, load, member, write_job, write_readings
from runs import command

import hpc_enkbf as enkbf

VARIABLES = ["warmth", *NAMES]


@pytest.mark.parametrize(
    ("analysis", "times", "timed"),
    [("letkf", (24.0,), False), ("flow", (24.0,), True), ("letkf", (12.0, 24.0), True)],
)
@pytest.mark.slow
def test_the_command_finds_what_analyse_does(tmp_path, analysis, times, timed):
    (tmp_path / "forecast").mkdir()
    for k, warmth in enumerate(3 * np.random.default_rng(0).normal(size=16), 1):
        own = member(k, times)
        own = own.assign(
            temp=own.temp + warmth,
            warmth=("time", np.full(len(times), warmth)) if timed else warmth,
        )
        own.to_netcdf(tmp_path / f"forecast/m{k:02}.nc")
    members, points = load(tmp_path / "forecast"), write_readings(tmp_path, hours=(times[0], 24))
    tables = {"ensemble": {"variables": VARIABLES}, "filter": {"analysis": analysis}}
    job = write_job(tmp_path, output={"statistics": True, "increments": True}, **tables)
    command("check", job)
    command("analyse", job)
    command("show", tmp_path / "analysis")
    space, near = enkbf.Space.of(members, VARIABLES), enkbf.Localization("gaspari-cohn", 20.0)
    settings = enkbf.FilterSettings(localization=near, analysis=analysis)
    expected = enkbf.analyse(members, points, space, settings).ensemble
    found = load(tmp_path / "analysis")
    for name in VARIABLES:
        assert_allclose(found[name], expected[name], 0, 1e-9)
    # The readings have no warmth, and the members' own waves hide it to within about 0.5.
    assert abs(found.warmth.mean()) < 1 and 0.15 < found.warmth.std() < 1.2
    if len(times) == 1:
        assert_allclose(space.unflatten(space.flatten(found)).warmth, found.warmth.squeeze())
    if analysis == "flow":
        command("plot", tmp_path / "analysis")


def test_a_run_on_such_a_space_names_the_parameter():
    source = member(1).isel(time=0).assign(warmth=2.0)
    space = enkbf.Space.of(source, ["warmth", "zeta"])
    model = enkbf.Model(A=0.0, R1=0.0, m0=space.flatten(source), P0=1e-6, space=space)
    settings = enkbf.FilterSettings(localization=enkbf.Localization("gaspari-cohn", 20.0))
    data = enkbf.Points([1.0], [0.0], 1.0, [[9.0, 9.0]], start=0.0)
    maps = enkbf.run_filter(model, data, first=0, particles=8, settings=settings).to_xarray()
    assert maps.warmth_mean.dims == ("time",)
    assert_allclose(maps.warmth_mean, 2.0, atol=0.01)
