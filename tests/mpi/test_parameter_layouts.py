"""Parameters are treated alike on any layout."""

import numpy as np
import pytest
from layouts import assert_ranks_agree

import hpc_enkbf as enkbf
from benchmarks.parameters import BIASED, Cells, settings

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.not_on(6)]


@pytest.mark.parametrize("by", ["states", "members"])
@pytest.mark.parametrize(
    "keys",
    [{}, {"analysis": "letkf"}, {"parameters": "regressed"}, {"variant": "vanilla"}],
    ids=str,
)
def test_ranks_agree(keys, by, monkeypatch):
    from mpi4py import MPI

    model = Cells(47, walk=0.1, **BIASED).model()
    world = MPI.COMM_WORLD
    rng = np.random.default_rng(0)
    at, times = rng.integers(47, size=90), rng.uniform(0, 1, 90)
    data = enkbf.Points(times, 1 + rng.normal(size=90), 0.5, at, C=model.C[at], start=0, cycle=0.5)
    plan = {"first": 2, "particles": [51, 9], "settings": settings(3.0, **keys), "lag": 0.5}
    plan |= {"horizon": 1.0, "output_every": 0.5}
    assert_ranks_agree(model, data, plan, world, by, monkeypatch)
