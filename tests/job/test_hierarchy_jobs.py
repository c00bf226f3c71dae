"""A hierarchy as a job: its keys, its result, its checkpoints and its pilot."""

import itertools

import numpy as np
import pytest
import xarray
from hierarchy_jobs import COARSE, CODE, DATA, FINE, FIXED, PAST, write_hierarchy
from numpy.testing import assert_allclose
from runs import assert_result, before_call, command, request_stop, uninterrupted

import hpc_enkbf as enkbf
from benchmarks.kills import datasets
from hpc_enkbf.estimators.hierarchy.estimator import HierarchyEstimator
from hpc_enkbf.job import open_job
from hpc_enkbf.parallel import Comm, nodes
from hpc_enkbf.planning.members import advise, choices
from hpc_enkbf.reports.members import describe_advice
from hpc_enkbf.run.preflight import result_bytes

pytestmark = pytest.mark.filterwarnings("ignore")
UP = np.repeat(np.eye(12), 2, axis=0)
TWO = {"model": {"steps": None}, "filter": {"localization": {"radius": 0.4}}}


def opened(job):
    return open_job(job, Comm(), nodes(Comm()))


@pytest.mark.parametrize("data", ["snapshots", "continuous"])
def test_a_job_gives_the_numbers_of_run_filter(tmp_path, data):
    ways = {"prolong": ["auto", "up.npy"], "restrict": ["auto", "own.py:down"]}
    output = {"final_ensemble": True}
    job = write_hierarchy(tmp_path, data=data, model=ways, levels={"replicas": 2}, output=output)
    np.save(tmp_path / "up.npy", UP)
    command("run", job)
    exec(CODE, own := {})
    space, fine = enkbf.Space(np.arange(0, 24, 2), [24]), enkbf.advection_diffusion([24])
    coarse = enkbf.Model(drift=own["drift"], R1=0.5, m0=np.zeros(12), P0=1.0, space=space)
    steps = [None, 0.125, 0.0625]
    hierarchy = enkbf.Hierarchy([PAST, coarse, fine], [None, UP], [None, own["down"]], steps)
    tapers = [None, *(enkbf.Localization("gaspari-cohn", radius) for radius in (10.0, 6.0))]
    result = enkbf.run_filter(
        hierarchy,
        enkbf.SnapshotTwin(fine, 0, 0.25, 0.0625, 0) if DATA[data] else None,
        horizon=1.5,
        output_every=0.25,
        particles=[5, 7, 3],
        replicas=2,
        settings=enkbf.FilterSettings(localization=tapers),
        final_ensemble=True,
    )
    found = datasets(tmp_path / "result.h5")
    for name, values in result.fields.items():
        assert_allclose(found[name], values, 1e-12, 1e-12, err_msg=name)
    for (level, replica, _), members in result.ensembles.items():
        assert_allclose(found[f"levels/{level}/ensemble"][replica], members, 1e-12, 1e-12)
    with opened(job) as spec:
        assert spec.problem.source.dt == 0.0625
        assert result_bytes(spec) == 8 * (7 * 2 * 24 + 2 * (12 * 5 + 12 * 7 + 24 * 3))


@pytest.mark.parametrize("data", DATA)
def test_a_resumed_run_is_an_unbroken_one(tmp_path, data):
    instants = data != "continuous"
    output = {"forecast": instants, "readings": instants, "final_ensemble": True}
    changes = {"filter": {"inflation": "auto" if instants else 0.1}, "levels": {"replicas": 2}}
    job = write_hierarchy(tmp_path, data=data, output=output, **changes)
    with before_call(7, request_stop, HierarchyEstimator):
        command("run", job, status=75)
    assert "Resuming at time 0." in command("run", job, "--resume").output
    assert_result(job, uninterrupted(job), 1e-10)
    if instants:
        one, other = (
            xarray.load_dataset(tmp_path / f"{n}-readings.nc") for n in ("result", "whole")
        )
        xarray.testing.assert_allclose(one, other)


def test_a_changed_level_cannot_be_resumed(tmp_path):
    command("run", job := write_hierarchy(tmp_path))
    np.save(tmp_path / "up.npy", UP)
    np.save(tmp_path / "other.npy", PAST[:, ::-1])
    edits = {
        "dynamics on level 1": {"models": (FIXED, COARSE | {"drift": "own.py:faster"}, FINE)},
        "R1 on level 1": {"models": (FIXED, COARSE | {"R1": 0.6}, FINE)},
        "fixed states on level 0": {"models": (FIXED | {"states": "other.npy"}, COARSE, FINE)},
        "prolong[1]": {"model": {"prolong": ["auto", "up.npy"]}},
        "restrict[1]": {"model": {"restrict": ["auto", "own.py:down"]}},
        "model.steps": {"model": {"steps": ["none", 0.25, 0.0625]}},
        "model.weights": {"model": {"weights": [0.3, 0.3, 0.4]}},
        "filter.localization": {"filter": {"localization": ["none", "none", {"radius": 6.0}]}},
    }
    for name, edit in edits.items():
        assert (
            name in command("run", write_hierarchy(tmp_path, **edit), "--resume", status=2).output
        )
    command("run", write_hierarchy(tmp_path, time={"horizon": 2.0}), "--resume")
    assert_result(job, uninterrupted(job), 1e-10)


