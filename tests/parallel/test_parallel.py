"""The parallel layer, seen from one process."""

import json
import os

import numpy as np
import pytest

from hpc_enkbf import InputError
from hpc_enkbf.parallel import Comm, Launch, available_memory, detect_launch, is_shared, shard


@pytest.mark.parametrize(("count", "parts"), [(0, 3), (2, 5), (17, 5), (12, 4), (7, 1)])
def test_shards_tile_the_range_evenly(count, parts):
    pieces = [shard(count, parts, index) for index in range(parts)]
    assert [item for subdomain in pieces for item in subdomain] == list(range(count))
    assert max(map(len, pieces)) - min(map(len, pieces)) <= 1


def test_one_process_exchanges_with_itself():
    received = np.zeros(24)
    Comm().exchange(np.arange(16.0), [8], [8], received, [8], [16])
    np.testing.assert_array_equal(received, np.r_[np.zeros(16), 8:16])


def test_only_our_errors_are_shared():
    for error, shared in [(InputError("x"), True), (KeyError("x"), False)]:
        with pytest.raises(type(error)), Comm().agree():
            raise error
        assert is_shared(error) == shared


@pytest.mark.parametrize(
    ("variables", "launch"),
    [
        ({}, None),
        ({"PMI_RANK": "1", "PMI_SIZE": "3"}, Launch("PMI", 1, 3)),
        ({"OMPI_COMM_WORLD_RANK": "0", "OMPI_COMM_WORLD_SIZE": "2"}, Launch("Open MPI", 0, 2)),
        ({"PMIX_RANK": "4"}, Launch("PMIx", 4, None)),
        ({"SLURM_PROCID": "1", "SLURM_STEP_NUM_TASKS": "2"}, Launch("Slurm", 1, 2)),
        ({"SLURM_PROCID": "0", "SLURM_NTASKS": "8"}, None),  # the batch script itself
        ({"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "1"}, None),
    ],
)
def test_launchers_are_recognised(monkeypatch, variables, launch):
    monkeypatch.setattr(os, "environ", variables)
    assert detect_launch() == launch


LIBRARY = """
from hpc_enkbf.parallel import world
comm = world()
if comm.rank == 0:
    print(comm.size, comm.library())
"""


def test_the_launcher_starts_the_intended_library(python):
    done = python("-c", LIBRARY, ranks=2)
    assert done.stdout.startswith(f"2 {os.environ.get('ENKBF_EXPECT_MPI', '')}"), done.stderr


THREADS = """
import json, os, numpy, threadpoolctl
from hpc_enkbf.parallel import limit_threads
limit_threads()
import numba, scipy.linalg
pools = {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
print(json.dumps([sorted(pools), numba.config.NUMBA_NUM_THREADS]))
"""


@pytest.mark.parametrize(("chosen", "threads"), [({}, 1), ({"OMP_NUM_THREADS": "2"}, 2)])
def test_threads_under_a_launcher(python, chosen, threads):
    env = {name: value for name, value in os.environ.items() if "THREADS" not in name}
    done = python("-c", THREADS, env={**env, "PMI_RANK": "0", "PMI_SIZE": "2", **chosen})
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    assert json.loads(done.stdout) == [[min(threads, cores)], threads]


@pytest.mark.parametrize(
    ("line", "folder", "limit_file", "stat"),
    [
        ("0::/job/step", "job", "memory.max", "anon 1000\nfile 3000"),
        ("5:memory:/job/step", "memory/job", "memory.limit_in_bytes", "total_rss 1000"),
    ],
)
def test_an_outer_cgroup_limits_memory(tmp_path, line, folder, limit_file, stat):
    group = tmp_path / "sys/fs/cgroup" / folder
    (group / "step").mkdir(parents=True)
    (group / "step" / limit_file).write_text("max\n")
    (group / limit_file).write_text("5000\n")
    (group / "memory.stat").write_text(stat)
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(line)
    assert available_memory(tmp_path) == 4000
