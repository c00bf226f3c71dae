"""Compiling on many ranks at once, and with nowhere to keep the result."""

import os
import shutil
from pathlib import Path

import pytest

import hpc_enkbf

DRAW = """
from hpc_enkbf.parallel import world
world().barrier()
from hpc_enkbf.kernels.draw import draw_block
from hpc_enkbf.noise import Purpose, address, normals
value = normals(address(1, Purpose.FILTER), 5, 50).sum()
print(f"{value!r} {sum(draw_block._compiled.stats.cache_hits.values())}\\n", end="")
"""


@pytest.fixture
def draw(python, tmp_path):
    def draw(cache, ranks=None, install=None):
        code = f"import sys; sys.path.insert(0, {str(install)!r})" * bool(install) + DRAW
        done = python("-c", code, ranks=ranks, env=os.environ | {"NUMBA_CACHE_DIR": str(cache)})
        assert done.returncode == 0, done.stderr
        values, hits = zip(*(line.split() for line in done.stdout.splitlines()), strict=True)
        return set(values), set(hits), done.stderr

    return draw


def test_ranks_that_race_leave_a_cache_that_a_second_install_can_use(draw, tmp_path):
    cold, _, warnings = draw(tmp_path / "cache", ranks=6)
    second = tmp_path / "second install"
    shutil.copytree(
        Path(hpc_enkbf.__file__).parent, second / "hpc_enkbf", copy_function=shutil.copy
    )
    warm, hits, _ = draw(tmp_path / "cache", install=second)
    assert len(cold) == 1 and warm == cold and hits == {"1"}
    assert "cache" not in warnings
    assert not list(Path(hpc_enkbf.__file__).parent.rglob("*.nb[ic]")), "wrote into the install"

    for entry in (tmp_path / "cache").rglob("*.nbc"):
        entry.write_bytes(entry.read_bytes()[:100])
    again, hits, warnings = draw(tmp_path / "cache")
    assert again == cold and hits == {"0"} and "damaged" in warnings


def test_an_unwritable_cache_gives_a_warning(draw, tmp_path):
    (tmp_path / "file").touch()
    values, _, warnings = draw(tmp_path / "file" / "cache", ranks=2)
    assert len(values) == 1 and "Set NUMBA_CACHE_DIR" in warnings
