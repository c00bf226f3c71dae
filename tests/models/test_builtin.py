"""The built-in models are the ones their formulas describe."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hpc_enkbf as enkbf
from hpc_enkbf import InputError, Localization, advection_diffusion, ou_blocks


def transport(side):
    shift = np.roll(np.eye(side), 1, axis=1)
    return 0.5 * (shift - 2 * np.eye(side) + shift.T) + 0.4 * (shift - shift.T)


@pytest.mark.parametrize("side", [1, 2, 7])
def test_ring(side):
    model = advection_diffusion(side)
    assert_allclose(model.A.toarray(), transport(side) - 0.5 * np.eye(side))
    assert_allclose(model.H.toarray(), 2 * np.eye(side))
    assert (model.m0 == 6).all() and model.period.tolist() == [side]


def test_torus_is_stored_row_by_row():
    model = advection_diffusion((3, 4), observe_every=2)
    expected = np.kron(transport(3), np.eye(4)) + np.kron(np.eye(3), transport(4))
    assert_allclose(model.A.toarray(), expected - 0.5 * np.eye(12))
    assert model.obs_coords.tolist() == [[0, 0], [0, 2], [2, 0], [2, 2]]
    assert_array_equal(model.C @ model.state_coords, model.obs_coords)


def test_blocks_are_stable_and_match_the_block_taper():
    model = ou_blocks(203)
    assert np.linalg.eigvals(model.A.toarray()).real.max() <= -0.5
    support = Localization("blocks", 10).state_obs(model).toarray() > 0
    for matrix in (model.A, model.C, model.R1_sqrt, model.R2):
        assert_array_equal(matrix.toarray() != 0, support)


def test_blocks_depend_on_the_seed_but_not_on_the_size():
    small, large = ou_blocks(20), ou_blocks(20_005)
    for name in ("A", "H", "R1_sqrt", "R2_sqrt"):
        assert_allclose(getattr(large, name)[:20, :20].toarray(), getattr(small, name).toarray())
    assert abs(large.R2_sqrt @ large.R2_sqrt - large.R2).max() < 1e-12
    assert abs(ou_blocks(20, seed=1).A - small.A).max() > 0.1


@pytest.mark.parametrize(
    ("build", "arguments", "message"),
    [
        (ou_blocks, {"dim": 0}, "dim is 0"),
        (ou_blocks, {"dim": 10, "block": 2.5}, "block is 2.5"),
        (advection_diffusion, {"shape": (2, 2, 2)}, "one or two sides"),
        (advection_diffusion, {"shape": 4, "diffusion": -1}, "diffusion is -1"),
        (advection_diffusion, {"shape": 4, "obs_variance": 0}, "obs_variance is 0"),
    ],
)
def test_bad_parameters(build, arguments, message):
    with pytest.raises(InputError, match=message):
        build(**arguments)


@pytest.mark.parametrize("dim", [30, 90, 120])
def test_model_two_is_lorenzs_double_sum(dim):
    x, K = np.random.default_rng(0).normal(size=(dim, 3)), dim // 30
    shifts = range(-(K // 2), K // 2 + 1)
    weights = {j: (0.5 if 2 * abs(j) == K else 1) / K for j in shifts}

    def at(shift):
        return np.roll(x, -shift, axis=0)

    bracket = sum(
        a * b * (at(-K + j - i) * at(K + j) - at(-2 * K - i) * at(-K - j))
        for i, a in weights.items()
        for j, b in weights.items()
    )
    np.testing.assert_allclose(enkbf.lorenz2005(dim).tendency(x), bracket - x + 15, atol=1e-12)


def test_the_gyre_converges_to_its_equation():
    """For two sine waves, every term of the tendency of q is known."""

    def error(side):
        model, dt, friction = enkbf.double_gyre(side, friction=1e-6), 1e-6, 1e-6
        x, y = np.pi * model.state_coords.T
        waves = [(1, 2, 300.0), (3, 1, 200.0)]
        psi, dx, dy = (
            [h * f(k, x, n, y) for k, n, h in waves]
            for f in (
                lambda k, x, n, y: np.sin(k * x) * np.sin(n * y),
                lambda k, x, n, y: np.pi * k * np.cos(k * x) * np.sin(n * y),
                lambda k, x, n, y: np.pi * n * np.sin(k * x) * np.cos(n * y),
            )
        )
        a, b = (np.pi**2 * (k * k + n * n) for k, n, _ in waves)
        jacobian = (a - b) * (dx[0] * dy[1] - dx[1] * dy[0])
        right = -sum(dx) - 1e-5 * jacobian + friction * (a**3 * psi[0] + b**3 * psi[1])
        right -= 2 * np.pi * np.sin(2 * y)
        start = sum(psi)[:, None]
        rate = ((model.stepped(start, 0.0, dt) - start) / dt).reshape(side + 1, -1)
        around = rate[2:, 1:-1] + rate[:-2, 1:-1] + rate[1:-1, 2:] + rate[1:-1, :-2]
        found = (around - 4 * rate[1:-1, 1:-1]) * side**2 - 1600 * rate[1:-1, 1:-1]
        return abs(found - right.reshape(rate.shape)[1:-1, 1:-1]).max()

    assert error(32) / error(64) == pytest.approx(4, rel=0.05)
