"""Withheld readings change nothing, and a share of them is the same wherever it is taken."""

import numpy as np
import pandas as pd
import pytest
import restarts
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from runs import assert_result, command, run_and_stop, uninterrupted, write_job

import hpc_enkbf as enkbf
from hpc_enkbf import FilterSettings, InputError, Localization, Points, read_observations
from hpc_enkbf.observations.placing import Status

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "time": RNG.uniform(0, 2, 60).round(1),
        "x": RNG.uniform(0, 11, 60),
        "value": RNG.normal(4, 1, 60),
        "variance": RNG.uniform(0.1, 1, 60),
    }
)
HELD = (RNG.random(60) < 0.3) | TABLE.time.isin([TABLE.time.min(), 1.0, 2.0]).to_numpy()
MODEL, NEAR = enkbf.advection_diffusion(12), Localization("gaspari-cohn", 3.0)


def points(table, **keys):
    return Points(*(table[name].to_numpy() for name in ("time", "value", "variance", "x")), **keys)


@pytest.mark.parametrize("window", [None, 0.35])
@pytest.mark.parametrize("variant", ["vanilla", "exact"])
def test_a_run_equals_one_that_never_had_them(variant, window):
    plan = {"first": 3, "settings": FilterSettings(variant)}
    plan |= {"particles": [20, 8]} if variant != "exact" else {}
    both = points(TABLE, withheld=HELD, window=window), points(TABLE[~HELD], window=window)
    found, expected = (enkbf.run_filter(MODEL, one, **plan) for one in both)
    for name in "time", "mean", "variance", "log_likelihood":
        assert_array_equal(getattr(found, name), getattr(expected, name))
    if variant != "exact":
        online = enkbf.OnlineFilter(MODEL, start=both[0].start, **plan)
        online.observe(both[0])
        assert_allclose(online.estimate().mean, expected.mean[-1], 1e-10)


@pytest.mark.parametrize(
    "keys", [{}, {"variant": "vanilla", "localization": NEAR}, {"localization": NEAR, "gate": 2.0}]
)
def test_analyse_scores_them_and_leaves_them_out(keys):
    members = np.random.default_rng(1).normal(4, 1, (12, 9))
    settings = FilterSettings(inflation="auto", **keys)
    found, expected, free = (
        enkbf.analyse(members, one, MODEL.space, settings)
        for one in (
            points(TABLE, withheld=HELD),
            points(TABLE[~HELD]),
            points(TABLE, withheld=np.ones(60, bool)),
        )
    )
    assert_allclose(found.ensemble, expected.ensemble, 1e-10)
    assert_array_equal(found.readings["status"] == Status.WITHHELD, HELD)
    assert_array_equal(found.readings["time"], TABLE.time)
    after = MODEL.space.interpolate(found.ensemble.mean(axis=1), TABLE.x.to_numpy())
    assert_allclose(found.readings["analysis"], after)
    assert_array_equal(free.ensemble, members)
    assert_allclose(free.readings["forecast"], found.readings["forecast"])


def test_withheld_readings_inside_do_not_hide_that_the_rest_are_outside():
    moved = points(TABLE.assign(x=TABLE.x + 100 * ~HELD), withheld=HELD)
    with pytest.raises(InputError, match="All readings lie outside"):
        enkbf.analyse(np.eye(12), moved, enkbf.Space(np.arange(12.0)))


def test_a_share_takes_whole_profiles_however_they_are_stored(tmp_path):
    rng = np.random.default_rng(2)
    places = rng.uniform([-180, -80], [180, 80], (2000, 2)).round(4)
    table = pd.DataFrame(np.repeat(places, 2, axis=0), columns=["lon", "lat"])
    table = table.assign(depth=rng.uniform(0, 99, 4000), time=np.arange(4000) % 3, value=1.0)

    def flags(source, share=0.2):
        keys = {"form": "points", "sd": 1.0, "coords": ["lon", "lat", "depth"]}
        with read_observations(source, withhold=share, **keys) as data:
            return data.table_withheld()

    table.to_csv(tmp_path / "a.csv", index=False)
    first = flags(tmp_path / "a.csv")
    assert_array_equal(first[::2], first[1::2])
    assert abs(first.mean() - 0.2) < 4 * (0.16 / 2000) ** 0.5
    assert flags(table, 0.5)[first].all() and flags(table, 1).all() and not flags(table, 0).any()
    other = table.assign(lon=table.lon % 360).astype("f4").iloc[::-1, ::-1]
    xr.Dataset({name: ("n", other[name].to_numpy()) for name in other}).to_netcdf(tmp_path / "b.nc")
    assert_array_equal(flags(tmp_path / "b.nc")[::-1], first)


def test_cells_do_not_mix_the_two():
    keys = {"form": "points", "cells": [3.0], "cell_time": 0.5}
    held = read_observations(TABLE, form="points", withhold=0.4).table_withheld()
    found = read_observations(TABLE, withhold=0.4, **keys)
    for flag in False, True:
        expected = read_observations(TABLE[held == flag], **keys).table()
        assert_allclose(found.table().values[found.table_withheld() == flag], expected.values)


def test_a_job_withholds_files_and_knows_them_again(tmp_path):
    dated = TABLE.assign(time=pd.Timestamp("2024-01-01") + pd.to_timedelta(TABLE.time, "D"))
    dated[~HELD].to_csv(tmp_path / "obs.csv", index=False)
    dated[HELD].to_csv(tmp_path / "held.csv", index=False)

    def job(**keys):
        keys = {"path": "obs.csv", "form": "points", "time_unit": "days"} | keys
        return write_job(tmp_path, observations=keys, time={"horizon": 1.5})

    expected = uninterrupted(job())
    run_and_stop(job(withhold="h*.csv"))
    for other in {}, {"withhold": 0.5}:
        assert "already used" in command("run", job(**other), "--resume", status=2).output
    command("run", job(withhold=["held.csv"]), "--resume")
    assert_result(job(), expected)
    for wrong, why in ("*.csv", "in both"), ("none.csv", "withhold: there is no"), (10, "0 to 1"):
        assert why in command("check", job(withhold=wrong), status=2).output


def test_enkbf_analyse_takes_either_kind(tmp_path):
    restarts.write_members(tmp_path), restarts.write_readings(tmp_path)
    table = pd.read_csv(tmp_path / "obs.csv")
    held = read_observations(table, form="points", time_unit="days", withhold=0.3).table_withheld()
    table[~held].to_csv(tmp_path / "used.csv", index=False)
    table[held].to_csv(tmp_path / "held.csv", index=False)
    kinds = {"withhold": 0.3}, {"path": "used.csv", "withhold": "held.csv"}, {"path": "used.csv"}
    found, counts = [], []
    for keys in kinds:
        command("analyse", restarts.write_job(tmp_path, observations=keys), "--overwrite")
        found.append(restarts.load(tmp_path / "analysis").temp)
        status = xr.load_dataset(tmp_path / "analysis/readings.nc").status
        counts.append(int((status == Status.WITHHELD).sum()))
    assert counts[0] == counts[1] > 10 and not counts[2]
    assert_allclose(found[0], found[2], 0, 2e-6), assert_allclose(found[1], found[2], 0, 2e-6)


def test_bad_flags_and_forms_are_refused():
    with pytest.raises(InputError, match="True or False for each"):
        points(TABLE, withheld=[3, 5])
    with pytest.raises(InputError, match="withhold has no use"):
        read_observations(pd.DataFrame({"a": [1.0, 2.0]}), form="snapshot", withhold=0.1)
