"""The flow on columns of uneven depth: against dense steps, in tiles, and on threads."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hpc_enkbf import FilterSettings, Localization, Points, Space, analyse
from hpc_enkbf.kernels.flow import weighted_sums
from hpc_enkbf.methods.snapshot.analyses import flow, stacks
from hpc_enkbf.parallel import threads

NEAR = Localization("gaspari-cohn", 4.0)
VALUES = 2 * np.cos(np.arange(41))


def ocean(size=11, **keys):
    """States in any order, of which a few have no position, and readings."""
    rng = np.random.default_rng(0)
    columns = np.indices((11, 7)).reshape(2, -1).T.astype(float)
    coords = np.vstack([columns.repeat(rng.integers(1, 7, 77), 0), np.full((6, 2), np.nan)])
    coords = rng.permutation(coords)
    read = rng.choice(np.flatnonzero(~np.isnan(coords[:, 0])), 41)
    C = np.eye(len(coords))[read]
    points = Points(np.zeros(41), VALUES, 0.25, coords[read], C=C)
    return rng.normal(size=(len(coords), size)), points, Space(coords, **keys), read


def dense_steps(x, read, y, taper):
    """Heun steps for readings of single states, with a standard deviation of 1/2."""

    def velocity(x):
        m, sd = x.mean(axis=1, keepdims=True), x.std(axis=1, ddof=1)
        K = 4 * taper * np.cov(x)[:, read]
        rates = np.abs(K) @ sd[read] / sd
        return (
            K @ (y[:, None] - (x + m)[read] / 2),
            rates,
            max(rates.max(), 4 * sd[read].max() ** 2),
        )

    s = 0.0
    while s < 1:
        first, rates, fastest = velocity(x)
        h = min(1 - s, max(1 / fastest, s / flow.OVERESTIMATE))
        stage = x + (h / np.maximum(1, h * rates / 1.5))[:, None] * first
        second, rates, _ = velocity(stage)
        x = (x + stage + (h / np.maximum(1, h * rates / 1.5))[:, None] * second) / 2
        s = 1.0 if h == 1 - s else s + h
    return x


@pytest.mark.parametrize(
    ("taper", "size", "keys"),
    [
        (NEAR, 11, {}),
        (NEAR, 37, {"period": [11, 7]}),
        (Localization("flat-top", 3.0, np.inf), 2, {}),
        (Localization("gaspari-cohn", 4.0, 1.5), 8, {}),
        (Localization("blocks", 3.0), 20, {"period": [11, 0]}),
        (Localization("gaspari-cohn", 400.0), 11, {"metric": "sphere"}),
    ],
)
def test_it_is_the_dense_steps(taper, size, keys, monkeypatch):
    monkeypatch.setattr(stacks, "FIRST_ROOM", 8)
    x, points, space, read = ocean(size, **keys)
    weights = taper.between(space.coords, space.coords[read], space).toarray()
    done = analyse(
        x, points, space, FilterSettings(localization=taper, analysis="flow", parameters="plain")
    )
    assert_allclose(done.ensemble, dense_steps(x, read, VALUES, weights), 0, 1e-10)
    held, sums = stacks.Columns(taper, space, space.coords), np.zeros(len(x))
    weighted_sums(held.tapered(space.coords), values := np.arange(1.0, len(x) + 1), sums)
    assert_allclose(sums, taper.between(space.coords, space.coords, space) @ values, 1e-12)


def test_a_column_holds_its_weights_once():
    columns = np.indices((9, 8)).reshape(2, -1).T.astype(float)
    flat, deep = (
        stacks.Columns(NEAR, space, space.coords).tapered(columns[::3]).weights.start
        for space in (Space(columns), Space(np.tile(columns, (7, 1))))
    )
    assert flat[-1] > 0
    assert_array_equal(deep, flat)


@pytest.mark.parametrize("variant", ["deterministic", "vanilla"])
def test_threads_and_tiles_change_no_bit(variant, monkeypatch):
    problem = (
        *ocean()[:3],
        FilterSettings(variant, localization=NEAR, analysis="flow", parameters="plain"),
    )
    alone, tiles = analyse(*problem).ensemble, []
    monkeypatch.setattr(threads, "_LEAST_SECONDS", 1e-12)
    monkeypatch.setattr(threads, "thread_count", lambda: 3)
    assert_array_equal(analyse(*problem).ensemble, alone)
    # As if a second rank held no members.
    pair = SimpleNamespace(size=2, sum=lambda tile: tiles.append(len(tile)))
    monkeypatch.setattr(stacks, "TILE", 2000)
    monkeypatch.setattr(flow, "Sweep", lambda taper, _: stacks.Sweep(taper, pair))
    assert_array_equal(analyse(*problem).ensemble, alone)
    assert 1000 < max(tiles) < 2200
