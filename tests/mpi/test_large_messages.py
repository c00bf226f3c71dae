"""Messages of more bytes than a 32-bit count can hold."""

import numpy as np
import pytest

from hpc_enkbf.parallel import BLOCK, nodes

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(120), pytest.mark.slow]

# Rows of 8 MiB are checked one at a time, so that no second large array is needed.
ROWS, WIDTH = 257, 2**20
NEEDED = 6 * 2**30


@pytest.fixture(autouse=True)
def _two_ranks_with_room(comm):
    if comm.size != 2:
        pytest.skip("runs on 2 ranks only, to save memory")
    if min(node.available for node in nodes(comm)) < NEEDED:
        pytest.skip(f"needs {NEEDED >> 30} GiB of free memory")


def assert_counts_up(array, factor=1):
    for index, row in enumerate(array.reshape(ROWS, WIDTH)):
        assert np.array_equal(row, factor * np.arange(index * WIDTH, (index + 1) * WIDTH)), index


def test_sum_above_2_gib(comm):
    array = np.arange(ROWS * WIDTH, dtype=float)
    assert array.nbytes > 2**31
    array *= comm.rank + 1
    comm.sum(array)
    assert_counts_up(array, factor=3)


def test_exchange_above_2_gib(comm):
    """Rank 0 sends one large piece. Each rank keeps a small one, at an offset above 2 GiB."""
    large = ROWS * WIDTH
    if comm.rank == 0:
        send, recv = np.arange(large + BLOCK, dtype=float), np.zeros(BLOCK)
        comm.exchange(send, [BLOCK, large], [large, 0], recv, [BLOCK, 0], [0, 0])
        np.testing.assert_array_equal(recv, send[large:])
    else:
        send, recv = np.full(BLOCK, -1.0), np.zeros(large + BLOCK)
        comm.exchange(send, [0, BLOCK], [0, 0], recv, [large, BLOCK], [0, large])
        assert_counts_up(recv[:large])
        np.testing.assert_array_equal(recv[large:], send)
