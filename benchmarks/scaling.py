"""Strong and weak scaling, by particles and by states, and a count of messages."""

import json
import os
import subprocess
import sys
from collections import Counter
from collections.abc import Sequence

from hpc_enkbf.estimators.multilevel.estimator import MultilevelEstimator

from .launch import launcher
from .projection import Imagined, opened, stepping
from .steps import CASES, RING

FORMS = {
    "localized": "localized",
    "ensemble space": "ensemble space",
    "dense": "dense, d = 200, N = 4096",
}
FIVE_LEVELS = {
    "model": {"kind": "advection-diffusion", "dim": 100_000},
    "time": {"horizon": 1.0, "output_every": 0.5},
    "filter": {"variant": "vanilla", "localization": {"radius": RING["localization"].radius}},
    "levels": {"first": 4, "particles": [1024, 128, 64, 32, 16]},
}
SHARDED = {
    "ring, d = 10⁵": ({"dim": 100_000}, 4.0),
    "300 × 300, radius 8": ({"shape": [300, 300]}, 8.0),
}


def on_ranks(ranks: int, task: dict) -> dict:
    """Run `ranks_side` under the launcher."""
    command = [*launcher(ranks), sys.executable, "-m", "benchmarks.ranks_side", json.dumps(task)]
    done = subprocess.run(command, capture_output=True, text=True, check=False, timeout=3600)
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stderr}")
    figures = json.loads(done.stdout.splitlines()[-1])
    if figures["ranks"] != ranks:
        raise RuntimeError(
            f"asked for {ranks} ranks, but MPI saw {figures['ranks']}: check MPIEXEC"
        )
    return figures


def _step_task(form: str, size: int, alone: int, dim: int = 0, rounds: int = 61) -> dict:
    case = FORMS[form]
    return {
        "case": case,
        "dim": dim or CASES[case].dim,
        "size": size,
        "alone": alone,
        "rounds": rounds,
    }


def timings(counts: Sequence[int]) -> list[dict]:
    """Strong scaling keeps N, and weak scaling keeps N per rank. Each is timed beside one rank."""
    rows = []
    for ranks in (count for count in counts if count > 1):
        for form, case in FORMS.items():
            size = CASES[case].size
            for kind, total in ("strong", size), ("weak", size * ranks):
                if total >= 8 * ranks:
                    run = on_ranks(ranks, _step_task(form, total, size))
                    rows.append({"what": f"{form} step", "kind": kind, "size": total} | run)
    # One rank runs before and after the others, in case the machine's speed drifts.
    first, *others, last = (
        on_ranks(n, {"job": FIVE_LEVELS}) for n in (1, *sorted(set(counts) - {1}), 1)
    )
    alone = {"alone": (first["seconds"] + last["seconds"]) / 2, "kind": "strong"}
    return rows + [{"what": "five-level job"} | run | alone for run in (first, *others)]


def _tables(model: dict, radius: float, particles: list[int], shards: int | None = None) -> dict:
    return {
        "model": {"kind": "advection-diffusion", **model},
        "time": {"horizon": 64.0},
        "filter": {"localization": {"radius": radius}},
        "levels": {"first": 8, "particles": particles},
    } | ({"parallel": {"state_shards": shards}} if shards else {})


def small_ensembles(ranks: int) -> list[dict]:
    """N = 16 in the layout that is chosen, data included. It takes turns with one rank."""
    rows = []
    for name, (model, radius) in SHARDED.items():
        ((key, size),) = model.items()
        part = size // ranks if key == "dim" else [size[0] // ranks, size[1]]
        task = {
            "apart": _tables({key: part}, radius, [16]),
            "steps": 64 if "dim" in model else 16,
            "rounds": 25,
            "tables": _tables(model, radius, [16]),
        }
        run = on_ranks(ranks, task)
        rows.append(
            {
                "model": name,
                "ranks": ranks,
                "state shards": run["shards"],
                "ms per step": 1e3 * run["seconds"],
                "one rank / this": run["speed-up"],
                "the same for separate jobs": run["limit"],
            }
        )
    return rows


def counted(counts: Sequence[int]) -> list[dict]:
    """Traffic counted on real ranks, however few cores there are, beside the projection's count."""
    rows = []
    for ranks, shards in ((n, shards) for n in counts for shards in (n, n // 2)):
        tables = _tables({"shape": [128, 128]}, 8.0, [64], shards)
        run = on_ranks(ranks, {"steps": 8, "rounds": 0, "tables": tables})
        with opened(tables) as spec:
            estimator = MultilevelEstimator(
                spec.problem, spec.plan, Imagined(0, ranks, tally := Counter())
            )
            imagined = stepping(estimator, tally, 8, 1)[1]
        keys = "messages", "message_bytes", "allreduces", "allreduce_bytes"
        found = {key.replace("_", " "): float(run.get(key, 0)) for key in keys}
        misfit = max(abs(run.get(key, 0) - imagined[key]) / max(imagined[key], 1) for key in keys)
        rows.append({"shards": f"{ranks // shards} × {shards}", **found, "off by": f"{misfit:.1%}"})
    return rows


def measure() -> dict[str, list[dict]]:
    """Rank counts come from `$BENCHMARK_RANKS`, or are 1 and 2."""
    counts = [int(count) for count in os.environ.get("BENCHMARK_RANKS", "1 2").split()]
    more = [count for count in counts if count > 2] or [4, 8, 16]
    small = [row for ranks in counts if ranks > 1 for row in small_ensembles(ranks)]
    return {"timings": timings(counts), "small ensembles": small, "traffic": counted(more)}
