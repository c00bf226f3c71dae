"""A compiled model that is cycled through its files gives the numbers of `run_filter`."""

import re
import subprocess

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_less
from restarts import contents, load
from shallow_water import prepare, shell

import hpc_enkbf as enkbf

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("shallow_water")]
MEMBERS, CYCLES, NAMES = 10, 3, ["h", "u", "v"]


@pytest.fixture(scope="module")
def cycled(tmp_path_factory):
    folder = prepare(tmp_path_factory.mktemp("example"), MEMBERS, CYCLES)
    shell("sh cycle.sh", folder)
    return folder


@pytest.mark.filterwarnings("ignore:The filter looks overconfident")  # So few members are.
def test_it_gives_the_numbers_of_a_run(cycled, tmp_path):
    first = load(cycled / "cycles/000/analysis")
    space, restart = enkbf.Space.of(first, NAMES), first.isel(member=0)

    def forecast(x, days):
        for name, field in space.unflatten(x).items():
            restart[name][0] = field.values
        restart.to_netcdf(tmp_path / "in.nc")
        subprocess.run([cycled / "model", "in.nc", "out.nc", str(days)], cwd=tmp_path, check=True)
        return space.flatten(xr.load_dataset(tmp_path / "out.nc"))

    def step(x, t, dt):
        return np.column_stack([forecast(one, dt) for one in x.T])

    model = enkbf.Model(step=step, R1=0.0, initial=space.flatten(first), space=space)
    near = enkbf.Localization("gaspari-cohn", 200.0)
    settings = enkbf.FilterSettings(analysis="letkf", inflation="auto", localization=near)
    keys = {"form": "points", "variables": ["h"], "time_unit": "days", "start": "2000-01-01"}
    with enkbf.read_observations(cycled / "cycles/*/readings.csv", **keys) as data:
        result = enkbf.run_filter(
            model, data, outputs="data", first=0, unit=5.0, particles=MEMBERS, settings=settings
        )

    # The files round h to 6e-5 m, and the model's waves pass that on to u and v.
    precision = np.where(np.arange(space.size) < space.layouts[0].states.stop, 2e-4, 2e-6)
    assert len(result.time) == CYCLES + 1
    for k in range(1, CYCLES + 1):
        members = space.flatten(load(folder := cycled / f"cycles/{k:03}/analysis")).astype(float)
        assert_array_less(abs(members.mean(axis=1) - result.mean[k]), precision)
        assert_array_less(abs(members.std(axis=1, ddof=1) - result.variance[k] ** 0.5), precision)
        assert xr.load_dataset(folder / "readings.nc").learnt > 0


def test_it_halves_the_error_on_withheld_readings(cycled):
    errors = dict(re.findall(r"(\w+): (\S+) m", shell("python score.py", cycled)))
    assert float(errors["analysis"]) < float(errors["forecast"]) < float(errors["free"]) / 2


def test_the_script_repeats_nothing(cycled):
    kept = contents(cycled / "cycles")
    assert not shell("sh cycle.sh", cycled) and contents(cycled / "cycles") == kept
