"""A throwaway Slurm cluster of one node, which listens on 127.0.0.1 only."""

import os
import re
import secrets
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

CLONE = Path(__file__).parents[1]
PATH = os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin"])
PROGRAMS = "slurmctld", "slurmd", "sbatch", "srun", "scancel", "scontrol", "squeue", "sinfo"

# `cred_expire` is also how long a requeued job waits. The node claims 8 CPUs whatever it has.
CONFIGURATION = """\
ClusterName=throwaway
FirstJobId={first}
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthType=auth/none
CredType=cred/none
AuthInfo=cred_expire=5
SlurmUser=root
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
KillWait=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
NodeName=node NodeHostname={host} NodeAddr=127.0.0.1 CPUs=8
PartitionName=main Nodes=node Default=YES State=UP
"""


def obstacle():
    """Why no cluster can be started here, or None."""
    if missing := [name for name in PROGRAMS if not shutil.which(name, path=PATH)]:
        return f"no {', '.join(missing)}: install slurmctld, slurmd and slurm-client"
    return "Slurm's daemons need root" if os.geteuid() else None


def wait_until(condition, explain, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"gave up after {seconds} s:\n{explain()}"
        time.sleep(0.1)


class Cluster:
    """Runs Slurm's commands, always against the configuration in `folder`."""

    def __init__(self, folder):
        self.folder = folder
        foreign = ("SLURM", "SBATCH_", "SRUN_", "SQUEUE_", "SCANCEL_", "MPI4PY_", "ENKBF_")
        self.env = {k: v for k, v in os.environ.items() if not k.startswith(foreign)} | {
            "PATH": PATH,
            "SLURM_CONF": str(folder / "slurm.conf"),
            "ENKBF_HOME": str(CLONE),
            "ENKBF_PYTHON": sys.executable,
        }

    def call(self, *command, cwd=None, check=True, **env):
        done = subprocess.run(
            list(map(str, command)),
            cwd=cwd or self.folder,
            env=self.env | env,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=60,
        )
        assert not (check and done.returncode), done.stderr
        return done

    def submit(self, folder, script, *arguments, options=(), **env):
        """Queue a shipped script on 2 tasks."""
        command = "sbatch", "--parsable", "--ntasks=2", *options, CLONE / "slurm" / script
        return Job(self, self.call(*command, *arguments, cwd=folder, **env).stdout.strip(), folder)

    def logs(self):
        return "\n".join(path.read_text()[-3000:] for path in self.folder.glob("*.log"))


class Job:
    def __init__(self, cluster, number, folder):
        self.cluster, self.number, self.folder = cluster, number, folder

    def log(self):
        path = self.folder / f"slurm-{self.number}.out"
        return path.read_text() if path.exists() else ""

    def field(self, name):
        shown = self.cluster.call("scontrol", "show", "job", self.number).stdout
        return re.search(rf"\s{name}=(\S+)", shown)[1]

    def cancel(self, *options):
        self.cluster.call("scancel", *options, self.number)

    def wait_until(self, condition):
        wait_until(condition, lambda: self.log() + self.cluster.logs())

    def outcome(self):
        """Wait for the end, and return the state and the number of restarts."""
        self.wait_until(lambda: self.field("JobState") not in {"PENDING", "RUNNING", "COMPLETING"})
        return self.field("JobState"), int(self.field("Restarts"))


@contextmanager
def running_cluster(folder):
    """Start the daemons, and afterwards end their jobs and them."""
    for name in "state", "spool":
        (folder / name).mkdir()
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        ports = a.getsockname()[1], b.getsockname()[1]
    host = socket.gethostname().partition(".")[0]
    # With the job IDs of another cluster here, MPICH may find that one's shared memory and abort.
    first = 1 + secrets.randbelow(60_000_000)
    text = CONFIGURATION.format(host=host, ports=ports, folder=folder, first=first)
    (folder / "slurm.conf").write_text(text)
    cluster = Cluster(folder)
    with ExitStack() as stack:
        for command in ["slurmctld", "-D"], ["slurmd", "-D", "-N", "node"]:
            log = stack.enter_context((folder / f"{command[0]}.log").open("w"))
            daemon = subprocess.Popen(
                command, env=cluster.env, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
            stack.callback(_stop, daemon)
        state = "sinfo", "--noheader", "--format=%T"
        wait_until(lambda: cluster.call(*state, check=False).stdout == "idle\n", cluster.logs, 30)
        try:
            yield cluster
        finally:
            cluster.call("scancel", "--partition=main")
            wait_until(lambda: not cluster.call("squeue", "--noheader").stdout, cluster.logs, 30)


def _stop(daemon):
    daemon.terminate()
    try:
        daemon.wait(10)
    except subprocess.TimeoutExpired:
        daemon.kill()
        daemon.wait()
