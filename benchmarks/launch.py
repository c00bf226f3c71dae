"""Start `enkbf run` as a user would, and watch its time and memory."""

import json
import os
import shlex
import subprocess
import sys
import time
from pathlib import Path

# Runs the command line, then leaves this process's peak memory in a file of its own.
_WATCHED = """
import atexit, os, pathlib, re
from hpc_enkbf.cli import main
status = pathlib.Path("/proc/self/status")
peak = lambda: re.search(r"VmHWM:\\s*(\\d+)", status.read_text())[1]
atexit.register(lambda: pathlib.Path(f"{os.getpid()}.peak").write_text(peak()))
main()
"""


def launcher(ranks: int) -> list[str]:
    """The command that starts this many ranks: `$MPIEXEC`, or the one beside this Python."""
    default = shlex.quote(str(Path(sys.executable).with_name("mpiexec")))
    return [*shlex.split(os.environ.get("MPIEXEC", default)), "-n", str(ranks)]


def _inline(value: object) -> str:
    if isinstance(value, dict):
        keys = (f"{k} = {_inline(v)}" for k, v in value.items() if v is not None)
        return "{" + ", ".join(keys) + "}"
    return f"[{', '.join(map(_inline, value))}]" if isinstance(value, list) else json.dumps(value)


def toml(tables: dict, prefix: str = "") -> str:
    """A job file's text."""
    plain = [f"{k} = {_inline(v)}\n" for k, v in tables.items() if not isinstance(v, dict)]
    nested = [
        f"[{prefix}{k}]\n{toml(v, f'{prefix}{k}.')}"
        for k, v in tables.items()
        if isinstance(v, dict)
    ]
    return "".join(plain + nested)


def run_job(tables: dict, folder: Path, ranks: int = 1) -> dict[str, float]:
    """Run a job into `folder/result.h5`. Returns its seconds and the largest peak of any rank."""
    (folder / "job.toml").write_text(
        toml(tables | {"output": {"path": "result.h5", "keep_checkpoint": False}})
    )
    return watched(["run", "job.toml", "--overwrite"], folder, ranks)


def watched(arguments: list[str], folder: Path, ranks: int = 1) -> dict[str, float]:
    """The same, for any command of `enkbf`."""
    command = [*launcher(ranks), sys.executable, "-c", _WATCHED, *arguments]
    started = time.perf_counter()
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    seconds = time.perf_counter() - started
    if done.returncode:
        raise RuntimeError(f"the job failed with status {done.returncode}:\n{done.stderr}")
    peaks = []
    for path in folder.glob("*.peak"):
        peaks.append(1024 * int(path.read_text()))
        path.unlink()
    return {"seconds": seconds, "peak_bytes": max(peaks)}
