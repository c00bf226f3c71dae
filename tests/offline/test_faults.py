"""Bad members are named, nothing is lost, and nothing is assimilated twice."""

import errno
import os
import shutil

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from restarts import NAMES, contents, load, member, write_job, write_members, write_readings
from runs import command

from hpc_enkbf import FilterSettings, Localization, Space, analyse


@pytest.fixture
def folder(tmp_path):
    write_members(tmp_path, "NETCDF3_CLASSIC")
    write_readings(tmp_path)
    return tmp_path


def refused(job, *words, status=2, flags=()):
    before = contents(job.parent)
    message = command("analyse", job, *flags, status=status).output
    assert all(word in message for word in words), message
    assert contents(job.parent) == before


def setting(name, index, value):
    def spoil(path):
        with netCDF4.Dataset(path, "r+") as file:
            file[name][index] = value

    return spoil


def changed(function):
    return lambda path: function(member(9)).to_netcdf(path)


FAULTS = {
    "is missing": lambda path: path.unlink(),
    "is cut short": lambda path: os.truncate(path, path.stat().st_size - 8),
    "is cut short, damaged": lambda path: path.write_bytes(b""),
    "has blown up, or has other land: its u": setting("u", (0, 1, 2, 3), np.nan),
    "has blown up, or was never written": setting("zeta", ..., np.inf),
    "has blown up: its temp spans": setting("temp", (0, 1, 2, 3), 1e5),
    "is at another time (2024-03-01T18:00:00; most have 2024-03-02T00:00:00)": setting(
        "time", 0, 18
    ),
    "is on another grid: its y differs": setting("y", 0, -1.0),
    "is on another grid: its temp has other dimensions": changed(lambda one: one.isel(x=slice(9))),
    "has no variable u": changed(lambda one: one.drop_vars("u")),
    "has temp in other units": changed(
        lambda one: one.assign(temp=one.temp.assign_attrs(units="K"))
    ),
}


@pytest.mark.parametrize("name", ["m01.nc", "m04.nc"])
@pytest.mark.parametrize("words", FAULTS)
def test_a_bad_member_is_named_before_any_work(folder, words, name):
    FAULTS[words](folder / "forecast" / name)
    job = write_job(folder, ensemble={"size": 7} if name == "m01.nc" else {})
    refused(job, f"{name} {words}", "1 of the 7 members", "may_drop")


@pytest.mark.parametrize("together", [False, True])
def test_dropped_members_are_refilled_about_the_same_mean(tmp_path, together):
    members, points = write_members(tmp_path, together=together), write_readings(tmp_path)
    if together:
        setting("temp", [0, 3], np.nan)(tmp_path / "forecast/m01.nc")
    else:
        (tmp_path / "forecast/m04.nc").unlink()
        os.truncate(tmp_path / "forecast/m01.nc", 3000)
    refused(write_job(tmp_path, ensemble={"may_drop": 1}), "2 of the 7")
    told = command("analyse", write_job(tmp_path, ensemble={"may_drop": 2})).output
    assert "It is dropped and refilled" in told
    sound = members.isel(member=[1, 2, 4, 5, 6])
    space = Space.of(sound, NAMES)
    settings = FilterSettings(localization=Localization("gaspari-cohn", 20.0), analysis="letkf")
    done = analyse(space.flatten(sound), points, space, settings)
    found = load(tmp_path / "analysis")
    assert_allclose((x := space.flatten(found)).mean(axis=1), done.ensemble.mean(axis=1), 0, 2e-6)
    assert 0.8 < x.std(axis=1, ddof=1).mean() / done.ensemble.std(axis=1, ddof=1).mean() < 1.2
    assert np.abs(x[:, :, None] - x[:, None]).mean(axis=0)[~np.eye(7, dtype=bool)].min() > 0.02
    assert set(found.steps.values) == set(sound.steps.values)


def test_a_value_beyond_its_packing_is_an_error(tmp_path):
    write_members(tmp_path, packed=True)
    (tmp_path / "obs.csv").write_text("time,x,y,z,field,value,variance\n0,9,9,5,temp,40,1e-4\n")
    refused(write_job(tmp_path), "temp in m01.nc no longer fits its packing", "-27.768 to 37.767")


def test_a_value_beyond_the_valid_range_is_an_error(folder):
    for path in (folder / "forecast").iterdir():
        with netCDF4.Dataset(path, "r+") as file:
            file["temp"].valid_max = np.float32(15)
    (folder / "obs.csv").write_text("time,x,y,z,field,value,variance\n0,9,9,5,temp,16,1e-4\n")
    refused(write_job(folder), "temp in m01.nc no longer fits")


