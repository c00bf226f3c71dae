"""Bounds, the rotation and inflation give one result on any layout."""

import numpy as np
import pytest
from layouts import share_every_term
from numpy.testing import assert_allclose

import hpc_enkbf as enkbf

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.not_on(6)]
AT = np.arange(30.0)


@pytest.mark.parametrize("by", ["states", "members"])
@pytest.mark.parametrize("case", ["continuous", "flow", "letkf", "unlinked", "hierarchy"])
def test_ranks_agree(case, by, monkeypatch):
    from mpi4py import MPI

    fields = {"R1": 0.3, "m0": 0.3, "P0": 0.2, "state_coords": AT, "bounds": (0, 1 + AT / 30)}
    fields |= {"C": np.eye(30)[::3], "R2": 0.05, "obs_coords": AT[::3]}
    dynamics = {"A": -0.5} if case == "unlinked" else {"drift": lambda x: np.roll(x, 1, 0) - x**2}
    model, world = enkbf.Model(**fields, **dynamics), MPI.COMM_WORLD
    points = {} if case == "flow" else {"readings": 9, "variance": 0.05}
    twin = enkbf.SnapshotTwin(model, 1, 0.25, level=3, **points)
    keys = {"analysis": case} if case in ("flow", "letkf") else {}
    taper = enkbf.Localization("gaspari-cohn", 4.0)
    plan = {"horizon": 0.75, "output_every": 0.25, "first": 3, "particles": [70, 65], "lag": 0.25}
    plan["settings"] = enkbf.FilterSettings(localization=taper, inflation=0.3, **keys)
    data = enkbf.Twin(model, 1, level=4) if case == "continuous" else twin
    model = enkbf.Hierarchy([model] * 2) if case == "hierarchy" else model
    alone = enkbf.run_filter(model, data, **plan)
    share_every_term(monkeypatch)
    shards = world.size if by == "states" and case != "hierarchy" else None
    shards = 1 if by == "members" else shards
    shared = enkbf.run_filter(model, data, **plan, comm=world, state_shards=shards)
    for field, values in alone.fields.items():
        assert_allclose(shared.fields[field], values, 1e-9, 1e-9, err_msg=field)