def test_it_is_checked_shown_and_plotted(tmp_path):
    job = write_hierarchy(tmp_path, output={"components": [1, 5], "phi": "own.py:down"})
    rows = [line.split() for line in command("check", job, "--ranks", 2).output.splitlines()]
    assert ["0", "12", "fixed", "5", "1", "none"] in [row[:6] for row in rows]
    assert ["2", "24", "0.0625", "3", "1", "gaspari-cohn", "6"] in [row[:7] for row in rows]
    command("run", job)
    result = xarray.load_dataset(path := tmp_path / "result.h5")
    assert result["weights"].dims == result["inflation"].dims == ("time", "level")
    assert result["mean"].shape == (7, 2) and result["phi"].shape == (7, 12)
    assert f"{result['weights'].values[-1, 1]:.4g}" in command("show", path).output
    assert "result-levels.png" in command("plot", path).output
    assert "cannot take a hierarchy" in command("study", job, "--overwrite", status=2).output


def test_fixed_states_come_from_netcdf_and_the_result_is_on_the_grid(tmp_path):
    past = np.random.default_rng(1).normal(size=(6, 3, 4))
    coords = {"time": np.arange(6.0), "y": np.arange(3.0), "x": np.arange(4.0)}
    xarray.Dataset({"h": (tuple(coords), past)}, coords).to_netcdf(tmp_path / "past.nc")
    fine = {"kind": "file", "A": -1.0, "R1": 1.0, "m0": 0.0, "P0": 1.0}
    fine["space"] = {"path": "past.nc", "variables": ["h"]}
    changes = TWO | {"levels": {"particles": [6, 1]}, "output": {"grid": True}}
    job = write_hierarchy(tmp_path, (FIXED | {"states": "past.nc"}, fine), "points", **changes)
    with opened(job) as spec:
        assert_allclose(spec.problem.hierarchy.models[0].states, past.reshape(6, 12).T)
    command("run", job)
    on_grid = xarray.load_dataset(tmp_path / "result-grid.nc")["h_mean"].values
    assert_allclose(on_grid.reshape(7, 12), datasets(tmp_path / "result.h5")["mean"], 1e-6)


@pytest.mark.parametrize(
    ("edit", "complaint"),
    [
        ({"levels": {"particles": None, "tolerance": 0.1}}, "takes no tolerance"),
        ({"levels": {"particles": None}}, "members of each model"),
        ({"levels": {"particles": [5, 1, 1]}}, "every level but the finest"),
        ({"models": [FINE]}, "model.models is"),
        ({"models": [COARSE, FIXED]}, 'has kind = "fixed"'),
        ({"models": [FIXED, COARSE | {"drif": 1}, FINE]}, "models[1].drif. Did you mean drift"),
        ({"models": [FIXED, COARSE | {"R1": None}, FINE]}, "In model.models[1]: "),
        ({"models": [FIXED, COARSE | {"drift": None}, FINE]}, "in model.models[1], "),
        ({"models": [{"kind": "fixed"}, FINE]}, "model.models[0].states is missing"),
        ({"models": [{"kind": "fixd"}, FINE]}, "Did you mean fixed?"),
        ({"model": {"steps": 0.1}}, "model.steps is 0.1"),
        ({"model": {"prolong": ["auto", "past.npy"]}}, "expected (24, 12)"),
        ({"filter": {"localization": ["auto"]}}, 'lists "auto"'),
        ({"filter": {"localization": [{"radius": 1.0}]}}, "has 1 entries; expected 3"),
        ({"output": {"path": "past.npy"}}, "an input of this job"),
    ],
)
def test_mistakes_are_named(tmp_path, edit, complaint):
    assert complaint in command("check", write_hierarchy(tmp_path, **edit), status=2).output


def test_the_choices_spend_the_budget():
    assert choices([0.125, 1.0], 4, (8, 2)) == [(0, 4), (24, 1), (16, 2), (8, 3)]
    assert choices([0.0, 1.0], 4, (8, 2)) == [(0, 4), (8, 4)]
    assert choices([3.0, 1.0], 4, (8, 2)) == [(0, 4)]


@pytest.mark.slow
def test_the_pilot_keeps_a_good_level_and_drops_a_frozen_one(tmp_path):
    ring = {"kind": "lorenz2005", "dim": 120}
    frozen = {"kind": "file", "A": 0.0, "R1": 0.0, "period": [1]}
    frozen["state_coords"] = [k / 60 for k in range(60)]
    changes = {"model": {"steps": [0.025] * 2}, "twin": {"every": 0.05}, "time": {"horizon": 6.0}}
    changes |= {"filter": TWO["filter"] | {"inflation": "auto"}, "levels": {"particles": [8, 2]}}
    found = []
    for coarse, budget, ticks in (ring | {"dim": 60}, 4, 1), (frozen, 12, 4):
        # By this timer a coarse member costs so many eighths of a fine one.
        timer = itertools.accumulate([0, ticks] * 4 + [0, 8] * 4).__next__
        with opened(write_hierarchy(tmp_path, (coarse, ring), **changes)) as spec:
            found.append(advise(spec.problem, spec.plan, budget, timer))
    good, bad = found
    assert good.drifts[0] < 0.3 and bad.drifts[0] == pytest.approx(1)
    assert good.best.members[0] >= 8 and good.cost(good.best.members) <= 4
    assert "Level 0 is not worth running" in describe_advice(bad)
    assert "alone, with particles = [12]" in describe_advice(bad)
