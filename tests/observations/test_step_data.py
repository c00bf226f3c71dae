"""Whitened step data, against their definition written out densely."""

import tracemalloc

import numpy as np
import pytest
from scipy.linalg import block_diag

from hpc_enkbf import InputError, Model, Observations
from hpc_enkbf.observations import series
from hpc_enkbf.observations.whitening import steps as data_module
from hpc_enkbf.observations.whitening.steps import step_data

SENSORS = 8


def sensor_model(R2):
    identity = np.eye(len(R2))
    return Model(A=-identity, C=identity, R1=identity, R2=R2, P0=identity, m0=np.zeros(len(R2)))


def noise_covariance(correlated):
    rng = np.random.default_rng(1)
    factor = block_diag(*(rng.normal(size=(size, size)) for size in (2, 1, 3, 2)))
    order = rng.permutation(SENSORS)
    R2 = (factor @ factor.T + np.eye(SENSORS))[np.ix_(order, order)]
    return R2 if correlated else np.diag(np.diag(R2))


def irregular_data(missing):
    rng = np.random.default_rng(2)
    time = np.concatenate([[0], np.sort(rng.uniform(0, 1, 40)), [1.3, 2.05]])
    dY = rng.normal(size=(len(time) - 1, SENSORS))
    dY[rng.uniform(size=dY.shape) < missing] = np.nan
    if missing:
        dY[10:25, 3] = dY[-2] = np.nan
    return time, dY


def power(matrix, exponent):
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-12
    return vectors[:, kept] * values[kept] ** exponent @ vectors[:, kept].T


def by_definition(R2, time, dY, t0, t1):
    precision, information, presence = np.zeros_like(R2), np.zeros(len(R2)), np.zeros(len(R2))
    for left, right, increment in zip(time[:-1], time[1:], dY, strict=True):
        overlap = max(min(right, t1) - max(left, t0), 0)
        seen = ~np.isnan(increment)
        marginal = np.zeros_like(R2)
        marginal[np.ix_(seen, seen)] = np.linalg.inv(R2[np.ix_(seen, seen)])
        precision += overlap / (t1 - t0) * marginal
        information += marginal @ np.nan_to_num(increment) * overlap / (right - left)
        presence += overlap / (t1 - t0) * seen
    return power(precision, -0.5) @ information, power(precision, 0.5), presence


def dense_weighting(data, i):
    weighting = data.weighting(i)
    return np.eye(data.y.shape[1]) if weighting is None else weighting.toarray()


@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize("correlated", [False, True])
def test_steps_match_the_definition(correlated, missing):
    R2, (time, dY) = noise_covariance(correlated), irregular_data(missing)
    data = step_data(sensor_model(R2), Observations(time, dY=dY), 0.1, 1, 19)
    assert data.y.flags.c_contiguous
    assert (data.presence is None) == (not missing)
    assert bool(data.mixing) == bool(correlated and missing)
    for i in range(19):
        y, root, presence = by_definition(R2, time, dY, 0.1 * (i + 1), 0.1 * (i + 2))
        np.testing.assert_allclose(data.y[i], y, atol=1e-11)
        np.testing.assert_allclose(dense_weighting(data, i) @ power(R2, -0.5), root, atol=1e-11)
        if missing:
            np.testing.assert_allclose(data.presence[i], presence, atol=1e-12)
            assert np.array_equal(data.presence[i] == 1, presence > 1 - 1e-9)
            assert np.array_equal(data.presence[i] == 0, presence < 1e-9)


@pytest.mark.parametrize("missing", [0, 0.03])
@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("count", [1, 4])
def test_batching_changes_no_bit(correlated, missing, count, monkeypatch):
    monkeypatch.setattr(series, "PIECE_BYTES", 3 * 8 * SENSORS)
    R2, (time, dY) = noise_covariance(correlated), irregular_data(missing)
    source = Observations(time, dY=dY)
    whole = step_data(sensor_model(R2), source, 0.1, 0, 20)
    monkeypatch.setattr(data_module, "MIXING_BYTES", 0)
    for first in reversed(range(0, 20, count)):
        part = step_data(sensor_model(R2), source, 0.1, first, count)
        assert part.y.tobytes() == whole.y[first : first + count].tobytes()
        for i in range(count):
            assert np.array_equal(dense_weighting(part, i), dense_weighting(whole, first + i))


def test_sums_do_not_depend_on_where_pieces_end(monkeypatch):
    model, (time, dY) = sensor_model(noise_covariance(False)), irregular_data(0.1)
    whole = step_data(model, Observations(time, dY=dY), 0.5, 0, 4)
    monkeypatch.setattr(series, "PIECE_BYTES", 3 * 8 * SENSORS)
    pieced = step_data(model, Observations(time, dY=dY), 0.5, 0, 4)
    assert np.array_equal(whole.y, pieced.y)
    assert np.array_equal(whole.presence, pieced.presence)


@pytest.mark.parametrize("start", [0.0, 1.7e9])
def test_rounded_edges_leave_no_slivers(start):
    time = start + np.concatenate([[0], np.full(300, 0.1).cumsum()])
    dY = np.ones((300, 1))
    dY[::2] = np.nan
    data = step_data(sensor_model(np.eye(1)), Observations(time, dY=dY), 0.1, 0, 300)
    assert np.array_equal(data.presence, ~np.isnan(dY))
    assert np.array_equal(data.y, np.nan_to_num(dY))


def test_an_interval_shorter_than_the_rounding_counts_once():
    source = Observations([0, 1 - 1e-13, 1, 1 + 1e-13, 2], dY=[[1], [2], [4], [8]])
    model = sensor_model(np.eye(1))
    assert step_data(model, source, 1.0, 0, 2).y.tolist() == [[3], [12]]
    assert [step_data(model, source, 1.0, k, 1).y.item() for k in (0, 1)] == [3, 12]


def test_memory_is_bounded_when_a_step_spans_a_million_rows(monkeypatch):
    monkeypatch.setattr(series, "PIECE_BYTES", 2**18)
    rows = 10**6
    source = Observations(np.linspace(0, 1, rows + 1), rate=np.broadcast_to(1.0, (rows, 4)))
    model = sensor_model(np.eye(4))
    tracemalloc.start()
    data = step_data(model, source, 1.0, 0, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(data.y, 1)
    assert peak < 4 * 2**20


def test_data_that_do_not_fit_are_refused():
    source = Observations([0, 1], dY=[[1.0, 2.0]])
    with pytest.raises(InputError, match="2 sensors, expected 3"):
        step_data(sensor_model(np.eye(3)), source, 0.5, 0, 2)
    with pytest.raises(InputError, match="Shorten the horizon"):
        step_data(sensor_model(np.eye(2)), source, 0.5, 1, 2)
