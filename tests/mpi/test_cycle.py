"""A cycle gives one result on any layout."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from layouts import share_every_term
from numpy.testing import assert_allclose
from runs import write_job

import hpc_enkbf as enkbf
from benchmarks.kills import datasets

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.not_on(6)]
CELLS = np.indices((30, 24)).reshape(2, -1).T.astype(float)
TAPER = enkbf.Localization("gaspari-cohn", 9.0)
SETTINGS = {
    "letkf": enkbf.FilterSettings(localization=TAPER, analysis="letkf", inflation="auto", gate=3),
    "flow": enkbf.FilterSettings("vanilla", localization=TAPER, analysis="flow", inflation=0.1),
}


@pytest.mark.parametrize("by", ["states", "members"])
@pytest.mark.parametrize("name", SETTINGS)
def test_ranks_agree(name, by, monkeypatch):
    from mpi4py import MPI

    model = enkbf.Model(A=-1.0, R1=1.0, m0=0.0, P0=1.0, state_coords=CELLS)
    rng, world = np.random.default_rng(0), MPI.COMM_WORLD
    time, at = np.append(rng.uniform(0, 1, 200), [1.2, 1.3]), rng.uniform(-1, 25, (202, 2))
    at[-2:], held = [3.0, 4.0], np.arange(202) % 7 == 0  # Some ranks have none of the last cycle.
    data = enkbf.Points(time, 2 * rng.normal(size=202), 0.5, at, start=0, cycle=0.5, withheld=held)
    plan = {"first": 2, "particles": [51, 9], "settings": SETTINGS[name], "readings": True}
    alone = enkbf.run_filter(model, data, **plan)
    share_every_term(monkeypatch)
    shards = world.size if by == "states" else 1
    shared = enkbf.run_filter(model, data, **plan, comm=world, state_shards=shards)
    for field, values in alone.fields.items():
        assert_allclose(shared.fields[field], values, 1e-9, 1e-9, err_msg=field)
    for column in "forecast", "analysis":
        assert_allclose(shared.readings[column], alone.readings[column], 1e-9, 1e-9)


def test_a_hierarchy_agrees():
    from mpi4py import MPI

    model = enkbf.Model(A=-1.0, R1=1.0, m0=0.0, P0=1.0, state_coords=np.arange(30))
    rng, levels = np.random.default_rng(0), enkbf.Hierarchy([model, model])
    data = enkbf.Points(*rng.uniform(0, 2, (2, 99)), 0.5, rng.uniform(0, 29, 99), start=0, cycle=1)
    plan = {"first": 2, "particles": [21, 9], "settings": SETTINGS["letkf"]}
    alone = enkbf.run_filter(levels, data, **plan)
    shared = enkbf.run_filter(levels, data, **plan, comm=MPI.COMM_WORLD)
    assert_allclose(shared.mean, alone.mean, 1e-9, 1e-9)


@pytest.mark.parametrize("first_shared", [True, False])
def test_subdomains_change_in_mid_cycle(tmp_path, comm, first_shared):
    from mpi4py import MPI

    folder, rng = Path(comm.broadcast(tmp_path)), np.random.default_rng(0)
    keys = {"model": {"dim": 37}, "filter": {"localization": {"radius": 5.0}}}
    keys["observations"] = {"path": str(folder / "obs.h5"), "form": "points", "cycle": 1.0}
    if comm.rank == 0:
        time, value, coords = rng.uniform(0, 1, (3, 90))
        with h5py.File(folder / "obs.h5", "w") as file:
            file.update(time=time, value=value, variance=1 + 0 * time, coords=20 * coords)
        enkbf.run_job(write_job(folder / "whole", time={"horizon": 1.0}, **keys))
    for horizon, shared in (0.5, first_shared), (1.0, not first_shared):
        if comm.rank == 0:
            keys["parallel"] = {"state_shards": comm.size if shared else 1}
            write_job(folder / "parts", time={"horizon": horizon}, **keys)
        comm.broadcast(None)
        enkbf.run_job(folder / "parts/job.toml", comm=MPI.COMM_WORLD, resume=True)
    if comm.rank == 0:
        found, expected = (datasets(folder / one / "result.h5") for one in ("parts", "whole"))
        assert_allclose(found["mean"], expected["mean"], 1e-9, 1e-9)
