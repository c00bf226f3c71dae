"""The seconds that a checkpoint takes at d = 100,000, and their share of the default interval.

python -m benchmarks.checkpoints [--folder FOLDER] [--dim 100000]
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from benchmarks.launch import launcher, toml
from hpc_enkbf.core.text import format_bytes, format_table
from hpc_enkbf.run.spec import RunSpec

JOB = Path(__file__).parents[1] / "jobs/coupled-100k.toml"
RANKS, OUTPUTS = 2, 5
ENSEMBLES = [128, 32, 16], [1024, 64, 48]

# The command line, with rank 0 printing how long each checkpoint held up the run. That includes
# flushing the outputs and deleting the oldest checkpoint.
_TIMED = """
import json, time
from hpc_enkbf import cli, parallel
parallel.limit_threads()
from hpc_enkbf.run import batch

def timed(saver, save=batch._Saver._save):
    started = time.perf_counter()
    save(saver)
    if saver._comm.rank == 0:
        size = sum(shard["bytes"] for shard in saver._last.manifest["shards"])
        print("checkpoint", json.dumps([time.perf_counter() - started, size]))

batch._Saver._save = timed
cli.main()
"""


def measure(folder: Path, dim: int, particles: list[int]) -> tuple[list[float], int]:
    """The seconds of each checkpoint in one short run, and the bytes of one."""
    tables = tomllib.loads(JOB.read_text())
    step = 2.0 ** -tables["levels"]["first"]
    tables["model"]["dim"], tables["levels"]["particles"] = dim, particles
    tables["time"] = {"horizon": OUTPUTS * step, "output_every": step}
    tables["output"] = {"path": "result.h5", "checkpoint_every": 0}
    (folder / "job.toml").write_text(toml(tables))
    command = [*launcher(RANKS), sys.executable, "-c", _TIMED, "run", "job.toml", "--overwrite"]
    done = subprocess.run(command, cwd=folder, input="", capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"the job failed with status {done.returncode}:\n{done.stderr}")
    lines = (line.partition(" ") for line in done.stdout.splitlines())
    found = [json.loads(figures) for word, _, figures in lines if word == "checkpoint"]
    return [seconds for seconds, _ in found], found[-1][1]


def main() -> None:
    """Print a row for each size of ensemble."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--folder", default=".", help="on the file system to measure")
    parser.add_argument("--dim", type=int, default=100_000)
    options, interval = parser.parse_args(), RunSpec.checkpoint_every
    rows = [("Particles", "Size", "Count", "Median", "Slowest", f"Slowest / {interval:g} s")]
    for particles in ENSEMBLES:
        with tempfile.TemporaryDirectory(dir=options.folder) as folder:
            seconds, size = measure(Path(folder), options.dim, particles)
        figures = (f"{pick(seconds):.3f} s" for pick in (statistics.median, max))
        share = f"{max(seconds) / interval:.3%}"
        rows.append((str(particles), format_bytes(size), str(len(seconds)), *figures, share))
    print(format_table(rows))


if __name__ == "__main__":
    main()
