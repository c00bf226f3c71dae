"""Models normalise every matrix form, take correct roots, and explain bad input."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from hpc_enkbf import InputError, Model


def build(**changes):
    fields = {"A": -1.0, "C": 1.0, "R1": 1.0, "R2": 1.0, "P0": 1.0, "m0": np.zeros(3)}
    return Model(**fields | changes)


def dense(operator):
    return operator @ np.eye(operator.shape[1])


def shuffled_blocks(sizes, rank=None):
    rng = np.random.default_rng(0)
    factors = [rng.standard_normal((size, rank or size + 2)) for size in sizes]
    order = rng.permutation(sum(sizes))
    matrix = block_diag(*(f @ f.T for f in factors))[np.ix_(order, order)]
    return matrix, np.repeat(np.arange(len(sizes)), sizes)[order]


def ring(dim, centre):
    offsets = [0, 1, -1, dim - 1, 1 - dim]
    return sparse.diags_array([centre, -1.0, -1.0, -1.0, -1.0], offsets=offsets, shape=(dim, dim))


@pytest.mark.parametrize(
    "form", [2, [2, 2, 2], 2 * np.eye(3, dtype=np.float32), sparse.coo_matrix(2 * np.eye(3))]
)
def test_every_form_gives_the_same_matrices(form):
    model = build(A=form, C=form, R1=form, R2=form, P0=form)
    expected = {"A": 2, "C": 2, "R2": 2, "whitener": 2**-0.5}
    expected |= dict.fromkeys(["R1_sqrt", "R2_sqrt", "P0_sqrt", "H"], 2**0.5)
    for name, value in expected.items():
        matrix = getattr(model, name)
        assert isinstance(matrix, sparse.csr_array) and matrix.dtype == np.float64
        assert_allclose(matrix.toarray(), value * np.eye(3))
    assert model.R2_is_diagonal


def test_large_full_matrices_stay_dense():
    full = np.random.default_rng(0).standard_normal((70, 70)).T
    model = build(A=full, C=full, R1=full @ full.T, R2=4, P0=np.eye(70), m0=0)
    assert isinstance(model.A, np.ndarray) and model.A.flags.c_contiguous
    assert isinstance(model.P0_sqrt, sparse.csr_array)
    assert_allclose(model.H, full / 2)
    assert_allclose(model.R1_sqrt @ model.R1_sqrt.T, full @ full.T, atol=1e-10)
    assert model.nbytes > 4 * full.nbytes


def test_sparse_input_is_made_canonical_in_a_copy():
    given = sparse.csr_array(([1.0, 2.0, 3.0], [2, 0, 2], [0, 3, 3, 3]), shape=(3, 3))
    model = build(A=given)
    assert model.A.indices.tolist() == [0, 2] and model.A.data.tolist() == [2, 4]
    assert given.indices.tolist() == [2, 0, 2]


@pytest.mark.parametrize("as_factor", [False, True])
def test_roots_of_shuffled_sensor_blocks(as_factor):
    R2, labels = shuffled_blocks([1, 3, 5, 3, 1, 2])
    C = np.random.default_rng(1).standard_normal((15, 3))
    noise = {"R2": None, "R2_sqrt": np.linalg.cholesky(R2)} if as_factor else {"R2": R2}
    model = build(C=C, **noise)
    root = dense(model.R2_sqrt)
    assert (model.dim, model.obs_dim, model.R2_is_diagonal) == (3, 15, False)
    assert_allclose(root, root.T, atol=1e-13)
    assert_allclose(root @ root, R2, atol=1e-12)
    assert_allclose(model.whitener @ root, np.eye(15), atol=1e-12)
    assert_allclose(root @ dense(model.H), C, atol=1e-12)
    assert ((model.R2_blocks[:, None] == model.R2_blocks) == (labels[:, None] == labels)).all()


@pytest.mark.parametrize(
    "covariance",
    [
        np.zeros((3, 3)),
        shuffled_blocks([4, 1, 4, 2])[0],
        shuffled_blocks([4, 1, 4, 2], rank=1)[0],
        sparse.block_diag([np.ones((2, 2)), ring(300, 2.5), np.zeros((1, 1)), ring(200, 3.0)]),
        ring(300, 2.0),
    ],
    ids=["zero", "blocks", "singular blocks", "mixed", "singular ring"],
)
def test_factors_reproduce_semidefinite_covariances(covariance):
    root = dense(build(R1=covariance, m0=0).R1_sqrt)
    assert_allclose(root @ root.T, dense(covariance), atol=1e-10)


def test_a_large_connected_covariance_gets_a_sparse_factor():
    covariance = ring(50_000, 2.5)
    root = build(P0=covariance, m0=0).P0_sqrt
    assert root.nnz < 5 * 50_000
    assert abs(root @ root.T - covariance).max() < 1e-12


def test_linear_operators_and_thin_factors_are_kept():
    rotation = np.array([[-1.0, 5, 0], [-5, -1, 0], [0, 0, -2]])
    operator = aslinearoperator(rotation)
    model = build(A=operator, C=operator, R2=4, R1=None, R1_sqrt=np.ones((3, 1)))
    assert model.R1_sqrt.shape == (3, 1)
    assert_allclose(dense(model.H), rotation / 2)
    assert_allclose(model.tendency(np.eye(3)), rotation)
    assert 26**0.5 <= model.drift_bound() <= 6
    assert build(A=rotation).drift_bound() == 6


def test_whitening_that_would_fill_in_stays_a_product():
    C = sparse.kron(sparse.eye_array(100), np.ones((1, 500)))
    model = build(C=C, R2=np.eye(100) + 0.5, m0=0)
    x = np.random.default_rng(0).standard_normal((model.dim, 2))
    assert isinstance(model.H, LinearOperator)
    assert_allclose(model.R2_sqrt @ (model.H @ x), C @ x)


def test_nonlinear_drift_is_called_and_checked():
    x = np.arange(6.0).reshape(3, 2)
    model = build(A=None, drift=np.sin)
    assert_allclose(model.tendency(x), np.sin(x))
    assert model.drift_bound() is None
    with pytest.raises(InputError, match=r"drift returned .* \(2, 3\)"):
        build(A=None, drift=np.transpose).tendency(x)


def broken_csr():
    matrix = sparse.eye_array(3, format="csr")
    matrix.indices[2] = 3
    return matrix


INDEFINITE = [[1, 2, 0], [2, 1, 0], [0, 0, 1]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": None}, "neither A nor drift"),
        ({"drift": np.sin}, "both A and drift"),
        ({"R1_sqrt": 1}, "both R1 and R1_sqrt"),
        ({"m0": 0}, "Give m0 as a vector"),
        ({"m0": []}, "0 states"),
        ({"A": np.eye(4)}, r"m0 has shape \(3,\); expected \(4,\)"),
        ({"A": np.ones((3, 2))}, r"A has shape \(3, 2\); expected \(3, 3\)"),
        ({"C": np.ones((3, 2))}, r"C has shape \(3, 2\)"),
        ({"C": np.ones((2, 3)), "R2": np.eye(3)}, r"R2 has shape \(3, 3\); expected \(2, 2\)"),
        ({"A": [1, np.nan, 1]}, r"A\[1\] is NaN"),
        ({"C": sparse.diags_array([1, 1, np.inf])}, r"C\[2, 2\] is inf"),
        ({"A": 1j}, "A is complex"),
        ({"A": "fast"}, "expected real numbers"),
        ({"A": [[1, 2], [3]]}, "ragged"),
        ({"A": broken_csr()}, "indices run from 0 to 3"),
        ({"R1": np.tri(3)}, "R1 is not symmetric"),
        ({"P0": -1}, "P0 is not positive semi-definite"),
        ({"P0": INDEFINITE}, "P0 is not positive semi-definite"),
        ({"R1": 1 - np.eye(3)}, "R1 is not positive semi-definite"),
        ({"R1": ring(300, 1.9), "m0": 0}, "R1 is not positive semi-definite"),
        ({"R1": aslinearoperator(np.eye(3))}, "Give a factor R1_sqrt"),
        ({"R2": [1, 0, 1]}, "sensor 1 has variance 0"),
        ({"R2": np.ones((3, 3))}, "R2 is not positive definite"),
        ({"R2": ring(5000, 3.0), "m0": 0}, "5000 sensors .* at most 4096"),
        ({"R2": None, "R2_sqrt": np.ones((10**5, 1)), "m0": 0}, "at most 4096"),
        ({"state_coords": [0, 1]}, r"state_coords has shape \(2,\)"),
        ({"state_coords": [0, 1, 2], "obs_coords": np.eye(3)}, "obs_coords has 3 columns"),
        ({"state_coords": [0, 1, 2], "period": -1}, "period is"),
        ({"period": 3}, "without coordinates"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(InputError, match=message):
        build(**changes)
