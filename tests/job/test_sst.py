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


def test_kriging_in_space_and_time_solves_the_whole_system(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "jobs" / "sst")
    score, rng = importlib.import_module("score"), np.random.default_rng(0)
    sites, places, readings = (rng.uniform(0, 9, shape) for shape in [(5, 2), (3, 2), (4, 5)])
    slow, fast = (np.exp(-abs(np.arange(4) - np.arange(4)[:, None]) / k) for k in score.LASTING)

    def covariance(a):
        pairs = zip((slow, fast), score.PARTS, strict=True)
        return sum(np.kron(own, part.covariance(a, sites)) for own, part in pairs)

    among = covariance(sites) + score.NUGGET * np.kron(fast, np.eye(5))
    right = covariance(places) @ np.linalg.solve(among, readings.ravel())
    np.testing.assert_allclose(score.kriged_in_time(readings, sites, places).ravel(), right)
