"""Every block of every page runs as a reader would run it, without a warning and within its
tolerance. `make docs` checks the links."""

import functools
import os
import re
import shutil
import subprocess
import sys
import tomllib
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
from runs import JOB

import hpc_enkbf
from benchmarks.launch import toml
from hpc_enkbf.job.reader import read_job

ROOT = Path(__file__).parents[1]
PAGES = ["README.md", *sorted(str(page.relative_to(ROOT)) for page in ROOT.glob("docs/**/*.md"))]
# These share one job, so they run in one folder.
CHAIN = "docs/reference/jobs.md", "docs/reference/results.md", "docs/how-to/checkpoints.md"
# These need a site's modules and nodes, or many minutes. Only their syntax and paths are checked.
# The shallow-water example has tests of its own, at a smaller size.
ELSEWHERE = re.compile(
    r"^(module|MPICC=|MPIEXEC=|sbatch|python -m benchmarks|cd jobs/shallow-water)", re.MULTILINE
)
# These make an environment or run this very suite. `.ci/run` runs them itself.
SET_UP = re.compile(r"make |\. \.venv/|pip install")
VERDICT = re.compile(
    r"^Tolerance +(\S+) .*\n(?: .*\n)*? .*shows an error of ([^,]+),", re.MULTILINE
)


def blocks(page):
    found = re.findall(r"^```(\w+)\n(.*?)^```$", (ROOT / page).read_text(), re.DOTALL | re.M)
    return [(language, text) for language, text in found if language not in ("mermaid", "text")]


def within(error, tolerance):
    """Stricter than a run's own check, which allows for chance."""
    assert error <= tolerance, f"an error of {error:.3g} misses the tolerance of {tolerance:g}"


def shell(command):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["sh", "-ec", command],
        env=os.environ | {"PATH": path},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,  # A summary's warnings are on stdout.
        text=True,
        timeout=200,
    )
    assert done.returncode == 0 and "Warning" not in done.stdout, f"{command}\n{done.stdout}"
    verdicts = VERDICT.findall(done.stdout)
    assert len(verdicts) == done.stdout.count("borne out:"), done.stdout
    for tolerance, error in verdicts:
        within(float(error), float(tolerance))


def run(sections, name):
    """Run blocks in the current folder, and count those that did more than write a file."""
    namespace, ran = {}, 0
    for language, text in sections:
        if file := re.match(r"(?:#|//) ([^\s/]+\.(?:py|toml|c))\n", text):
            Path(file[1]).write_text(text)
        elif language == "python":
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                # NumPy hides this notice of compiled modules from its users too.
                warnings.filterwarnings("ignore", "numpy.ndarray size changed")
                exec(compile(text, name, "exec"), namespace)
            assert not caught, [f"Warning: {warning.message}" for warning in caught]
            ran += 1
        elif language == "sh" and ELSEWHERE.search(text):
            subprocess.run(["sh", "-n"], input=text, text=True, check=True)
            assert all((ROOT / path).exists() for path in re.findall(r"(?:slurm|jobs)/\S+", text))
            ran += 1
        elif language == "sh":
            for line in text.splitlines():
                if line.startswith("make run"):
                    shell("mpiexec -n 2 enkbf run jobs/quickstart.toml")
                elif not SET_UP.match(line):
                    shell(line)
                    ran += 1
        else:
            assert language == "toml", f"nothing runs this block:\n{text}"
            Path("part.toml").write_text(toml(JOB | tomllib.loads(text)))
            read_job(Path("part.toml"))
            ran += 1
    return ran


@pytest.fixture
def reader(tmp_path, monkeypatch):
    """A folder with the example jobs, in which `run_filter` must meet its tolerance."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "jobs", "jobs", ignore=shutil.ignore_patterns("*.h5*", "*.png"))
    run_filter = hpc_enkbf.run_filter

    @functools.wraps(run_filter)
    def checked(*arguments, **keywords):
        result = run_filter(*arguments, **keywords)
        if result.verdict:
            within(result.verdict.error, result.verdict.tolerance)
        return result

    monkeypatch.setattr(hpc_enkbf, "run_filter", checked)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page) and page not in CHAIN[1:]])
def test_the_page_runs(page, reader):
    if page == CHAIN[0]:
        places = {"state_coords": range(6), "obs_coords": range(6)}
        hpc_enkbf.write_model(
            "model.h5", A=-1.0, C=np.eye(6), R1=1.0, R2=1.0, m0=0.0, P0=1.0, **places
        )
        with h5py.File("obs.h5", "w") as data:
            data.update(time=[0, 1, 2], rate=np.ones((2, 6)))
    pages = CHAIN if page in CHAIN else [page]
    assert run([block for one in pages for block in blocks(one)], page)


@pytest.mark.parametrize(
    ("block", "complaint"),
    [
        (("python", "import warnings; warnings.warn('unhealthy')"), "unhealthy"),
        (("sh", "echo Warning: unhealthy"), "unhealthy"),
        (
            ("sh", r"printf 'Tolerance  0.02 on\n  borne out: it shows an error of 0.024, from\n'"),
            "misses the tolerance",
        ),
    ],
)
def test_a_bad_example_fails(block, complaint):
    with pytest.raises(AssertionError, match=complaint):
        run([block], "example")


def test_the_set_up_commands_are_in_ci():
    script = (ROOT / ".ci/run").read_text()
    lines = [line for language, text in blocks("README.md") for line in text.splitlines()]
    commands = [line.partition("#")[0].strip() for line in lines if SET_UP.match(line)]
    assert commands and [command for command in commands if command not in script] == []


def test_only_the_architecture_page_names_the_parts_of_the_package():
    package = ROOT / "hpc_enkbf"
    sources = {"/".join(path.parts[-2:]) for path in package.rglob("*.py")}
    for page in set(PAGES) - {"docs/architecture.md"}:
        text = (ROOT / page).read_text()
        assert [source for source in sources if source in text] == [], page
        assert set(re.findall(r"hpc_enkbf\.(\w+)", text)) <= set(hpc_enkbf.__all__), page


def test_a_gridded_file_becomes_a_map_in_fifteen_lines():
    assert blocks("docs/how-to/grids.md")[1][1].count("\n") <= 15
