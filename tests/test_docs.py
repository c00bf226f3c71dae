"""Every command and code block of these pages runs, in order, as a reader would run it."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [
    "README.md",
    *(
        f"docs/{name}.md"
        for name in "tutorial python diagnostics models dynamics observations snapshots".split()  # noqa: SIM905
    ),
]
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
@pytest.mark.parametrize("page", PAGES)
def test_the_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "jobs", "jobs", ignore=shutil.ignore_patterns("*.h5*", "*.png"))
    namespace, ran = {}, 0
    for language, text in blocks(page):
        if file := re.match(r"(?:#|//) (\S+\.(?:py|toml|c))\n", text):
            Path(file[1]).write_text(text)
        elif language == "python":
            exec(compile(text, page, "exec"), namespace)
            ran += 1
        elif language == "sh":
            for line in text.splitlines():
                if line.startswith("make run"):
                    shell("mpiexec -n 2 enkbf run jobs/quickstart.toml", tmp_path)
                elif not SET_UP.match(line):
                    shell(line, tmp_path)
                    ran += 1
        else:
            assert page not in PAGES[:2], f"nothing runs this block:\n{text}"
    assert ran


def test_the_set_up_commands_are_in_ci():
    script = (ROOT / ".ci/run").read_text()
    lines = [line for language, text in blocks("README.md") for line in text.splitlines()]
    commands = [line.partition("#")[0].strip() for line in lines if SET_UP.match(line)]
    assert commands and [command for command in commands if command not in script] == []


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
