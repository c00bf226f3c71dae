"""Every command and code block of these pages runs, in order, as a reader would run it."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest
from runs import JOB

import hpc_enkbf
from benchmarks.launch import toml
from hpc_enkbf.job.reader import read_job

ROOT = Path(__file__).parents[1]
CHAIN = "docs/reference/jobs.md", "docs/reference/results.md", "docs/how-to/checkpoints.md"
PAGES = ["README.md", *(str(p.relative_to(ROOT)) for p in sorted(ROOT.glob("docs/**/*.md")))]
# These need a site's modules and nodes, or many minutes. Only their syntax and paths are checked.
ELSEWHERE = re.compile(r"^(module|MPICC=|MPIEXEC=|sbatch|python -m benchmarks)", re.MULTILINE)
# These make an environment or run this very suite. `.ci/run` runs them itself.
SET_UP = re.compile(r"make |\. \.venv/|pip install")


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```$", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE)


def shell(command, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["sh", "-ec", command],
        cwd=folder,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0 and "Warning" not in done.stderr, f"{command}\n{done.stderr}"


@pytest.mark.filterwarnings("ignore:The filter looks overconfident")  # of the wrong models compared
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page) and page not in CHAIN[1:]])
def test_the_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "jobs", "jobs", ignore=shutil.ignore_patterns("*.h5*", "*.png"))
    if page == CHAIN[0]:
        places = {"state_coords": range(6), "obs_coords": range(6)}
        hpc_enkbf.write_model(
            "model.h5", A=-1.0, C=np.eye(6), R1=1.0, R2=1.0, m0=0.0, P0=1.0, **places
        )
        with h5py.File("obs.h5", "w") as data:
            data.update(time=[0, 1, 2], rate=np.ones((2, 6)))
    namespace, ran = {}, 0
    for language, text in (
        block for one in (CHAIN if page in CHAIN else [page]) for block in blocks(one)
    ):
        if file := re.match(r"(?:#|//) (\S+\.(?:py|toml|c))\n", text):
            Path(file[1]).write_text(text)
        elif language == "python":
            exec(compile(text, page, "exec"), namespace)
            ran += 1
        elif language == "sh" and ELSEWHERE.search(text):
            subprocess.run(["sh", "-n"], input=text, text=True, check=True)
            assert all((ROOT / path).exists() for path in re.findall(r"(?:slurm|jobs)/\S+", text))
            ran += 1
        elif language == "sh":
            for line in text.splitlines():
                if line.startswith("make run"):
                    shell("mpiexec -n 2 enkbf run jobs/quickstart.toml", tmp_path)
                elif not SET_UP.match(line):
                    shell(line, tmp_path)
                    ran += 1
        else:
            assert language == "toml", f"nothing runs this block:\n{text}"
            Path("part.toml").write_text(toml(JOB | tomllib.loads(text)))
            read_job(Path("part.toml"))
            ran += 1
    assert ran


def test_the_set_up_commands_are_in_ci():
    script = (ROOT / ".ci/run").read_text()
    lines = [line for language, text in blocks("README.md") for line in text.splitlines()]
    commands = [line.partition("#")[0].strip() for line in lines if SET_UP.match(line)]
    assert commands and [command for command in commands if command not in script] == []


def test_a_gridded_file_becomes_a_map_in_fifteen_lines():
    assert blocks("docs/how-to/grids.md")[1][1].count("\n") <= 15
