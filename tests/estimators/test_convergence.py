"""The ensemble filter against the exact one."""

import numpy as np
import pytest
from checks import rms
from layouts import final
from twins import random_model

from hpc_enkbf import (
    DivergenceError,
    FilterSettings,
    Localization,
    Twin,
    advection_diffusion,
    exact_filter,
)
from hpc_enkbf.estimators.plan import Plan
from hpc_enkbf.estimators.problem import Problem


@pytest.mark.parametrize("variant", ["vanilla", "deterministic"])
def test_mean_and_variance_converge_at_the_monte_carlo_rate(variant):
    model, level, sizes = random_model(6, 4), 9, [32, 128, 512, 2048]
    twin, settings = Twin(model, seed=1), FilterSettings(variant, "euler", "plain")
    exact = exact_filter(model, twin, horizon=1.0, output_every=1.0, level=level)
    errors = []
    for size in sizes:
        plan = Plan(level, (size,), (1,))
        runs = [final(Problem(model, twin, settings, seed), plan) for seed in range(40)]
        mean, variance = [run.mean for run in runs], [run.variance for run in runs]
        errors.append([rms(mean - exact.mean[-1]), rms(variance - exact.variance[-1])])
    rates = np.polyfit(np.log(sizes), np.log(errors), 1)[0]
    print(f"{variant}: rates of the mean and the variance {rates}")
    # An RMS of about 40 x 4 independent errors is known to 5.6%, and so the slope to 0.018.
    np.testing.assert_allclose(rates, -0.5, atol=4 * 0.018)


def test_the_terms_telescope_to_the_finest_level():
    model = random_model(6, 4)
    twin, settings = Twin(model, seed=1), FilterSettings("vanilla", "euler", "plain")
    found = final(Problem(model, twin, settings, 2), Plan(3, (40_000, 8000, 4000), (8, 8, 8)))
    coarse, fine = (
        exact_filter(model, twin, horizon=1.0, output_every=1.0, level=level) for level in (3, 5)
    )
    assert rms((found.mean - fine.mean[-1]) / found.stderr) < 2.5
    assert rms((found.mean - coarse.mean[-1]) / found.stderr) > 5
    assert rms(found.variance - fine.variance[-1]) < rms(found.variance - coarse.variance[-1]) / 5
    shares = sum(found.fields[f"levels/{level}/mean"] for level in (3, 4, 5))
    np.testing.assert_allclose(shares, found.mean, atol=1e-14)


def test_localization_rescues_a_small_ensemble():
    model = advection_diffusion(400)
    twin = Twin(model, seed=1)
    exact = exact_filter(model, twin, horizon=1.0, output_every=1.0, level=8).mean[-1]
    with_taper, without = (
        rms(final(Problem(model, twin, settings, 1), Plan(8, (32,), (1,))).mean - exact)
        for settings in (
            FilterSettings(localization=Localization("gaspari-cohn", 4.0)),
            FilterSettings(),
        )
    )
    assert with_taper < without / 2


@pytest.mark.parametrize("gain", ["dense", "ensemble"])
@pytest.mark.parametrize("horizon", [1.0, 8.0])
def test_a_blow_up_is_caught_with_or_without_overflow(gain, horizon):
    model = advection_diffusion(10, obs_variance=0.01)
    problem = Problem(model, Twin(model, 1), FilterSettings("vanilla", "euler", gain=gain), 1)
    with pytest.raises(DivergenceError, match=r"level 1 diverged by time \d.*tamed"):
        final(problem, Plan(1, (8,), (1,)), horizon)
