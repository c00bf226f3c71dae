"""Kill runs with SIGKILL at random moments, and check that every resume gives the right numbers.

python -m benchmarks.kills [--kills 50] [--seed 0]
"""

import argparse
import random
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import count
from pathlib import Path

import h5py
import numpy as np
import psutil

from benchmarks.launch import launcher, toml
from hpc_enkbf.reports.summary import summarize
from hpc_enkbf.storage import checkpoint

RANKS, OUTPUTS, DIM, TIMEOUT = 2, 16, 200, 120
KINDS = ("twin", "file", "state shards", "points", "snapshots", "implicit", "exact")
AIMS = ("checkpoint", "result", "anywhere")
VICTIMS = {"all ranks": (0, 1), "rank 0 only": (0,), "rank 1 only": (1,)}
_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")

# The command line, but publishing the result at every output, so that a short run does so often.
_EAGER = """
from hpc_enkbf import cli
from hpc_enkbf.storage import result
result.SHORTEST_WAIT = result.WAIT_FACTOR = 0
cli.main()
"""


_LOCAL = {"localization": {"radius": 4.0}}
_CHANGES = {
    "state shards": {"parallel": {"state_shards": RANKS}},
    "points": {"twin": {"every": 1 / 8, "readings": 60, "variance": 0.5}, "filter": _LOCAL},
    "snapshots": {"twin": {"every": 0.1}, "filter": _LOCAL | {"inflation": "auto"}},
    "implicit": {"filter": _LOCAL | {"integrator": "implicit"}},
    "exact": {"filter": {"variant": "exact"}, "levels": None},
}


def write_job(folder: Path, data: str) -> None:
    """A job that writes a checkpoint at every pause, of one of the `KINDS`."""
    tables = {
        "seed": 1,
        "model": {"kind": "advection-diffusion", "dim": DIM},
        "time": {"horizon": OUTPUTS / 8, "output_every": 1 / 8},
        "filter": {"variant": "vanilla", "localization": {"radius": 4.0}},
        "levels": {"first": 4, "particles": [200, 24, 16]},
        "output": {"path": "result.h5", "checkpoint_every": 0},
    }
    folder.mkdir()
    if data == "file":
        tables["observations"] = {"path": "obs.h5"}
        with h5py.File(folder / "obs.h5", "w") as file:
            file["time"] = np.linspace(0, OUTPUTS / 8, 24)
            file["rate"] = np.random.default_rng(0).normal(3, 1, (23, DIM))
    tables |= _CHANGES.get(data, {})
    (folder / "job.toml").write_text(toml({k: v for k, v in tables.items() if v is not None}))


def datasets(path: Path) -> dict[str, np.ndarray]:
    """Every dataset of a result, by name."""
    with h5py.File(path, "r", locking=False) as file:
        names: list[str] = []
        file.visit(names.append)
        return {name: file[name][()] for name in names if isinstance(file[name], h5py.Dataset)}


def ranks_of(process: subprocess.Popen) -> dict[int, psutil.Process]:
    """The Python processes that a launcher of ours has started so far, by rank."""
    found = {}
    for child in psutil.Process(process.pid).children(recursive=True):
        with suppress(psutil.Error):
            variables = child.environ()
            numbers = [variables[name] for name in _RANK_VARIABLES if name in variables]
            if numbers and child.cmdline()[:1] == [sys.executable]:
                found[int(numbers[0])] = child
    return found


def _command(ranks: int) -> list[str]:
    return [*launcher(ranks), sys.executable, "-c", _EAGER, "run", "job.toml", "--resume"]


def _finish(folder: Path, ranks: int) -> dict[str, np.ndarray]:
    done = subprocess.run(
        _command(ranks), cwd=folder, input="", capture_output=True, text=True, timeout=TIMEOUT
    )
    if done.returncode or "damaged" in done.stderr:
        raise RuntimeError(f"a resume ended with status {done.returncode}:\n{done.stderr}")
    return datasets(folder / "result.h5")


def _writing(work: Path, what: str) -> bool:
    """Whether a `"result"` or a `"checkpoint"` has been begun and not committed."""
    if what == "result":
        return (work / "draft.h5").exists()
    with suppress(FileNotFoundError):
        return checkpoint.folders(work)[:1] != checkpoint.committed(work)[:1]
    return False


def _reached(work: Path, number: int) -> bool:
    with suppress(FileNotFoundError):
        return number == 0 or any(int(f.name[-6:]) >= number for f in checkpoint.folders(work))
    return False


