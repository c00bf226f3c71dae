"""A job's model is held once on a machine."""

import tracemalloc
from contextlib import contextmanager

import numpy as np
import pytest
from scipy.sparse import csr_array, diags_array

from hpc_enkbf import InputError, read_model, write_model
from hpc_enkbf.job.build import open_job
from hpc_enkbf.linalg import stored_bytes
from hpc_enkbf.parallel import can_share, nodes

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(60)]
DIM = 40_000
JOB = """
model = {kind = "file", path = "model.h5"}
levels = {first = 4, particles = [8]}
time = {horizon = 1.0}
filter = {integrator = "euler"}
output = {path = "result.h5"}
"""


def banded():
    return diags_array([0.01] * 40 + [-1.0], offsets=range(-40, 1), shape=(DIM, DIM), format="csr")


@pytest.fixture
def opened(comm, tmp_path):
    folder = comm.broadcast(tmp_path)

    @contextmanager
    def job_with(A):
        if comm.rank == 0:
            write_model(folder / "model.h5", A=A, C=np.eye(1, DIM), R1=1.0, R2=1.0, P0=1.0, m0=0.0)
            (folder / "job.toml").write_text(JOB)
        comm.barrier()
        with open_job(folder / "job.toml", comm, nodes(comm)) as spec:
            yield spec.problem.model, folder / "model.h5"

    return job_with


@pytest.mark.skipif(not can_share(), reason="each rank has its own")
def test_no_rank_copies_a_sparse_matrix(opened, monkeypatch):
    monkeypatch.setattr("hpc_enkbf.models.stability.check._ROWS", 2**10)  # A is small here.
    with opened(A := banded()):  # Whatever is imported late stays out of the count.
        pass
    tracemalloc.start()
    with opened(A):
        held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 0.3 * stored_bytes(A) and peak < 1.5 * stored_bytes(A)


def test_an_untidy_matrix_is_the_same_as_from_python(opened):
    A = banded()
    A.data[5], A.indices[-2:] = 0.0, [DIM - 1, DIM - 3]  # A zero; a repeat, out of order.
    untidy = csr_array((A.data, A.indices.astype(np.int64), A.indptr.astype(np.int64)))
    with opened(untidy) as (model, path):
        assert model.A.nnz == A.nnz - 2
        for part in "data", "indices", "indptr":
            found, expected = getattr(model.A, part), getattr(read_model(path).A, part)
            np.testing.assert_array_equal(found, expected, strict=True)


def test_every_rank_hears_of_a_bad_entry(opened):
    A = banded()
    A.data[2] = np.nan
    with pytest.raises(InputError, match=r"model.h5: A\[1, 1\] is NaN"), opened(A):
        pass
