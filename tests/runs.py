"""Small jobs, and ways to run them, interrupt them and read their results."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import h5py
import numpy as np
import psutil
import pytest
from click.testing import CliRunner

from benchmarks.kills import datasets
from benchmarks.launch import launcher, toml
from hpc_enkbf.cli import enkbf
from hpc_enkbf.estimators.multilevel.estimator import MultilevelEstimator

ROOT = Path(__file__).parents[1]
MODULE = ("-m", "hpc_enkbf")
JOB = {
    "seed": 3,
    "model": {"kind": "advection-diffusion", "dim": 12},
    "time": {"horizon": 2.0, "output_every": 0.25},
    "levels": {"first": 3, "particles": [43, 18, 9]},
    "output": {"path": "result.h5", "checkpoint_every": 0},
}
ON_FILE = {"observations": {"path": "obs.h5"}}


def write_job(folder, **changes):
    """Write `job.toml`. A table in `changes` is merged into the default one, less its Nones."""
    tables = JOB | changes
    for name, table in changes.items():
        if isinstance(table, dict):
            tables[name] = {k: v for k, v in (JOB.get(name, {}) | table).items() if v is not None}
    folder.mkdir(exist_ok=True)
    (folder / "job.toml").write_text(toml(tables))
    return folder / "job.toml"


def write_data(folder, intervals=20):
    """Write `obs.h5`, with a gap, and intervals that straddle the steps. More only append."""
    rate = 3 + np.sin(np.arange(12.0 * intervals)).reshape(intervals, 12)
    rate[2, 5] = np.nan
    folder.mkdir(exist_ok=True)
    with h5py.File(folder / "obs.h5", "w") as file:
        file.update(time=5 + 0.11 * np.arange(intervals + 1), rate=rate)


def command(*arguments, status=0):
    """Run `enkbf` in this process."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGUSR1)}
    done = CliRunner().invoke(enkbf, list(map(str, arguments)), catch_exceptions=False)
    for number, handler in handlers.items():
        signal.signal(number, handler)
    assert done.exit_code == status, done.output
    return done


@contextmanager
def before_call(number, action, owner=MultilevelEstimator, name="advance"):
    """Do `action` just before a function's call of this number."""
    real, calls = getattr(owner, name), iter(range(1, 10**9))

    def wrapped(*arguments):
        if next(calls) == number:
            action()
        return real(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, wrapped)
        yield


def request_stop():
    signal.raise_signal(signal.SIGTERM)


def run_and_stop(job, slices=3, *options):
    with before_call(slices, request_stop):
        return command("run", job, *options, status=75)


def uninterrupted(job):
    """The datasets of the job when it is run in one go, on one rank, into another file."""
    whole = job.with_name("whole.toml")
    whole.write_text(job.read_text().replace("result.h5", "whole.h5"))
    command("run", whole, "--overwrite")
    return datasets(job.with_name("whole.h5"))


def assert_result(job, expected, tolerance=0.0):
    assert attribute(job, "status") == "complete"
    found = datasets(job.with_name("result.h5"))
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=0, atol=tolerance, err_msg=name)


def attribute(job, name):
    with h5py.File(job.with_name("result.h5"), locking=False) as result:
        return result.attrs[name]


def saved_files(job):
    """The bytes of the result and of all in its work folder, apart from locks."""
    paths = [job.with_name("result.h5"), *job.with_name("result.h5.work").rglob("*")]
    return {p: p.read_bytes() for p in paths if p.is_file() and p.stem != "lock"}


@contextmanager
def started(*arguments, ranks=2):
    """Python on several ranks, in the background. Whatever is left of it is killed afterwards."""
    if "MPIEXEC" not in os.environ and not Path(launcher(ranks)[0]).exists():
        pytest.skip("no launcher: install the mpich extra, or set MPIEXEC")
    words = [*launcher(ranks), sys.executable, *map(str, arguments)]
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(words, text=True, **streams) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                for child in psutil.Process(process.pid).children(recursive=True):
                    with suppress(psutil.NoSuchProcess):
                        child.kill()
                process.kill()


def wait_for(path, process):
    while not path.exists():
        assert process.poll() is None or path.exists(), process.communicate()
        time.sleep(0.01)


def invoke(*arguments):
    return CliRunner().invoke(enkbf, arguments, catch_exceptions=False)


def load(name):
    with h5py.File("result.h5") as file:
        return file[name][()] if name in file else file.attrs[name]
