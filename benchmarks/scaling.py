"""Strong and weak scaling, a count of messages, and a projection to many ranks."""

import json
import math
import os
import subprocess
import sys
from collections.abc import Sequence

import numpy as np

from hpc_enkbf.filter.settings import FilterSettings

from .launch import launcher
from .steps import CASES, RING
from .timing import our_steps, race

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
LATENCY, BANDWIDTH = 2e-6, 5e9
"""Assumed for the projection: seconds per message, and bytes per second for each rank."""
PAYS = 1.3
"""Doubling the ranks pays while it is at least this many times faster."""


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


def traffic(form: str, dim: int, size: int, ranks: int) -> dict[str, float]:
    """The cost model: what a rank passes to MPI in one vanilla Euler step on the ring."""
    entries = {"localized": 7 * dim, "dense": dim * dim, "ensemble space": size * (size + 1)}[form]
    transposes = 2 * (form == "ensemble space")
    return {
        "allreduces": 2,
        "allreduce_bytes": 8 * (entries + dim),
        "messages": transposes * (ranks - 1),
        "message_bytes": transposes * 8 * dim * size / ranks * (1 - 1 / ranks),
    }


def counted(counts: Sequence[int]) -> list[dict]:
    """Traffic counted on real ranks, however few cores there are, beside the cost model."""
    rows, size = [], 8 * max(counts)
    for ranks in counts:
        for form, dim in ("localized", 4096), ("ensemble space", 4096), ("dense", 200):
            run, model = (
                on_ranks(ranks, _step_task(form, size, 0, dim, 1)),
                traffic(form, dim, size, ranks),
            )
            found = {key: run.get(key, 0) for key in model}
            misfit = max(abs(found[key] - model[key]) / max(model[key], 1) for key in model)
            rows.append({"form": form, "ranks": ranks, **found, "misfit": misfit})
    return rows


def projection() -> list[dict]:
    """Projected seconds per step on up to 1,024 ranks: one core's fitted time, plus the model's.

    An Allreduce is taken as a reduce-scatter and a gather: 2 log2 K messages, and twice its bytes.
    """
    rows = []
    for form, case in FORMS.items():
        dim, shards = CASES[case].dim, (16, 64, 128)
        model, settings = (
            CASES[case].build(dim),
            FilterSettings("vanilla", "euler", **CASES[case].options),
        )
        seconds = race({n: our_steps(model, settings, n) for n in shards}, rounds=7)
        powers = 3 if form == "ensemble space" else 2  # its GEMMs grow as N times the shard
        fit = np.polynomial.polynomial.polyfit(shards, list(seconds.values()), powers - 1)
        for size in (128, 8192) if form != "ensemble space" else (128, 1024, 8192):
            for ranks in (2**k for k in range(11) if 8 * 2**k <= size):
                sent, shard = traffic(form, dim, size, ranks), size / ranks
                messages = sent["messages"] + 2 * sent["allreduces"] * math.log2(ranks)
                volume = sent["message_bytes"] + 2 * sent["allreduce_bytes"] * (1 - 1 / ranks)
                compute = float(np.dot(fit.clip(0), [1, shard, shard * size][:powers]))
                total = compute + LATENCY * messages + volume / BANDWIDTH
                rows.append({"form": form, "size": size, "ranks": ranks, "seconds": total})
    return rows


def measure() -> dict[str, list[dict]]:
    """Rank counts come from `$BENCHMARK_RANKS`, or are 1 and 2."""
    counts = [int(count) for count in os.environ.get("BENCHMARK_RANKS", "1 2").split()]
    more = [count for count in counts if count > 2] or [4, 8, 16]
    return {"timings": timings(counts), "counted": counted(more), "projection": projection()}
