"""A fixed inflation gives one result, however the data are written."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hpc_enkbf as enkbf
from hpc_enkbf import FilterSettings, Model, Observations, Points
from hpc_enkbf.methods.snapshot.cadence import Cadence

pytestmark = pytest.mark.filterwarnings("ignore")
NEAR = enkbf.Localization("gaspari-cohn", 6.0)
PLAN = {"first": 1, "particles": [12, 6]}
LINKS = np.kron(np.eye(3), [[-0.3, 0.2], [0.2, -0.3]])
MODEL = {"A": LINKS, "R1": 0.1, "m0": 0.0, "P0": 1.0, "state_coords": np.arange(6.0)}
SENSORS = {"C": np.eye(6)[[0, 2]], "R2": 0.5, "obs_coords": [0.0, 2.0]}


@pytest.mark.parametrize(
    ("intervals", "counted"),
    [
        ([1, 1, 58, 1, 2, 2], [1, 1, 1, 1, 1, 1]),
        ([2, 1, 3], [2, 1, 1]),
        ([0.15, 0.25, 0.07, 0.3], [0.15, 0.25, 0.07, 0.3]),
        ([31, 28, 31, 365, 30], [31, 28, 31, 31, 30]),
        ([3600, 1, 7200], [3600, 1, 7200]),
        ([1, 1.5, 24.2, 24.5, 24.1], [1, 1.5, 1.5, 24.5, 24.1]),
    ],
)
def test_an_outage_counts_as_one_usual_interval(intervals, counted):
    assert list(map(Cadence().counted, intervals)) == counted


@pytest.mark.parametrize("keys", [{}, {"analysis": "flow"}, {"analysis": "letkf"}])
def test_every_form_of_a_record_with_outages_gives_one_result(keys):
    settings = FilterSettings(inflation=0.1, localization=NEAR if keys else None, **keys)
    times, values = np.arange(24.0), np.cos(np.arange(48.0)).reshape(24, 2)
    values[3:12] = values[14] = values[16:, 1] = np.nan
    seen, (rows, sensors) = ~np.isnan(values[:, 0]), np.nonzero(~np.isnan(values))
    moored, bare = Model(**MODEL, **SENSORS), Model(**MODEL)
    points = Points(times[rows], values[rows, sensors], 0.5, 2.0 * sensors)
    padded, *others = (
        enkbf.run_filter(model, data, settings=settings, **PLAN).variance[-1]
        for model, data in (
            (moored, Observations(times, snapshot=values)),
            (moored, Observations(times[seen], snapshot=values[seen])),
            (bare, points),
        )
    )
    online = enkbf.OnlineFilter(moored, settings=settings, **PLAN)
    for time, row in zip(times[seen], values[seen], strict=True):
        online.observe(time, snapshot=row)
    for variance in *others, online.estimate().variance:
        assert_allclose(variance, padded, 1e-9)
    plain = FilterSettings(localization=settings.localization, **keys)
    without = enkbf.run_filter(bare, points, settings=plain, **PLAN).variance[-1]
    assert padded[0] > 1.05 * without[0]