def _wait(process: subprocess.Popen, condition: Callable[[], bool]) -> bool:
    """False if the run ends first."""
    deadline = time.monotonic() + TIMEOUT
    while process.poll() is None:
        if condition():
            return True
        if time.monotonic() > deadline:
            raise TimeoutError(f"the run made no progress in {TIMEOUT} s")
        time.sleep(2e-4)
    return False


def _frozen_writing(writer: psutil.Process, work: Path, what: str) -> bool:
    """Freeze rank 0 if it is in mid-write, so that the kill cannot come too late."""
    if not _writing(work, what):
        return False
    writer.suspend()
    while writer.status() not in (psutil.STATUS_STOPPED, psutil.STATUS_ZOMBIE):
        time.sleep(2e-4)
    if not (caught := _writing(work, what)):
        writer.resume()
    return caught


def _kill_a_run(folder: Path, aim: str, victims: tuple[int, ...], rng: random.Random) -> bool:
    """Start a run, kill it, and wait for all of it to end. False if it finished first."""
    work, after = folder / "result.h5.work", rng.randrange(OUTPUTS - 2)
    quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    process, ranks, killed = subprocess.Popen(_command(RANKS), cwd=folder, **quiet), {}, False
    try:
        if not _wait(process, lambda: len(ranks_of(process)) == RANKS):
            raise RuntimeError(f"the launcher ended with status {process.returncode}")
        ranks = ranks_of(process)
        _wait(process, partial(_reached, work, after))
        with suppress(psutil.NoSuchProcess):
            if aim == "anywhere":
                time.sleep(rng.uniform(0, 0.02 if after else 1.0))
            else:
                _wait(process, partial(_frozen_writing, ranks[0], work, aim))
            for rank in victims:
                ranks[rank].kill()
                killed = True
            ranks[0].resume()
        return process.wait(TIMEOUT) != 0 and killed
    finally:
        for rank in ranks.values():
            with suppress(psutil.NoSuchProcess):
                rank.kill()
                while rank.status() != psutil.STATUS_ZOMBIE:
                    time.sleep(0.01)
        process.kill()
        process.wait()


def kill_and_resume(root: Path, kills: int, seed: int = 0) -> Counter[str]:
    """Count the kinds of kill. Raises if a result is unreadable, or a resume fails or differs."""
    rng, tally, expected = random.Random(seed), Counter[str](), {}
    for data in KINDS[:kills]:
        write_job(root / data, data)
        expected[data] = _finish(root / data, RANKS)
    for attempt in count():
        if (kill := tally["kills"]) == kills:
            break
        if attempt > 2 * kills + 10:
            raise RuntimeError("too many runs finished before they could be killed")
        data, folder = KINDS[kill % len(KINDS)], root / "victim"
        who = list(VICTIMS)[(kill + kill // 3) % 3]
        shutil.rmtree(folder, ignore_errors=True)
        write_job(folder, data)
        if not _kill_a_run(folder, AIMS[kill % 3], VICTIMS[who], rng):
            continue
        hit = [f"during a {a} write" for a in AIMS[:2] if _writing(folder / "result.h5.work", a)]
        if (folder / "result.h5").exists():
            summarize(folder / "result.h5")
            for name, values in datasets(folder / "result.h5").items():
                np.testing.assert_array_equal(values, expected[data][name][: len(values)], name)
        else:
            hit.append("before there was a result")
        if data == "state shards":  # Any layout must do for the rest.
            job = folder / "job.toml"
            job.write_text(
                job.read_text().replace(
                    "state_shards = 2", "" if kill % 5 in (2, 4) else "state_shards = 2"
                )
            )
        ranks = rng.choice([1, 1, 3]) if kill % 5 in (2, 4) else RANKS
        found, tolerance = _finish(folder, ranks), 0 if ranks == RANKS else 1e-10
        for name, values in expected[data].items():
            np.testing.assert_allclose(found[name], values, 0, tolerance, err_msg=name)
        match = "bit for bit on the same ranks" if ranks == RANKS else "to 1e-10 on other ranks"
        tally.update(["kills", f"of {who}", f"of the kind {data}", f"resumed {match}", *hit])
    return tally


def main() -> None:
    """Print the counts."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    options, started = parser.parse_args(), time.monotonic()
    with tempfile.TemporaryDirectory() as root:
        tally = kill_and_resume(Path(root), options.kills, options.seed)
    print(f"{tally.pop('kills', 0):4} kills in {time.monotonic() - started:.0f} s")
    for name, number in sorted(tally.items()):
        print(f"{number:4} {name}")


if __name__ == "__main__":
    main()
