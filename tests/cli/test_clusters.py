"""What other machines, file systems and launchers do differently. Slurm is in test_slurm.py."""

import errno
import os
import resource
import shutil
import stat
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from runs import MODULE, command, write_job

from hpc_enkbf import Model, write_model
from hpc_enkbf.parallel import detect_launch

SMOOTH = np.exp(-(np.subtract.outer(np.arange(300), np.arange(300)) ** 2) / 200)
FIELDS = {"A": -1.0, "C": np.eye(300)[::30], "R1": 0.1, "R2": 1.0, "m0": 0.0}


def test_a_smooth_priors_factor_does_not_hang_on_rounding():
    nudge = np.random.default_rng(0).normal(0, 2e-16, SMOOTH.shape)
    one, other = (
        Model(**FIELDS, P0=P0).P0_sqrt @ np.eye(300)
        for P0 in (SMOOTH, SMOOTH * (1 + nudge + nudge.T))
    )
    np.testing.assert_allclose(one, other, atol=1e-9)
    np.testing.assert_allclose(one @ one.T, SMOOTH, atol=1e-8)


def test_a_smooth_prior_resumes_on_another_processor_and_a_changed_one_does_not(tmp_path, python):
    def job(horizon, P0):
        write_model(tmp_path / "model.h5", **FIELDS, P0=P0)
        model, output = {"kind": "file", "path": "model.h5", "dim": None}, {"keep_checkpoint": True}
        return write_job(
            tmp_path, model=model, time={"horizon": horizon}, output=output, twin={"level": 6}
        )

    command("run", job(0.5, SMOOTH))
    other = os.environ | {"OPENBLAS_CORETYPE": "Nehalem", "OPENBLAS_NUM_THREADS": "2"}
    done = python(*MODULE, "run", job(1.0, SMOOTH), "--resume", env=other)
    assert done.returncode == 0 and "Resuming" in done.stdout + done.stderr, done.stderr
    assert "P0 changed" in command("run", job(1.5, SMOOTH**1.01), "--resume", status=2).stderr


@pytest.mark.parametrize("name", ["PALS_RANKID", "ALPS_APP_PE"])
def test_the_launchers_of_cray_are_recognized(monkeypatch, name):
    monkeypatch.setenv(name, "3")
    assert detect_launch().rank == 3


def test_a_pmix_launcher_with_the_wheel_is_named(tmp_path, python):
    if "MPI4PY_LIBMPI" in os.environ:
        pytest.skip("this MPI may speak PMIx")
    launch = {"PMIX_RANK": "0", "SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "2"}
    done = python(*MODULE, "run", write_job(tmp_path), env=os.environ | launch, timeout=60)
    assert done.returncode == 1 and "does not match the MPI library" in done.stderr


def test_the_thread_level_can_be_chosen(python):
    script = (
        "from hpc_enkbf.parallel import world; world(); from mpi4py import MPI; "
        "assert MPI.Query_thread() == MPI.THREAD_FUNNELED"
    )
    done = python("-c", script, ranks=2, env=os.environ | {"MPI4PY_RC_THREAD_LEVEL": "funneled"})
    assert done.returncode == 0, done.stderr


def test_a_diverging_run_frees_its_communicators(python):
    script = """
import numpy as np, hpc_enkbf as enkbf
from mpi4py import MPI
drift = lambda x, t: -x if t < 0.3 else x * np.nan
model = enkbf.Model(drift=drift, C=np.eye(3), R1=1.0, R2=1.0, m0=0.0, P0=1.0)
data, handles = enkbf.Observations([0, 1], rate=np.ones((1, 3))), set()
for _ in range(4):
    try:
        enkbf.run_filter(model, data, first=3, particles=[64, 32], comm=MPI.COMM_WORLD)
    except enkbf.DivergenceError:
        handles.add((spare := MPI.COMM_WORLD.Dup()).py2f())  # MPI hands out its first free one.
        spare.Free()
    else:
        raise SystemExit("it did not diverge")
assert len(handles) == 1, handles
"""
    done = python("-c", script, ranks=2)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(("number", "status"), [(errno.EINVAL, 0), (errno.EIO, 1)])
def test_a_folder_that_cannot_be_synced_is_no_fault(tmp_path, monkeypatch, number, status):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(number, os.strerror(number))

    monkeypatch.setattr(os, "fsync", fsync)
    assert (
        os.strerror(number) in command("run", write_job(tmp_path), status=status).output
    ) == status


def test_the_disk_check_counts_checkpoints(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=2**21))
    levels = {"particles": [20_000]}
    command("check", write_job(tmp_path, levels=levels, output={"checkpoint_every": 1e6}))
    assert (
        "Checkpoints are" in command("check", write_job(tmp_path, levels=levels), status=2).output
    )


@pytest.mark.parametrize(
    "change", [{"model": {"dim": 10**9}}, {"levels": {"particles": [3 * 10**7]}}]
)
def test_the_memory_check_counts_ulimit(tmp_path, change):
    done = subprocess.run(
        [sys.executable, *MODULE, "check", write_job(tmp_path, **change)],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31)),
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert done.returncode == 2 and "memory" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize(
    "value",
    ["a = " + "[" * 1000 + "]" * 1000, "a = " + "7" * 5000, "a" + ".a" * 40_000 + " = 1"],
    ids=len,
)
def test_a_monstrous_job_file_gets_one_line(tmp_path, value):
    (tmp_path / "job.toml").write_text(value)
    assert command("check", tmp_path / "job.toml", status=2).output.count("\n") == 1


def test_the_command_imports_without_sigusr1(python):
    done = python(
        "-c", "import signal; del signal.SIGUSR1; import hpc_enkbf.cli.app, hpc_enkbf.cli.commands"
    )
    assert done.returncode == 0, done.stderr


def test_one_rank_parses_a_table(tmp_path, python):
    (tmp_path / "obs.csv").write_text("".join(f"{k}{',3' * 12}\n" for k in range(4)))
    write_job(tmp_path, observations={"path": "obs.csv", "form": "rate"})
    script = (
        "from hpc_enkbf import cli; from hpc_enkbf.io.text.table import Table\n"
        "load = Table.load; Table.load = lambda *a: print('parsing') or load(*a); cli.main()"
    )
    done = python("-c", script, "run", "job.toml", ranks=2)
    assert (done.returncode, done.stdout.count("parsing")) == (0, 1), done.stderr
