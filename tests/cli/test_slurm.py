"""The scripts in `slurm/`, on a real Slurm with the `mpich` wheel."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from restarts import load
from shallow_water import PATH, prepare
from slurm_cluster import Job, obstacle, running_cluster

pytestmark = pytest.mark.timeout(200)

JOB = """\
seed = 5
[model]
kind = "advection-diffusion"
dim = 2000
[time]
horizon = 20.0
output_every = 4.0
[filter.localization]
taper = "gaspari-cohn"
radius = 4.0
[levels]
first = 6
particles = [256, 32]
[output]
path = "result.h5"
"""
ENDLESS = JOB.replace("20.0", "4e4").replace("output_every = 4.0", "output_every = 400.0")
STUDY = """\
seed = 1
[model]
kind = "advection-diffusion"
dim = 4
[time]
horizon = 1.0
[levels]
tolerance = 0.05
[study]
tolerances = [0.1, 0.05]
levels = [4, 6]
particles = 16
repeats = 2
[output]
path = "study.h5"
"""
ENKBF = sys.executable, "-m", "hpc_enkbf"


@pytest.fixture(scope="module")
def cluster():
    reason = obstacle()
    if not Path(sys.executable).with_name("mpiexec").exists():
        reason = "install the mpich extra"
    if reason:
        (pytest.fail if os.environ.get("ENKBF_REQUIRE_SLURM") else pytest.skip)(reason)
    # Slurm keeps sockets in this folder, and their paths must be short.
    with tempfile.TemporaryDirectory() as folder, running_cluster(Path(folder)) as cluster:
        yield cluster


def start(cluster, folder, text, **keywords):
    """Submit a run, and return once it is under way."""
    (folder / "job.toml").write_text(text)
    job = cluster.submit(folder, "run.sbatch", "job.toml", **keywords)
    job.wait_until(lambda: any(folder.glob("result.h5.work/journal*")) or "Ended" in job.log())
    assert "Ended" not in job.log(), job.log()
    return job


def datasets(path):
    with h5py.File(path) as file:
        assert (file.attrs["status"], file.attrs["ranks"]) == ("complete", 2)
        names = []
        file.visit(names.append)
        return {name: file[name][:] for name in names if isinstance(file[name], h5py.Dataset)}


def test_a_signalled_run_requeues_and_finishes_with_the_same_bits(cluster, tmp_path):
    job = start(cluster, tmp_path, JOB)
    job.cancel("--signal=USR1")  # What Slurm sends before the time limit.
    job.wait_until(lambda: "Requeueing" in job.log())

    (tmp_path / "whole.toml").write_text(JOB.replace("result.h5", "whole.h5"))
    cluster.call("srun", "--mpi=pmi2", "-n", 2, *ENKBF, "run", "whole.toml", cwd=tmp_path)
    assert job.outcome() == ("COMPLETED", 1), job.log()
    for line in "start 1", "Stopped on request", "start 2", "Resuming at time":
        assert job.log().count(line) == 1, job.log()
    resumed, whole = datasets(tmp_path / "result.h5"), datasets(tmp_path / "whole.h5")
    assert resumed.keys() == whole.keys() >= {"mean", "variance"}
    for name in whole:
        np.testing.assert_array_equal(resumed[name], whole[name], err_msg=name)


@pytest.mark.parametrize("options", [["--signal=TERM"], ["--signal=USR1", "--batch"]])
def test_other_warnings_requeue_too(cluster, tmp_path, options):
    """Pre-emption sends TERM to the tasks, and some sites signal only the batch shell."""
    job = start(cluster, tmp_path, ENDLESS)
    job.cancel(*options)
    job.wait_until(lambda: job.field("Restarts") == "1")
    job.cancel()
    assert "with a checkpoint" in job.log()


def test_a_cancelled_run_saves_and_stays_cancelled(cluster, tmp_path):
    job = start(cluster, tmp_path, ENDLESS)
    job.cancel()
    assert job.outcome() == ("CANCELLED", 0), job.log()
    assert "with a checkpoint" in job.log()
    assert "Requeueing" not in job.log()


def test_restarts_are_limited(cluster, tmp_path):
    job = start(cluster, tmp_path, ENDLESS, ENKBF_MAX_RESTARTS="0")
    job.cancel("--signal=USR1")
    assert (job.outcome(), job.field("ExitCode")) == (("FAILED", 0), "75:0"), job.log()


def test_a_failure_is_not_requeued(cluster, tmp_path):
    job = cluster.submit(tmp_path, "run.sbatch", "absent.toml")
    assert (job.outcome(), job.field("ExitCode")) == (("FAILED", 0), "2:0"), job.log()
    assert job.log().count("Error:") == 1


def test_plain_srun_is_refused_before_anything_is_written(cluster, tmp_path):
    (tmp_path / "job.toml").write_text(JOB)
    done = cluster.call("srun", "-n", 2, *ENKBF, "run", "job.toml", cwd=tmp_path, check=False)
    assert done.returncode == 1
    assert "srun --mpi=pmi2" in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["job.toml"]


def test_the_study_script(cluster, tmp_path):
    (tmp_path / "job.toml").write_text(STUDY)
    job = cluster.submit(tmp_path, "study.sbatch", "job.toml")
    assert job.outcome() == ("COMPLETED", 0), job.log()
    assert h5py.is_hdf5(tmp_path / "study.h5")
    assert any(tmp_path.glob("*.png"))


def test_the_scaling_script_hands_over_a_launcher_that_works(cluster, tmp_path):
    """The benchmarks take minutes, so a stand-in for Python only tries their launcher."""
    stand_in = tmp_path / "python"
    stand_in.write_text(
        '#!/bin/sh\necho "$* on $BENCHMARK_RANKS."\n'
        "$MPIEXEC -n 2 sh -c 'echo rank $PMI_RANK has $SLURM_CPUS_PER_TASK CPUs'\n"
    )
    stand_in.chmod(0o755)
    options = "--ntasks=4", "--cpus-per-task=2"
    job = cluster.submit(tmp_path, "scaling.sbatch", options=options, ENKBF_PYTHON=str(stand_in))
    assert job.outcome() == ("COMPLETED", 0), job.log()
    assert "-m benchmarks scaling on 1 2 4." in job.log()
    assert "rank 1 has 2 CPUs" in job.log()


def test_a_task_of_an_array_requeues_itself_alone(cluster, tmp_path):
    """The last task has the ID of the whole array. It runs first, while the other is held."""
    (tmp_path / "job.toml").write_text(ENDLESS)
    options = "--array=0-1", "--output=slurm-%j.out", "--hold"
    job = cluster.submit(tmp_path, "run.sbatch", "job.toml", options=options)
    first, last = (Job(cluster, f"{job.number}_{task}", tmp_path) for task in "01")
    cluster.call("scontrol", "release", first.number)
    job.wait_until(lambda: first.field("JobState") == "RUNNING")
    first.cancel()
    assert first.outcome() == ("CANCELLED", 0)
    cluster.call("scontrol", "release", last.number)
    job.wait_until(lambda: "starts from the beginning" in job.log())
    last.cancel("--signal=USR1")
    job.wait_until(lambda: last.field("Restarts") == "1")
    assert first.outcome() == ("CANCELLED", 0)
    job.cancel()


def test_a_list_of_exports_keeps_the_scripts_own(cluster, tmp_path):
    (tmp_path / "job.toml").write_text(STUDY)
    wrapper = tmp_path / "python"
    wrapper.write_text(f'#!/bin/sh\necho "threads=$OMP_NUM_THREADS"\nexec {sys.executable} "$@"\n')
    wrapper.chmod(0o755)
    options = ["--export=ENKBF_HOME,ENKBF_PYTHON,SLURM_CONF,PATH"]
    job = cluster.submit(
        tmp_path, "run.sbatch", "job.toml", options=options, ENKBF_PYTHON=str(wrapper)
    )
    assert job.outcome() == ("COMPLETED", 0), job.log()
    assert job.log().count("threads=1") == 2, job.log()


def test_a_run_without_srun_says_that_tasks_are_idle(cluster, tmp_path):
    (tmp_path / "job.toml").write_text(STUDY)
    line = " ".join([*ENKBF, "run", "job.toml"])
    number = cluster.call(
        "sbatch", "--parsable", "-n2", "--wrap", line, cwd=tmp_path
    ).stdout.strip()
    job = Job(cluster, number, tmp_path)
    assert job.outcome() == ("COMPLETED", 0), job.log()
    assert "2 tasks, but it runs as one process" in job.log()


def test_commands_work_in_an_interactive_shell(cluster, tmp_path):
    (tmp_path / "job.toml").write_text(STUDY)
    keyboard, terminal = os.openpty()
    command, streams = " ".join(ENKBF), dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
    srun = ["srun", "--mpi=pmi2", "-n2", "--pty", "bash", "--norc"]
    with subprocess.Popen(
        srun, cwd=tmp_path, env=cluster.env, start_new_session=True, **streams
    ) as shell:
        line = f"{command} run job.toml >log 2>&1 && {command} show study.h5 >>log; exit\n"
        os.write(keyboard, line.encode())
        try:
            shell.wait(90)
        finally:
            shell.terminate()
            os.close(keyboard)
            os.close(terminal)
    log = (tmp_path / "log").read_text()
    assert log.count("complete after") == 2 and "runs as one process" in log, log


def test_the_example_cycles_with_arrays_and_goes_on_after_a_failure(cluster, tmp_path):
    def submit():
        said = cluster.call("sh", "submit.sh", cwd=tmp_path, PATH=PATH).stdout
        return [Job(cluster, line.split()[-1], tmp_path).outcome()[0] for line in said.splitlines()]

    cycles = prepare(tmp_path, members=3, cycles=2) / "cycles"
    member = cycles / "000/analysis/m02.nc"
    whole = member.read_bytes()
    member.write_bytes(b"")
    assert submit() == ["CANCELLED"] * 2
    assert sorted(path.name for path in cycles.glob("001/forecast/*")) == ["m01.nc", "m03.nc"]
    member.write_bytes(whole)
    assert submit() == ["COMPLETED"] * 2, [path.read_text() for path in cycles.glob("*/*.log")]
    before, after = load(cycles / "002/forecast"), load(cycles / "002/analysis")
    assert (after.time == np.datetime64("2000-01-11")).all() and abs(after.h - before.h).max() > 1
    assert submit() == []
