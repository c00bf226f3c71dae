"""Collectives on however many ranks the launcher started."""

import os
from types import SimpleNamespace

import numpy as np
import pytest

from hpc_enkbf import DivergenceError, InputError
from hpc_enkbf.parallel import comm as comm_module
from hpc_enkbf.parallel import is_shared, nodes
from hpc_enkbf.parallel.one_copy import from_first, keep_one_copy, made_once

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(60)]


def test_the_intended_library_is_in_use(comm):
    assert comm.size > 1
    assert comm.library().startswith(os.environ.get("ENKBF_EXPECT_MPI", ""))


@pytest.mark.parametrize("order", ["C", "F"])
def test_sum_is_in_place_across_chunks(comm, monkeypatch, order):
    monkeypatch.setattr(comm_module, "SUM_CHUNK", 4)
    base = np.arange(15.0).reshape(3, 5)
    array = np.array(base * (comm.rank + 1), order=order)
    comm.sum(array)
    np.testing.assert_array_equal(array, base * sum(range(comm.size + 1)))


def test_sum_refuses_a_strided_view(comm):
    with pytest.raises(ValueError, match="contiguous"):
        comm.sum(np.zeros(8)[::2])


def test_exchange_with_uneven_and_empty_pieces(comm):
    def subdomain(source, target):
        return 1000 * source + 100 * target + np.arange(8.0 * ((source + 2 * target) % 3))

    def layout(pieces):
        counts = np.array([len(subdomain) for subdomain in pieces])
        return counts, np.cumsum(counts) - counts

    outgoing = [subdomain(comm.rank, other) for other in range(comm.size)]
    incoming = [subdomain(other, comm.rank) for other in range(comm.size)]
    received = np.full(sum(map(len, incoming)), np.nan)
    comm.exchange(np.concatenate(outgoing), *layout(outgoing), received, *layout(incoming))
    np.testing.assert_array_equal(received, np.concatenate(incoming))


def test_subgroup_keeps_the_order(comm):
    members = [comm.size - 1, 0]
    group = comm.subgroup(members)
    if comm.rank not in members:
        assert group is None
        return
    assert group.allgather(comm.rank) == members
    group.sum(total := np.ones(3))
    assert total.tolist() == [2, 2, 2]
    group.free()


def test_subgroup_of_one_needs_no_mpi(comm):
    group = comm.subgroup([1])
    assert (group is not None) == (comm.rank == 1)
    assert group is None or (group.size, group.library()) == (1, None)


def test_every_rank_raises_the_lowest_ranks_error(comm):
    with pytest.raises(InputError, match=r"^from 1$") as caught, comm.agree():
        if comm.rank >= 1:
            raise (InputError if comm.rank == 1 else DivergenceError)(f"from {comm.rank}")
    assert is_shared(caught.value)


def test_broadcast_and_nodes_agree_on_all_ranks(comm):
    machines = nodes(comm)
    assert comm.broadcast((comm.rank, machines)) == (0, machines)
    assert sorted(rank for node in machines for rank in node.ranks) == list(range(comm.size))


def test_ranks_that_hold_an_array_alike_keep_one_copy(comm):
    same, own = (
        SimpleNamespace(x=np.arange(2.0**18) + k, small=np.ones(3)) for k in (0, comm.rank)
    )
    for holder in same, own:
        keep_one_copy([(holder, "x"), (holder, "small")], comm)
    assert (same.x.flags.owndata, same.small.flags.owndata, own.x.flags.owndata) == (
        comm.size == 1,
        True,
        True,
    )
    same.x[comm.rank] = -1.0  # A write stays on its rank.
    comm.barrier()
    assert list(np.flatnonzero(same.x != np.arange(2.0**18))) == [comm.rank]


def test_one_rank_makes_what_all_share(comm):
    def own():
        return comm.rank

    rank, array, function = made_once(lambda: (comm.rank, np.arange(2.0**18), own), comm, [own])
    assert (rank, function(), array[-1], array.flags.owndata) == (0, comm.rank, 2**18 - 1, False)
    assert made_once(lambda: own, comm)() == comm.rank  # It has no pickle, so each makes its own.
    table = from_first(None if comm.rank else np.full(2**18, "name"), comm)
    assert (table[-1], table.flags.owndata) == ("name", False)


def test_all_hear_why_it_could_not_be_made(comm):
    def make():
        raise InputError(f"from {comm.rank}")

    with pytest.raises(InputError, match="from 0"):
        made_once(make, comm)


def test_without_shared_memory_each_rank_has_its_own(comm, monkeypatch):
    monkeypatch.delattr(os, "memfd_create", raising=False)
    assert made_once(lambda: comm.rank, comm) == comm.rank
    assert from_first(comm.rank + 5, comm) == 5
