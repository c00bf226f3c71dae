"""`enkbf init` writes a job that runs, and asks for what the files do not say."""

import tomllib

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from restarts import NAMES, load, member, write_job, write_members, write_readings
from runs import command

CASTS = pd.DataFrame({"time": "2024-03-02", "x": [9, 12, 90], "y": 9, "z": 20, "TEMP": 9.5})


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def init(*arguments):
    """The job's text, and its keys with "?" for each that it asks for."""
    said = command("init", *arguments).output
    with open("job.toml") as file:
        text = file.read()
    assert text.count("FILL_IN") == said.count("\n  ")
    return text, tomllib.loads(text.replace("FILL_IN", '"?"'))


def write_maps(folder, pattern):
    (folder / "obs.csv").write_text("time,x,y,value,variance\n2024-03-02,9,9,0.5,1\n")
    for k in 1, 2, 3:
        (path := folder / pattern.format(k)).parent.mkdir(exist_ok=True)
        member(k)[["zeta"]].assign(bottom=member(0).zeta).to_netcdf(path)
    return pattern.format(1)


@pytest.mark.parametrize("together", [False, True])
def test_its_job_gives_what_one_by_hand_does(tmp_path, together):
    write_members(tmp_path, together=together)
    write_readings(tmp_path)
    text, job = init("forecast/m01.nc", "obs.csv")
    assert job["ensemble"]["variables"] == [*NAMES, "salt"]
    assert job["filter"] == {"localization": {"radius": 30.0}}
    command("analyse", "job.toml")
    used = int(xr.load_dataset("analysis/readings.nc").used.sum())
    for words in "7 members", "90 readings, at 2024-03-02", f" {used} inside", "staggered":
        assert words in text
    keys = {"filter": {"analysis": None, **job["filter"]}, "output": {"folder": "by hand"}}
    command("analyse", write_job(tmp_path, **keys))
    xr.testing.assert_allclose(load(tmp_path / "analysis").temp, load(tmp_path / "by hand").temp)


def test_it_asks_for_an_error_and_a_vertical_and_cannot_run_without(tmp_path):
    write_members(tmp_path)
    CASTS.rename(columns={"z": "depth"}).to_csv("casts.csv", index=False)
    text, job = init("forecast/m03.nc", "casts.csv")
    assert job["observations"] == {
        "path": "casts.csv",
        "variables": ["temp"],
        "sd": "?",
        "coords": "?",
    }
    assert '["x", "y", "depth"]' in text and "2 inside, 1 outside the domain" in text
    assert "Settle its FILL_IN" in command("check", "job.toml", status=2).output
    settled = text.replace("FILL_IN", "0.5", 1).replace("FILL_IN", '["x", "y", "depth"]')
    (tmp_path / "job.toml").write_text(settled)
    command("analyse", "job.toml")
    assert_array_equal(xr.load_dataset("analysis/readings.nc").used, [True, True, False])


@pytest.mark.parametrize(
    ("names", "key"), [({"TEMP": "value"}, "field"), ({"TEMP": "theta"}, "fields")]
)
def test_it_asks_which_field_is_read(tmp_path, names, key):
    write_members(tmp_path)
    CASTS.rename(columns=names).assign(variance=1).to_csv("casts.csv", index=False)
    text, job = init("forecast/m01.nc", "casts.csv")
    assert job["observations"][key] == "?" and text.count("FILL_IN") == 1


@pytest.mark.parametrize(("meanings", "keep"), [("bad good", {"qc": ["good"]}), ("a b", "?")])
def test_it_keeps_only_flags_that_say_they_are_good(tmp_path, meanings, keep):
    write_members(tmp_path)
    casts = CASTS.assign(time=pd.Timestamp("2024-03-02"), variance=1.0).to_xarray()
    casts["qc"] = "index", [0, 1, 1], {"flag_values": [0, 1], "flag_meanings": meanings}
    casts.TEMP.attrs["ancillary_variables"] = "qc"
    casts.drop_vars("index").to_netcdf("casts.nc")
    found = init("forecast/m01.nc", "casts.nc")[1]["observations"]
    assert (found["keep"], found["fields"]) == (keep, {"TEMP": "temp"})


@pytest.mark.parametrize("pattern", ["day7_m{}.nc", "run{}/restart.nc", "old [b]/m{}.nc"])
def test_it_finds_the_members_and_what_differs_between_them(tmp_path, pattern):
    member(1, (48.0,)).to_netcdf("day8_m1.nc")
    job = init(write_maps(tmp_path, pattern), "obs.csv")[1]
    assert job["ensemble"] == {"files": pattern.format("*"), "variables": ["zeta"]}


def test_a_lone_member_shows_neither_files_nor_states(tmp_path):
    job = init(write_maps(tmp_path, "restart.nc"), "obs.csv")[1]
    assert job["ensemble"] == {"files": "?", "variables": "?"}


def test_profiles_are_not_taken_for_readings_of_a_surface(tmp_path):
    CASTS.assign(variance=1).to_csv("casts.csv", index=False)
    assert init(write_maps(tmp_path, "m{}.nc"), "casts.csv")[1]["observations"]["coords"] == "?"


def test_paths_count_from_the_job(tmp_path):
    first = write_maps(tmp_path, "m{}.nc")
    (tmp_path / "jobs").mkdir()
    command("init", first, "obs.csv", "--out", "jobs/a.toml")
    command("analyse", "jobs/a.toml")
    assert np.isfinite(xr.load_dataset("jobs/analysis/readings.nc").analysis).all()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("m1.nc obs.csv --out obs.csv", "obs.csv exists"),
        ("m1.nc obs.csv --out no/job.toml", "there is no folder no"),
        ("m1.nc obs.csv --grid no.nc", "--grid is no.nc"),
        ("m1.nc no.csv", "no.csv"),
        ("no.nc obs.csv", "no.nc"),
        ("obs.csv m1.nc", "obs.csv"),
    ],
)
def test_bad_arguments_write_nothing(tmp_path, arguments, words):
    write_maps(tmp_path, "m{}.nc")
    assert words in command("init", *arguments.split(), status=2).output
    assert not (tmp_path / "job.toml").exists()
