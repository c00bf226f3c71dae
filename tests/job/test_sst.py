"""The sea-surface job's inputs are valid, and owe nothing to the withheld cells."""

import importlib

import h5py
import numpy as np
from numpy.testing import assert_array_equal
from runs import ROOT

from hpc_enkbf import read_model


def contents(folder):
    arrays = {}
    for name in ("model.h5", "obs.nc"):
        with h5py.File(folder / name) as file:
            keys = []
            file.visit(keys.append)
            arrays |= {key: file[key][()] for key in keys if isinstance(file[key], h5py.Dataset)}
    return arrays


def test_withheld_temperatures_reach_no_input(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "jobs" / "sst")
    prepare = importlib.import_module("prepare")
    prepare.main(tmp_path / "real")
    model = read_model(tmp_path / "real" / "model.h5")
    assert (model.grid.size, model.obs_dim) == (5721, 572)

    sea, cells = prepare.anomalies(), prepare.observed_cells(model.grid)
    withheld = model.grid.unflatten(~np.isin(np.arange(5721), cells), 0)
    monkeypatch.setattr(prepare, "anomalies", lambda: sea + 50 * withheld)
    prepare.main(tmp_path / "blind")
    real, blind = contents(tmp_path / "real"), contents(tmp_path / "blind")
    assert np.isfinite(real["anomaly"]).sum() == 54 * 572
    for name, values in real.items():
        assert_array_equal(blind[name], values)
