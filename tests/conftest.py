"""Fixtures for tests that run on several ranks, or that start several."""

import gc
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
    gc.set_threshold(100_000)  # Collecting and compiling make many objects, and little garbage.
    paths = [str(Path(__file__).with_name("startup")), os.environ.get("PYTHONPATH")]
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    # The tests start more ranks than there are cores. One of MPICH's that waits then sleeps.
    os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
    config.addinivalue_line("markers", "launches: may start ranks, so is worth running on each MPI")
    config.addinivalue_line("markers", "xdist_group(name): kept on one worker")
    config.addinivalue_line("markers", "slow: left to `make test-slow`")
    config.addinivalue_line("markers", "not_on(*counts): left to the other numbers of ranks")
    if (launch := detect_launch()) and launch.rank > 0:
        sys.stdout = io.StringIO()  # Only rank 0 reports. Failures go to stderr, below.


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Drop what is left to other rank counts, and mark what is slow or may start ranks."""
    if launch := detect_launch():
        left = {i for i in items if any(launch.size in m.args for m in i.iter_markers("not_on"))}
        config.hook.pytest_deselected(items=list(left))
        items[:] = [item for item in items if item not in left]
    for item in items:
        if item.path.stem in SLOW:
            item.add_marker("slow")
            item.add_marker(pytest.mark.xdist_group(item.path.stem))  # They share set-ups.
        elif "python" in item.fixturenames and "ranks=" in item.path.read_text():
            item.add_marker("launches")


def pytest_collection_finish():
    gc.freeze()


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
