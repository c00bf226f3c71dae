"""The multilevel filter through gaps in the data."""

import numpy as np
import pytest
from checks import rms
from twins import dense, random_fields, random_model, record

import hpc_enkbf as enkbf
from hpc_enkbf.estimators.problem import Problem
from hpc_enkbf.parallel import Comm
from hpc_enkbf.planning import Notes, measure_level
from hpc_enkbf.planning.probe import Probe


def without_rows(model, times, rate, steps=200):
    """The Kalman-Bucy mean, dropping absent sensors from C and R2. It shares no code with ours."""
    A, C, R2, F, G = map(dense, (model.A, model.C, model.R2, model.R1_sqrt, model.P0_sqrt))
    m, P = model.m0, G @ G.T
    for length, reading in zip(np.diff(times), rate, strict=True):
        rows, dt = ~np.isnan(reading), length / steps
        for _ in range(steps):
            K = P @ C[rows].T @ np.linalg.inv(R2[np.ix_(rows, rows)])
            m = m + dt * (A @ m + K @ (reading[rows] - C[rows] @ m))
            P = P + dt * (A @ P + P @ A.T + F @ F.T - K @ C[rows] @ P)
    return m


@pytest.mark.parametrize("variant", ["vanilla", "deterministic"])
def test_overlapping_outages_of_correlated_sensors(variant):
    model = enkbf.Model(**random_fields() | {"R2": 0.3 * np.eye(4) + 0.5})
    times = 50 + np.sort([0, 1, *np.random.default_rng(0).uniform(0, 1, 39)])
    rate = record(model, times)
    rate[5:30, 0] = rate[18:38, 1] = rate[25:, 3] = rate[27:29] = np.nan
    levels = {"first": 4, "particles": [4096, 256, 128, 64, 64, 32], "replicas": 8}
    data, settings = enkbf.Observations(times, rate=rate), enkbf.FilterSettings(variant)
    found = enkbf.run_filter(model, data, settings=settings, **levels)
    score = rms((found.mean[-1] - without_rows(model, times, rate)) / found.stderr[-1])
    whole_rows = np.where(np.isnan(rate).any(axis=1, keepdims=True), np.nan, rate)
    print(f"{score:.2f} standard errors of {rms(found.stderr[-1]):.4f}")
    assert score < 2.5
    assert rms((found.mean[-1] - without_rows(model, times, whole_rows)) / found.stderr[-1]) > 10


@pytest.mark.parametrize("variant", ["vanilla", "deterministic"])
@pytest.mark.parametrize("taper", [None, enkbf.Localization("gaspari-cohn", 3.0)], ids=bool)
def test_levels_converge_with_a_tenth_of_the_entries_missing(variant, taper):
    model, times = enkbf.advection_diffusion(12), np.linspace(0, 1, 257)
    rate = record(model, times)
    rate[np.random.default_rng(0).random(rate.shape) < 0.1] = np.nan
    settings = enkbf.FilterSettings(variant, localization=taper)
    problem = Problem(model, enkbf.Observations(times, rate=rate), settings, 1)
    levels = range(4, 10)
    pairs = [
        measure_level(problem, Probe.whole(1.0), level, 64, 16, Notes(Comm())).difference
        for level in levels
    ]
    bias, variance = -np.polyfit(levels, np.log2([(p.size, p.variance) for p in pairs]), 1)[0]
    print(f"bias rate {bias:.2f}, variance rate {variance:.2f}")
    assert bias > 0.8 and variance > 1.7


@pytest.mark.filterwarnings("ignore:The filter looks overconfident")
@pytest.mark.parametrize("taper", [None, enkbf.Localization("gaspari-cohn", 3.0)], ids=bool)
@pytest.mark.parametrize("absent", [slice(None), slice(0, 4)], ids=["all", "half"])
def test_inflation_pauses_in_a_gap(taper, absent):
    model, times = enkbf.advection_diffusion(16, observe_every=2), np.arange(41.0)
    rate = np.zeros((40, 8))
    rate[2:, absent] = np.nan
    settings = enkbf.FilterSettings(inflation=1.5, localization=taper)
    found = enkbf.run_filter(
        model, enkbf.Observations(times, rate=rate), first=4, particles=64, settings=settings
    )
    # The damping is 0.5, so unpaused the variance would grow as exp(2 t).
    assert found.variance[-1].max() < 10


def test_inflation_widens_the_spread():
    plain, inflated = (
        enkbf.run_filter(
            random_model(),
            horizon=2,
            first=5,
            particles=64,
            settings=enkbf.FilterSettings(inflation=rate),
        )
        for rate in (0.0, 0.5)
    )
    assert (inflated.variance[-1] > 1.1 * plain.variance[-1]).all()
