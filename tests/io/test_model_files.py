"""Model files keep each matrix form, and damaged ones are explained."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from hpc_enkbf import InputError, Model, read_model, write_model

FIELDS = {
    "A": sparse.csr_array([[-1, 0, 2], [0, -1, 0], [0, 0, -3]]),
    "C": [[1, 0, 0], [0, 1, 1]],
    "R1_sqrt": np.ones((3, 1)),
    "R2": [1, 4],
    "P0": 2,
    "m0": 6,
    "state_coords": [0, 1, 2],
    "obs_coords": [0, 1.5],
    "period": 3,
}


@pytest.fixture
def path(tmp_path):
    write_model(tmp_path / "model.h5", **FIELDS)
    return tmp_path / "model.h5"


def test_round_trip(path):
    read, built = read_model(path), Model(**FIELDS)
    for name in ("A", "C", "H", "R1_sqrt", "R2", "P0_sqrt"):
        assert_array_equal(getattr(read, name).toarray(), getattr(built, name).toarray())
    for name in ("m0", "state_coords", "obs_coords", "period"):
        assert_array_equal(getattr(read, name), getattr(built, name))
    with h5py.File(path) as file:
        assert [file[name].shape for name in ("P0", "R2", "C", "A/data")] == [
            (),
            (2,),
            (2, 3),
            (4,),
        ]


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("A/indices", [1, 3, 2, 3], "indices run from 1 to 3"),
        ("A/indices", [0.0, 2, 1, 2], "expected integers"),
        ("A/indptr", [0, 3, 2, 4], "indptr decreases"),
        ("A/indptr", [0, 2, 4], "indptr has shape"),
        ("A/data", None, "without data"),
        ("R2", "four", "expected real numbers"),
        ("R2", h5py.SoftLink("/nowhere"), "cannot be read"),
        ("P0", None, "no P0 or P0_sqrt"),
    ],
)
def test_damaged_fields(path, name, value, message):
    with h5py.File(path, "a") as file:
        del file[name]
        if value is not None:
            file[name] = value
    with pytest.raises(InputError, match=rf"model\.h5.*{message}"):
        read_model(path)


def test_misspelt_names_are_pointed_out(path):
    with h5py.File(path, "a") as file:
        file.move("P0", "p_0")
    with pytest.raises(InputError, match="Is 'p_0' meant"):
        read_model(path)
    with pytest.raises(InputError, match="Did you mean period"):
        write_model(path, **FIELDS, periods=3)


def test_unreadable_files(path):
    for content in (path.read_bytes()[:1000], b"A = -1"):
        path.write_bytes(content)
        with pytest.raises(InputError, match="cannot be read"):
            read_model(path)
    with pytest.raises(InputError, match="no model file"):
        read_model(path.with_name("other.h5"))
