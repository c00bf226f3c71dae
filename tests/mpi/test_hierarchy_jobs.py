"""A hierarchy gives one result on any ranks, across a resume too, and fails on all at once."""

from pathlib import Path

import pytest
from hierarchy_jobs import COARSE, FINE, FIXED, write_hierarchy
from numpy.testing import assert_allclose

import hpc_enkbf as enkbf
from benchmarks.kills import datasets

pytestmark = pytest.mark.filterwarnings("ignore")


def written(folder, comm, *arguments, **changes):
    comm.barrier()
    job = str(write_hierarchy(folder, *arguments, **changes)) if comm.rank == 0 else None
    return Path(comm.broadcast(job))


@pytest.mark.parametrize(("data", "replicas"), [("snapshots", 2), ("points", 1), ("continuous", 1)])
def test_ranks_agree_across_resumes(tmp_path, comm, data, replicas):
    from mpi4py import MPI

    instants = data != "continuous"
    keys = {"data": data, "levels": {"replicas": replicas}}
    keys["filter"] = {"inflation": "auto" if instants else 0.1}
    keys["output"] = {"final_ensemble": True, "forecast": instants, "readings": instants}
    keys["output"] |= {"lag": 0.75}
    for horizon, together in (0.5, True), (1.0, False), (1.5, True):
        job = written(tmp_path / "parts", comm, time={"horizon": horizon}, **keys)
        if together or comm.rank == 0:
            enkbf.run_job(job, resume=True, comm=MPI.COMM_WORLD if together else None)
    if comm.rank == 0:
        enkbf.run_job(whole := write_hierarchy(tmp_path / "whole", **keys))
        found, expected = (datasets(one.with_name("result.h5")) for one in (job, whole))
        assert found.keys() == expected.keys()
        for name, values in expected.items():
            assert_allclose(found[name], values, 1e-10, 1e-10, err_msg=name)


def test_a_coarse_member_that_blows_up_ends_every_rank(tmp_path, comm):
    from mpi4py import MPI

    coarse = COARSE | {"drift": None, "step": "own.py:bursting"}
    job = written(tmp_path, comm, (FIXED, coarse, FINE))
    with pytest.raises(enkbf.DivergenceError, match="a member of level 1 of the hierarchy blew up"):
        enkbf.run_job(job, comm=MPI.COMM_WORLD)
