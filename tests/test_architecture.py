"""The architecture page's new analysis and integrator, added to a copy of the package."""

import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from runs import MODULE, write_job

from benchmarks.kills import datasets

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/architecture.md").read_text()
RECIPE = r"```python\n# (\S+)\n(.*?)```\s+and one line, `(.*?)`, in the table of `(\S+)`"


def test_the_files_that_it_names_exist():
    named = set(re.findall(r"`((?:\w+/)+(?:\w+\.py)?)`", PAGE)) - {"bucy/", "snapshot/", "exact/"}
    assert len(named) > 15
    assert [
        p for p in named if not ((ROOT / "hpc_enkbf" / p).exists() or (ROOT / p).exists())
    ] == []


@pytest.mark.slow
def test_its_recipes_run_in_a_job_on_two_levels_and_ranks_and_across_a_resume(python, tmp_path):
    shutil.copytree(ROOT / "hpc_enkbf", tmp_path / "hpc_enkbf")
    recipes = re.findall(RECIPE, PAGE, re.DOTALL)
    assert len(recipes) == 2
    for path, code, line, table in recipes:
        (tmp_path / path).write_text(code)
        table = tmp_path / "hpc_enkbf" / table
        table.write_text(table.read_text().replace("_HOMES = {\n", f"_HOMES = {{\n    {line},\n"))

    def run(horizon, analysis, option, ranks):
        tables = {"twin": {"every": 0.25}, "time": {"horizon": horizon}}
        tables |= {"levels": {"particles": [640, 24]}, "output": {"checkpoint_every": 600}}
        write_job(tmp_path, **tables, filter={"analysis": analysis, "integrator": "heun"})
        env = os.environ | {"PYTHONPATH": str(tmp_path)}
        done = python(*MODULE, "run", "job.toml", option, ranks=ranks, env=env)
        assert done.returncode == 0, done.stderr
        assert ("Resuming at time 1" in done.stderr) == (option == "--resume")
        return datasets(tmp_path / "result.h5")

    usual, whole = (run(2.0, name, "--overwrite", None) for name in ("auto", "half-gain"))
    run(1.0, "half-gain", "--overwrite", 2)
    for name, values in run(2.0, "half-gain", "--resume", 2).items():
        np.testing.assert_allclose(values, whole[name], 0, 1e-10, err_msg=name)
    # Half the gain gives the Kalman mean at the first snapshot, and a larger variance.
    np.testing.assert_allclose(whole["mean"][1], usual["mean"][1], 0, 1e-10)
    assert (whole["variance"][1] > usual["variance"][1]).all()
