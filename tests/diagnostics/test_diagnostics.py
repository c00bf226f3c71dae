"""The log-likelihood, the innovation statistics, the stored readings, and Lorenz-96."""

import numpy as np
import pytest
from checks import rms
from twins import random_model

import hpc_enkbf as enkbf
from hpc_enkbf.diagnostics.health import pooled

LOCAL = enkbf.FilterSettings(localization=enkbf.Localization("gaspari-cohn", 4.0))


def test_the_log_likelihood_converges_to_the_exact_filter_s():
    model = random_model()
    twin, settings = enkbf.Twin(model, 1), enkbf.FilterSettings("vanilla", "euler", "quiet")
    exact = enkbf.exact_filter(model, twin, horizon=2, output_every=2, level=7).log_likelihood[-1]
    errors = []
    for size in (16, 256):
        levels = {
            "first": 5,
            "particles": [8 * size, size, size],
            "replicas": 2,
            "settings": settings,
        }
        runs = [enkbf.run_filter(model, twin, horizon=2, seed=seed, **levels) for seed in range(30)]
        errors.append(rms([run.log_likelihood[-1] - exact for run in runs]))
    print(f"errors {errors} of {exact}")
    assert 2.5 < errors[0] / errors[1] < 7  # 16 times the particles
    claimed = rms([run.fields["log_likelihood_stderr"][-1] for run in runs])
    assert claimed == pytest.approx(errors[1], rel=0.5)


def ring_run(model, settings, particles):
    data = enkbf.Twin(enkbf.advection_diffusion(300), 1)
    span = {"horizon": 8, "output_every": 0.125, "first": 4}
    return enkbf.run_filter(model, data, particles=particles, settings=settings, **span)


@pytest.mark.filterwarnings("error")
def test_a_healthy_filter_has_ratio_one_and_no_warning():
    fields = ring_run(enkbf.advection_diffusion(300), LOCAL, [128, 32, 32]).fields
    for ratio, samples in pooled(fields["innovation_ratio"], fields["innovation_count"]):
        assert abs(ratio - 1) < 0.03 + 4 * np.sqrt(2 / samples)


@pytest.mark.filterwarnings("ignore:N = 16")
@pytest.mark.parametrize(
    ("options", "settings"),
    [
        ({}, enkbf.FilterSettings()),
        ({"signal_variance": 0.1}, LOCAL),
        ({"obs_variance": 0.1}, LOCAL),
    ],
    ids=["no localization", "R1 too small", "R2 too small"],
)
def test_an_overconfident_filter_gets_a_warning(options, settings):
    with pytest.warns(UserWarning, match="overconfident"):
        ring_run(enkbf.advection_diffusion(300, **options), settings, 16)


def test_readings_are_averaged_between_outputs():
    model = enkbf.Model(A=-1.0, C=np.ones((2, 1)), R1=1.0, R2=9.0, P0=1.0, m0=0.0)
    data = enkbf.Observations([5, 5.25, 6.5, 7], rate=[[4, np.nan], [8, np.nan], [2, 6]])
    fields = enkbf.run_filter(model, data, output_every=1, first=3, particles=8).fields
    np.testing.assert_allclose(fields["sensor_reading"], [[0, 0], [7, 0], [5, 6]])
    np.testing.assert_allclose(fields["sensor_presence"], [[0, 0], [1, 0], [1, 0.5]])
    np.testing.assert_allclose(fields["sensor_variance"], fields["variance"].repeat(2, axis=1))


@pytest.mark.parametrize("shape", [(4, 1), (40, 20), (5000, 24)])
def test_the_lorenz_drift(shape):
    x = np.random.default_rng(0).standard_normal(shape)
    expected = (np.roll(x, -1, 0) - np.roll(x, 2, 0)) * np.roll(x, 1, 0) - x + 8
    np.testing.assert_allclose(enkbf.lorenz96(shape[0]).tendency(x), expected, atol=1e-13)


def test_the_filter_tracks_lorenz():
    settings = enkbf.FilterSettings(localization=enkbf.Localization("gaspari-cohn", 14.6))
    span = {"horizon": 10, "output_every": 0.25, "first": 8}
    found = enkbf.run_filter(enkbf.lorenz96(), particles=20, settings=settings, **span)
    assert rms((found.mean - found.truth)[20:]) < 0.45 < 3 < found.truth[20:].std()
