"""`enkbf analyse` with [[further]] gives the numbers of `analyse`, and keeps its guarantees."""

import io
import json
import shutil

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from restarts import (
    COARSE,
    NAMES,
    PAST,
    contents,
    load,
    member,
    write_further,
    write_job,
    write_members,
    write_readings,
)

from hpc_enkbf import FilterSettings, FixedEnsemble, InputError, Localization, Space, analyse
from hpc_enkbf.job.analysis import analyse_job_file, check_analysis_file
from hpc_enkbf.offline import outline
from hpc_enkbf.parallel import Comm
from hpc_enkbf.run.context import Context

NEAR, FAR = Localization("gaspari-cohn", 20.0), Localization("gaspari-cohn", 30.0)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("further")
    members, (coarse, past) = write_members(folder), write_further(folder)
    space = Space.of(past, NAMES)
    return folder, members, coarse, FixedEnsemble(space.flatten(past), space)


@pytest.fixture
def folder(written, tmp_path):
    shutil.copytree(written[0], tmp_path, dirs_exist_ok=True)
    write_readings(tmp_path)
    return tmp_path


def run(folder, further, **tables):
    analyse_job_file(write_job(folder, further, **tables), Context(Comm(), said := io.StringIO()))
    return said.getvalue()


def agree(folder, done):
    found, table = load(folder), xr.load_dataset(folder / "readings.nc")
    for name in NAMES:
        assert_allclose(found[name].squeeze(), done.ensemble[name].squeeze(), 0, 2e-6)
    for name in "forecast", "forecast_sd", "analysis", "status":
        assert_allclose(table[name], done.readings[name], 0, 2e-6)
    assert_allclose(json.loads(table.further)["weights"], done.weights, 1e-6)


@pytest.mark.slow
def test_two_cycles_are_those_of_analyse(written, folder):
    (_, members, coarse, past), keys = written, {"inflation": "auto", "gate": 4.0}
    settings = FilterSettings(analysis="letkf", localization=[NEAR, FAR, NEAR], **keys)
    kept, space, learnt = contents(folder / "coarse"), Space.of(members, NAMES), 0.0
    for seed, name, cycle in (0, "first", {}), (1, "next", {"previous": "first"}):
        points, output = write_readings(folder, seed=seed), {"folder": name, "increments": True}
        run(folder, [PAST, COARSE], filter=keys, cycle=cycle, output=output)
        done = analyse(members, points, space, settings, further=[past, coarse], learnt=learnt)
        agree(folder / name, done)
        after, learnt = load(folder / name / "further-1"), done.learnt
        assert_allclose(after.temp, done.further[1].temp, 0, 1e-10)
        change = (after.zeta - coarse.zeta).squeeze()
        assert_allclose(load(folder / name / "increments/further-1").zeta, change, 0, 1e-10)
    assert done.weights[1] != 1 / 3 and abs(change).max() > 0.1
    assert contents(folder / "coarse") == kept and not (folder / "next/further-0").exists()


def test_one_member_and_past_states(written, folder):
    (_, members, _, past), points = written, write_readings(folder)
    tables = {"filter": {"weights": [0.25, 0]}, "output": {"statistics": True}}
    run(folder, [PAST], ensemble={"files": "forecast/m01.nc"}, **tables)
    given = points, past.space, FilterSettings(localization=NEAR)
    done = analyse(members.isel(member=[0]), *given, further=[past], weights=[0.25, 0])
    agree(folder / "analysis", done)
    maps = xr.load_dataset(folder / "analysis/statistics.nc")
    spread = past.space.unflatten(past.states.std(axis=1, ddof=1) / 2)
    assert_allclose(maps.u_forecast_sd, spread.u, 0, 1e-6)
    assert maps.u_analysis_sd.mean() < 0.9 * maps.u_forecast_sd.mean()
    table = xr.load_dataset(folder / "analysis/readings.nc")
    assert table["rank"].max() == table.members == 7


@pytest.mark.slow
def test_it_is_safe_to_repeat(folder):
    run(folder, [COARSE])
    kept = contents(folder / "analysis")
    assert "Nothing was changed" in run(folder, [COARSE])
    again = [COARSE | {"files": "analysis/further-0/m*.nc"}]
    with pytest.raises(InputError, match="must not be assimilated twice"):
        run(folder, again, output={"folder": "again"})
    with pytest.raises(InputError, match="holds the input"):
        run(folder, again)
    with pytest.raises(InputError, match="What was learnt is of the ensembles"):
        run(folder, [PAST], cycle={"previous": "analysis"}, output={"folder": "next"})
    shutil.copy(folder / "coarse/m01.nc", folder / "coarse/m02.nc")
    with pytest.raises(InputError, match="differs in the further members"):
        run(folder, [COARSE])
    assert contents(folder / "analysis") == kept


@pytest.mark.slow
def test_bad_members_are_named_or_dropped(folder):
    (folder / "coarse/m03.nc").unlink()
    (folder / "past/2025.nc").write_bytes(b"CDF")
    with pytest.raises(InputError, match=r"members of further\[0\] cannot be used:\n  m03.nc is m"):
        run(folder, [COARSE])
    with pytest.raises(InputError, match=r"2025.nc is cut short.*\n.*further\[0\].may_drop"):
        run(folder, [PAST])
    assert not (folder / "analysis").exists()
    run(folder, [one | {"may_drop": 1} for one in (PAST, COARSE)])
    fine, coarse = (load(folder / name).zeta for name in ("analysis", "analysis/further-1"))
    assert coarse.sizes["member"] == 5
    assert_allclose(coarse.mean("member"), fine.mean("member").sel(x=coarse.x, y=coarse.y), 0, 1e-6)


def spoilt(folder, times=(24.0,), units="degC"):
    for k in 1, 2:
        one = member(k, times)
        one.assign(temp=one.temp.assign_attrs(units=units)).to_netcdf(folder / f"other{k}.nc")


@pytest.mark.parametrize(
    ("files", "tables", "message"),
    [
        ({"times": (12.0,)}, {}, r"further\[0\] are at 2024-03-01T12:00:00; expected 2024-03-02"),
        ({"times": (12.0, 24.0)}, {}, r"further\[0\] hold several times"),
        ({"units": "K"}, {}, 'has temp in "K"; expected "degC"'),
        ({}, {"filter": {"weights": [1.0]}}, "weights has 1 entries; expected a list of 2"),
        ({}, {"filter": {"localization": {"taper": "flat-top", "radius": 9.0}}}, "flat-top"),
        ({}, {"further": [{"files": "other1.nc"}]}, r"further\[0\].files gives 1 members"),
        ({}, {"further": [], "filter": {"weights": [1.0]}}, "there are none"),
    ],
)
def test_what_cannot_work_is_named(folder, files, tables, message):
    spoilt(folder, **files)
    with pytest.raises(InputError, match=message):
        run(folder, **{"further": [{"files": "other*.nc"}]} | tables)


def test_check_counts_all_ensembles(folder, capsys, monkeypatch):
    needs = []
    monkeypatch.setattr(outline, "check_memory", lambda memory, *_: needs.append(memory[0]))
    for further in [COARSE], [PAST, COARSE]:
        check_analysis_file(write_job(folder, further), Comm(), None)
    assert "6 fixed members" in (said := capsys.readouterr().out) and "radius 30" in said
    assert np.diff(needs) > 3 * 8 * 6 * Space.of(member(1), NAMES).size
