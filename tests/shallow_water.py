"""A copy of the example in `jobs/shallow-water`, ready to be cycled."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


def shell(line, folder):
    done = subprocess.run(
        ["sh", "-ec", line],
        cwd=folder,
        env=os.environ | {"PATH": PATH},
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def prepare(folder, members, cycles):
    made = shutil.ignore_patterns("cycles", "model")
    source = Path(__file__).parents[1] / "jobs/shallow-water"
    shutil.copytree(source, folder, ignore=made, dirs_exist_ok=True)
    shell(f"cc -O3 -o model model.c -lnetcdf -lm; python prepare.py {members} {cycles}", folder)
    return folder