def test_running_it_again_changes_nothing(folder):
    command("analyse", job := write_job(folder))
    done = contents(folder)
    assert "holds this analysis already" in command("analyse", job).output
    assert contents(folder) == done
    write_readings(folder, seed=1)
    refused(job, "differs in the readings", "--overwrite")
    (folder / "analysis/notes.txt").write_text("mine")
    refused(job, "would delete notes.txt", flags=["--overwrite"])
    (folder / "analysis/notes.txt").unlink()
    command("analyse", job, "--overwrite")
    assert (folder / "analysis/m01.nc").read_bytes() != done[folder / "analysis/m01.nc"]
    (folder / "analysis/m02.nc").unlink()
    refused(job, "without its m02.nc")


def test_analysed_members_never_meet_the_same_readings(folder):
    command("analyse", write_job(folder))
    again = {"ensemble": {"files": "analysis/m*.nc"}, "output": {"folder": "twice"}}
    refused(write_job(folder, **again), "m01.nc", "assimilated twice")
    for path in (folder / "analysis").glob("m*.nc"):
        shutil.copy(path, folder / "forecast")
    refused(write_job(folder), "assimilated twice", flags=["--overwrite"])


@pytest.mark.parametrize("where", [(os, "pwritev"), (shutil, "copyfile"), (os, "fsync")], ids=str)
def test_a_full_disk_leaves_nothing_behind(folder, monkeypatch, where):
    real, calls = getattr(*where), iter(range(100))

    def full(*arguments):
        if next(calls) == 3:
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(*arguments)

    monkeypatch.setattr(*where, full)
    refused(job := write_job(folder), "No space left", status=1)
    assert not (folder / "analysis").exists()
    command("analyse", job)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"output": {"folder": "forecast"}}, "holds the input"),
        ({"output": {"folder": "."}}, "holds the input"),
        ({"output": {"folder": "obs.csv/x"}}, "no folder that you can write in"),
        ({"output": {"path": "x.h5"}}, "unknown key output.path"),
        ({"ensemble": {"files": "forecast/x*.nc"}}, "there is no file"),
        ({"ensemble": {"files": "forecast/m01.nc"}}, "gives 1 members"),
        ({"ensemble": {"files": ["forecast/m*.nc", "forecast/m01.nc"]}}, "each member once"),
        ({"ensemble": {"variables": ["tmp"]}}, "has no variable tmp; found"),
        ({"ensemble": {"variables": ["zeta", "temp"]}}, "A reading has the field 'u'"),
        ({"observations": {"form": "snapshot"}}, "needs a model's sensors"),
        ({"observations": {"window": 1.0}}, "cycle.before"),
        ({"filter": {"variant": "exact"}}, "need a model"),
        ({"filter": {"localization": "auto"}}, "need a model"),
        ({"filter": {"variant": "vanilla"}}, "cannot take variant"),
        ({"cycle": {"previous": "forecast"}}, "holds no finished analysis"),
    ],
    ids=str,
)
def test_a_bad_job_is_named(folder, changes, words):
    refused(write_job(folder, **changes), words)


def test_check_tells_what_it_found_and_writes_nothing(folder):
    job, before = write_job(folder), contents(folder)
    told = command("check", job, "--ranks", 4).output
    assert (
        "7, from m01.nc to m07.nc" in told and "for each of 4 ranks" in told and "on land" in told
    )
    assert contents(folder) == before
    assert "enkbf analyse" in command("run", job, status=2).output


def test_readings_of_another_time_or_unit_are_warned_of(folder):
    write_readings(folder, hours=(240, 241))
    assert "but the readings run from 2024-03-11" in command("analyse", write_job(folder)).output
    rows = "".join(f"0,{x},9,5,temp,283.1,0.1\n" for x in range(30))
    (folder / "obs.csv").write_text("time,x,y,z,field,value,variance\n" + rows)
    assert "constant offset" in command("analyse", folder / "job.toml", "--overwrite").output
    assert "constant offset" in xr.load_dataset(folder / "analysis/readings.nc").warnings


def test_a_date_beside_a_bare_counter_is_the_members_time(tmp_path):
    """As in NEMO's output."""
    (tmp_path / "forecast").mkdir()
    for k, hour in enumerate([24.0, 48.0, 24.0], 1):
        one = member(k, (hour,))
        one = one.assign_coords(time_centered=one.time.variable.to_base_variable(), time=[0.0])
        one.to_netcdf(tmp_path / f"forecast/m{k}.nc")
    write_readings(tmp_path)
    said = command("check", write_job(tmp_path), status=2).output
    assert "m2.nc is at another time (2024-03-03" in said


def test_a_duration_is_read_with_any_space_or_else_explained(folder):
    said = command("check", write_job(folder, cycle={"before": "six hours"}), status=2).output
    assert 'cycle.before is "six hours"' in said and 'a duration such as "6 hours"' in said
    plain, pasted = (
        command("check", write_job(folder, cycle={"before": "0 hours", "after": after})).output
        for after in ("6 hours", "6\u00a0hours")
    )
    assert "90 outside the window" in plain and "90 outside the window" in pasted
