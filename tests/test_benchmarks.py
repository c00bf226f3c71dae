"""The NumPy step that ours is timed against does the same mathematics."""

import numpy as np
import pytest
from twins import numpy_step

from benchmarks.baseline import NumpyFilter
from hpc_enkbf import FilterSettings, Localization, advection_diffusion, ou_blocks


@pytest.mark.parametrize("variant", ["vanilla", "deterministic"])
@pytest.mark.parametrize("scheme", ["euler", "tamed"])
@pytest.mark.parametrize(
    ("build", "dim", "taper"),
    [
        (advection_diffusion, 30, Localization("gaspari-cohn", 4.0)),
        (ou_blocks, 30, Localization("blocks", 10.0)),
        (advection_diffusion, 30, None),
        (advection_diffusion, 8, None),
    ],
)
def test_the_baseline_follows_the_equations(build, dim, taper, scheme, variant):
    model, settings, dt = build(dim), FilterSettings(variant, scheme, localization=taper), 0.01
    baseline, rng = NumpyFilter(model, settings, 12, dt), np.random.default_rng(0)
    dW, dV = np.sqrt(dt) * rng.standard_normal((2, dim, 12))
    found = baseline.move(baseline.x, model.R1_sqrt @ dW, dV if variant == "vanilla" else None)
    expected, _ = numpy_step(model, settings, baseline.x, np.zeros(dim), dW, dV, dt)
    np.testing.assert_allclose(found, expected, atol=1e-11)
