"""Sparse tapers equal their all-pairs definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hpc_enkbf import InputError, Localization, Model, advection_diffusion
from hpc_enkbf.space import localization


def placed(states, sensors, period=None):
    return Model(
        A=-1,
        C=np.ones((len(sensors), len(states))),
        R1=1,
        R2=1,
        P0=1,
        m0=0,
        state_coords=states,
        obs_coords=sensors,
        period=period,
    )


def published_taper(a, b, period, radius):
    gaps = np.abs(a[:, None] - b)
    for axis, length in enumerate(period):
        if 0 < length < np.inf:
            gaps[..., axis] = np.minimum(gaps[..., axis] % length, -gaps[..., axis] % length)
    z = 2 * np.linalg.norm(gaps, axis=-1) / radius
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], z) - 2 / (3 * np.maximum(z, 1))
    return np.select([z < 1, z < 2], [near, far])


@pytest.mark.parametrize("radius", [1.5, 7.0, 40.0])
@pytest.mark.parametrize("period", [[0], [10], [0, 0], [10, 0], [10, 6], [np.inf, 8, 9]])
def test_gaspari_cohn_matches_all_pairs(period, radius, monkeypatch):
    monkeypatch.setattr(localization, "CHUNK_ENTRIES", 500)
    rng = np.random.default_rng(0)
    states, sensors = (rng.uniform(-12, 12, (n, len(period))) for n in (83, 47))
    states[0], sensors[0] = -1e-20, 0
    model, taper = placed(states, sensors, period), Localization("gaspari-cohn", radius)
    built = taper.state_obs(model), taper.obs_obs(model)
    for points, weights in zip((states, sensors), built, strict=True):
        expected = published_taper(points, sensors, period, radius)
        assert_allclose(weights.toarray(), expected, atol=1e-12)
        assert weights.has_canonical_format and (weights.data > 0).all()
    assert_allclose(taper.entries(model), [weights.nnz for weights in built], atol=1)


@pytest.mark.parametrize(("radius", "per_row"), [(2, 3), (4, 7), (4.5, 8), (100, 8)])
def test_each_point_of_a_ring_counts_once(radius, per_row):
    weights = Localization("gaspari-cohn", radius).state_obs(advection_diffusion(8))
    assert weights.nnz == 8 * per_row
    assert weights.max() == 1


@pytest.mark.parametrize("origin", [0, -7.3, 1e9])
def test_tiles_survive_rounding(origin):
    points, tiles = origin + 0.1 * np.arange(100), np.arange(100) // 3
    weights = Localization("blocks", 0.1 * 3).state_obs(placed(points, points[4:]))
    assert_array_equal(weights.toarray(), tiles[:, None] == tiles[4:])


def test_tiles_in_two_dimensions_wrap_only_the_periodic_axis():
    states = np.indices((4, 4)).reshape(2, -1).T
    model = placed(states, [[5, 3], [-1, 0], [0, -1]], period=[4, 0])
    weights = Localization("blocks", 2).state_obs(model).toarray()
    assert [np.flatnonzero(w).tolist() for w in weights.T] == [[2, 3, 6, 7], [8, 9, 12, 13], []]


def test_sampled_entry_counts_are_close():
    model, taper = advection_diffusion((90, 90), observe_every=3), Localization("gaspari-cohn", 5)
    exact = taper.state_obs(model).nnz, taper.obs_obs(model).nnz
    assert_allclose(taper.entries(model), exact, rtol=0.05)


def test_bad_settings():
    with pytest.raises(InputError, match="taper is 'gauss'"):
        Localization("gauss", 1)
    for radius in (0, np.nan, np.inf):
        with pytest.raises(InputError, match="radius is"):
            Localization("blocks", radius)
    model = Model(A=-1, C=1, R1=1, R2=1, P0=1, m0=0, state_coords=[0, 1])
    with pytest.raises(InputError, match="no obs_coords"):
        Localization("blocks", 1).check(model)
