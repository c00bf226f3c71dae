import numpy as np
import pytest

from hpc_enkbf import DivergenceError, Model, Twin, advection_diffusion
from hpc_enkbf.observations.whitening.steps import step_data
from hpc_enkbf.twin import continuous as twin_module


def test_every_level_sees_one_path():
    model = advection_diffusion(7)
    sums = [step_data(model, Twin(model, 4), 2.0**-n, 0, 2**n).y.sum(axis=0) for n in (2, 8, 11)]
    np.testing.assert_allclose(sums, [sums[0]] * 3, atol=1e-12)


def test_any_stretch_can_be_asked_for_again_in_bounded_memory(monkeypatch):
    monkeypatch.setattr(twin_module, "_CACHE", 1)
    model = advection_diffusion(5)
    twin = Twin(model, 4)
    times = np.arange(0, 40, 0.75)
    forwards = [twin.truth(time) for time in times]
    assert len(twin._starts) < 20 and len(twin._blocks) == 2
    np.testing.assert_array_equal([twin.truth(time) for time in times[::-9]], forwards[::-9])
    later = Twin(model, 4)
    later.resume(*twin.bookmark(times[-3]))
    np.testing.assert_array_equal(later.truth(times[-1]), forwards[-1])


def test_the_truth_and_the_data_have_the_model_s_law():
    dim = 4000
    model = Model(A=-1.0, C=2.0, R1=3.0, R2=0.5, P0=1.5, m0=np.ones(dim))
    twin = Twin(model, 1)
    end = twin.truth(1.0)
    assert abs(end.mean() - np.exp(-1)) < 4 * np.sqrt(1.5 / dim)
    assert abs(end.var() / 1.5 - 1) < 4 * np.sqrt(2 / dim)
    (_, dY), *_ = twin.pieces(0.0, twin.dt)
    noise = dY[0] - 2 * twin.truth(0.0) * twin.dt
    assert abs(noise.var() / (0.5 * twin.dt) - 1) < 4 * np.sqrt(2 / dim)


def test_a_stiff_model_gets_a_finer_truth():
    model = advection_diffusion(5, damping=1000.0)
    assert abs(Twin(model, 1).truth(0.1)).max() < 1
    with pytest.raises(DivergenceError, match=r"twin\.level"):
        Twin(model, 1, level=4, integrator="euler").truth(20.0)
    assert abs(Twin(model, 1, level=4).truth(20.0)).max() < 1
