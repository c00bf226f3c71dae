"""A job across two hosts: network namespaces with their own names, joined by a virtual cable."""

import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from runs import assert_result, attribute, uninterrupted, wait_for, write_job

MPIEXEC = Path(sys.executable).with_name("mpiexec")
HOSTS = {f"enkbf-{os.getpid()}-{k}": f"192.0.2.{k}" for k in (1, 2)}
ENTER = """#!/bin/sh
# Stands in for ssh: enter [-x] ADDRESS COMMAND...
[ "$1" = -x ] && shift
host={prefix}-${{1##*.}}
shift
exec ip netns exec "$host" unshare --uts sh -c "echo $host >/proc/sys/kernel/hostname; exec $*"
"""
RANK = """
import pathlib, socket, time
from hpc_enkbf import cli
from hpc_enkbf.estimators.multilevel.estimator import MultilevelEstimator
from hpc_enkbf.storage import lock
lock.HEARTBEAT_SECONDS, lock.SILENCE_SECONDS = 0.2, 2.0
pathlib.Path(socket.gethostname() + ".host").touch()
advance = MultilevelEstimator.advance
def advance_or_stall(self, tick):
    while tick > 32 and pathlib.Path("stall").exists():
        pathlib.Path("stalled").touch()
        time.sleep(0.1)
    advance(self, tick)
MultilevelEstimator.advance = advance_or_stall
cli.main()
"""


def ip(*words):
    return subprocess.run(["ip", *words], check=True, capture_output=True, text=True).stdout


def kill_all():
    for host in HOSTS:
        for pid in ip("netns", "pids", host).split():
            with suppress(ProcessLookupError):
                os.kill(int(pid), signal.SIGKILL)


@pytest.fixture
def hosts(tmp_path):
    first, second = HOSTS
    if not (MPIEXEC.exists() and shutil.which("ip")) or subprocess.call(
        ["ip", "netns", "add", first]
    ):
        assert not os.environ.get("ENKBF_REQUIRE_HOSTS"), "cannot make network namespaces"
        pytest.skip("needs the mpich extra, iproute2 and root")
    try:
        ip("netns", "add", second)
        ip("link", "add", "cable", "netns", first, "type", "veth", "peer", "cable", "netns", second)
        for host, address in HOSTS.items():
            ip("-n", host, "address", "add", f"{address}/24", "dev", "cable")
            for link in "lo", "cable":
                ip("-n", host, "link", "set", link, "up")
        (tmp_path / "enter").write_text(ENTER.format(prefix=first[:-2]))
        (tmp_path / "enter").chmod(0o755)
        (tmp_path / "rank.py").write_text(RANK)
        yield
        kill_all()
    finally:
        for host in HOSTS:
            subprocess.call(["ip", "netns", "delete", host])


def launch(folder, addresses):
    tcp = {"MPIR_CVAR_CH4_NETMOD": "ofi", "FI_PROVIDER": "tcp", "UCX_TLS": "tcp,self"}
    options = (
        f"-launcher ssh -launcher-exec {folder}/enter -iface cable -hosts {','.join(addresses)}"
    )
    command = f"{MPIEXEC} {options} -n 2 {sys.executable} rank.py run job.toml --resume"
    words, pipe = [folder / "enter", addresses[0], command], subprocess.PIPE
    return subprocess.Popen(
        words,
        cwd=folder,
        env=os.environ | tcp,
        text=True,
        stdin=subprocess.DEVNULL,
        stdout=pipe,
        stderr=pipe,
    )


@pytest.mark.timeout(180)
def test_a_job_is_killed_and_resumes_across_two_hosts(tmp_path, hosts):
    tables = {"model": {"dim": None, "shape": [30, 20]}, "filter": {"localization": {"radius": 4}}}
    expected = uninterrupted(write_job(tmp_path, **tables))
    job, addresses = write_job(tmp_path, **tables, parallel={"state_shards": 2}), [*HOSTS.values()]
    (tmp_path / "stall").touch()
    with launch(tmp_path, addresses) as killed:
        try:
            wait_for(tmp_path / "stalled", killed)
        finally:
            kill_all()
    (tmp_path / "stall").unlink()
    with launch(tmp_path, addresses[::-1]) as resumed:  # The other host takes over the lock.
        try:
            said = resumed.communicate(timeout=120)[1]
        finally:
            kill_all()
    assert (resumed.returncode, said.count("Resuming at time 1,")) == (0, 1), said
    assert {path.stem for path in tmp_path.glob("*.host")} == set(HOSTS)
    assert json.loads(attribute(job, "plan"))["state_shards"] == 2
    assert_result(job, expected, 1e-10)
    (cable,) = json.loads(ip("-n", next(iter(HOSTS)), "-j", "-s", "link", "show", "cable"))
    assert cable["stats64"]["rx"]["bytes"] > 10**6, "the halos must have gone over TCP"
