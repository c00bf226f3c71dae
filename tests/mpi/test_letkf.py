"""The transform analysis gives one result on any layout."""

import numpy as np
import pytest
from layouts import assert_ranks_agree

import hpc_enkbf as enkbf

pytestmark = pytest.mark.filterwarnings("ignore")
CELLS = np.indices((3, 30, 24)).reshape(3, -1).T[:, [1, 2, 0]].astype(float)
SPACES = {
    "sphere": (enkbf.Space(CELLS * [12, 7, 1] - [0, 80, 0], metric="sphere"), (7000.0,)),
    "parameter": (enkbf.Space(np.vstack([CELLS, [np.nan] * 3]), [30, 0, 0]), (9.0, 8.0)),
}


@pytest.mark.parametrize("by", ["states", "members"])
@pytest.mark.parametrize("name", SPACES)
def test_ranks_agree(name, by, monkeypatch):
    from mpi4py import MPI

    space, radii = SPACES[name]
    model = enkbf.Model(A=-1.0, R1=1.0, m0=0.0, P0=1.0, space=space)
    taper = enkbf.Localization("gaspari-cohn", *radii)
    settings = enkbf.FilterSettings(localization=taper, analysis="letkf", inflation="auto", gate=3)
    rng, world = np.random.default_rng(0), MPI.COMM_WORLD
    at = space.coords[rng.integers(2100, size=400)] + [0.3, 0.3, 0]
    data = enkbf.Points(np.repeat([0.0, 0.5], 200), 2 * rng.normal(size=400), 0.5, at)
    plan = {"first": 2, "particles": [51, 9], "settings": settings}
    assert_ranks_agree(model, data, plan, world, by, monkeypatch)
