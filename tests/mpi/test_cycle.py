"""A cycle gives one result on any layout."""

import numpy as np
import pytest
from layouts import share_every_term
from numpy.testing import assert_allclose

import hpc_enkbf as enkbf

pytestmark = pytest.mark.filterwarnings("ignore")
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
