"""The smoother gives one result on any layout, and resumes on another."""

from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from runs import write_job

import hpc_enkbf as enkbf
from benchmarks.kills import datasets

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.not_on(6)]
TAPER = {"localization": {"radius": 4.0}}
CASES = {
    "continuous": {"filter": {"variant": "vanilla"}},
    "continuous, tapered": {"filter": TAPER | {"variant": "vanilla"}},
    "square root": {"twin": {"every": 0.25}},
    "flow": {"twin": {"every": 0.25}, "filter": TAPER | {"analysis": "flow"}},
    "letkf": {
        "twin": {"every": 0.25, "readings": 9, "variance": 0.3},
        "filter": TAPER | {"analysis": "letkf"},
    },
}


@pytest.mark.parametrize(
    ("case", "cut"),
    [
        (name, cut)
        for name, keys in CASES.items()
        for cut in range(1 + ("localization" in keys.get("filter", {})))
    ],
)
def test_ranks_agree_across_a_resume(tmp_path, comm, case, cut):
    from mpi4py import MPI

    keys = CASES[case] | {
        "output": {"lag": 0.5, "checkpoint_every": 600},
        "levels": {"particles": [53, 17]},
    }
    keys["model"] = {"dim": 37}
    shards = {"parallel": {"state_shards": comm.size if cut else 1}}
    job = (
        write_job(tmp_path / "parts", time={"horizon": 0.75}, **keys, **shards)
        if comm.rank == 0
        else None
    )
    enkbf.run_job(Path(comm.broadcast(job)), comm=MPI.COMM_WORLD)
    if comm.rank == 0:
        for folder in "parts", "whole":
            enkbf.run_job(write_job(tmp_path / folder, time={"horizon": 1.0}, **keys), resume=True)
        found, expected = (datasets(tmp_path / one / "result.h5") for one in ("parts", "whole"))
        for name in "smoothed_mean", "smoothed_variance":
            assert_allclose(found[name], expected[name], 1e-10, 1e-10)
