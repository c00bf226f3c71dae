"""Fixtures for tests that run on several ranks, or that start several."""

import io
import os
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from hpc_enkbf.parallel import detect_launch, limit_threads, world

SLOW = "test_docs", "test_slurm", "test_two_hosts", "test_cold_start"


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    limit_threads()
    config.addinivalue_line("markers", "launches: may start ranks, so is worth running on each MPI")
    config.addinivalue_line("markers", "slow: left to `make test-slow`")
    if (launch := detect_launch()) and launch.rank > 0:
        sys.stdout = io.StringIO()  # Only rank 0 reports. Failures go to stderr, below.


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the users of the `python` fixture, in modules that ever ask it for ranks."""
    for item in items:
        if item.path.stem in SLOW:
            item.add_marker("slow")
        if "python" in item.fixturenames and "ranks=" in item.path.read_text():
            item.add_marker("launches")


def pytest_runtest_logreport(report):
    """End all ranks when a test fails on one, since the others may be waiting for it."""
    if report.failed and detect_launch() and (comm := world()).size > 1:
        print(f"\nRank {comm.rank}: {report.nodeid}\n{report.longreprtext}", file=sys.__stderr__)
        time.sleep(0.5)
        comm.abort(1)


@pytest.fixture(scope="session")
def comm():
    """All ranks of this test run."""
    return world()


@pytest.fixture
def python(tmp_path):
    """Run Python in the test's folder, under `$MPIEXEC` if `ranks` is given."""

    def run(*arguments, ranks=None, env=None, timeout=200):
        command = [sys.executable, *map(str, arguments)]
        if ranks:
            command = [*_launcher(), "-n", str(ranks), *command]
        with subprocess.Popen(
            command,
            cwd=tmp_path,
            env=env,
            text=True,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
        ) as process:
            try:
                out, err = process.communicate(timeout=timeout)
            except BaseException:
                process.send_signal(signal.SIGTERM)  # Lets a launcher end its ranks.
                raise
        return subprocess.CompletedProcess(command, process.returncode, out, err)

    return run


def _launcher():
    if "MPIEXEC" in os.environ:
        return shlex.split(os.environ["MPIEXEC"])
    bundled = Path(sys.executable).with_name("mpiexec")
    if not bundled.exists():
        pytest.skip("no launcher: install the mpich extra, or set MPIEXEC")
    return [str(bundled)]
