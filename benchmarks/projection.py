"""Efficiency on 1,024 ranks, projected from one rank's real share of the work, timed alone."""

import copy
import math
import tempfile
import time
import tomllib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from hpc_enkbf.estimators.base import Estimator
from hpc_enkbf.estimators.multilevel.estimator import MultilevelEstimator
from hpc_enkbf.estimators.multilevel.layout import term_seconds
from hpc_enkbf.estimators.multilevel.projection import project
from hpc_enkbf.job import open_job
from hpc_enkbf.parallel import Comm, nodes
from hpc_enkbf.run.spec import RunSpec
from hpc_enkbf.storage.result import ResultWriter

from .launch import toml

LATENCY, BANDWIDTH = 2e-6, 5e9
"""Assumed: seconds per message, and bytes per second for each rank."""
JOBS = {"grid-1m.toml": {"shape": [32, 1000]}, "paper/ou-100k.toml": {"dim": 2_000}}
"""With a smaller model, which fits on one rank. That rank's time is scaled up from it."""


class Imagined(Comm):
    """One rank of many, alone. It moves nothing, and tallies what it would."""

    def __init__(self, rank: int, size: int, tally: Counter) -> None:
        super().__init__()
        self.rank, self.size, self.tally = rank, size, tally

    def _reduce(self, nbytes: int) -> None:
        """As a reduce-scatter and a gather."""
        if self.size > 1:
            self.tally.update(allreduces=1, allreduce_bytes=nbytes)
            self.tally["seconds"] += 2 * (LATENCY * math.log2(self.size) + nbytes / BANDWIDTH)

    def sum(self, array: np.ndarray) -> None:
        self._reduce(array.nbytes)
        array *= self.size

    def max(self, value: float) -> float:
        self._reduce(8)
        return float(value)

    def trade(self, outgoing: list, incoming: list) -> None:
        volume = sum(array.nbytes for _, array in incoming)
        self.tally.update(messages=len(incoming), message_bytes=volume)
        self.tally["seconds"] += LATENCY * len(incoming) + volume / BANDWIDTH

    def alltoall(self, values: list) -> list:
        return [0 * wanted for wanted in values]  # Neighbours ask for as many rows as we do.

    def allgather(self, value: object) -> list:
        self.tally["seconds"] += 2 * LATENCY * math.log2(self.size)
        return [value] * self.size

    def broadcast(self, value: object) -> object:
        return self.allgather(value)[0]

    def barrier(self) -> None:
        self.allgather(None)

    def subgroup(self, ranks: tuple) -> Comm | None:
        return (
            Imagined(ranks.index(self.rank), len(ranks), self.tally) if self.rank in ranks else None
        )

    def split(self, colour: int, size: int) -> Comm:
        """Into a team first, and then into peers."""
        self._teamed = not getattr(self, "_teamed", False)
        return Imagined(
            self.rank % size if self._teamed else self.rank // (self.size // size), size, self.tally
        )


@contextmanager
def opened(tables: dict) -> Iterator[RunSpec]:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "job.toml")).write_text(
            toml(tables | {"output": {"path": "result.h5"}})
        )
        with open_job(path, Comm(), nodes(Comm())) as spec:
            yield spec


def stepping(
    estimator: Estimator, tally: Counter, steps: int, rounds: int
) -> tuple[float, Counter]:
    """Seconds for a step of the first level on all of a rank's terms, and its traffic."""
    seconds = []
    for _ in range(rounds):
        tally.clear()
        started = time.perf_counter()
        estimator.pool.advance(estimator.tick + steps * estimator.coarsest)
        seconds.append((time.perf_counter() - started) / steps)
    if any(running.divergence for running in estimator.pool.running):
        raise ArithmeticError("the benchmark's ensemble diverged")
    return float(np.median(seconds)), Counter({key: n / steps for key, n in tally.items()})


def _output(spec: RunSpec, estimator: Estimator, tally: Counter) -> float:
    """Seconds for the first rank to reduce, gather and write one output."""
    tally.clear()
    started, writer = time.perf_counter(), ResultWriter(spec.output, {})
    for k in range(4):
        writer.append(k, estimator.estimate(everywhere=False).fields)
        writer.publish_if_due()
    writer.finish("complete")
    return (time.perf_counter() - started + tally["seconds"]) / 4


def _busiest(spec: RunSpec, first: Estimator) -> int:
    """The rank with the largest piece, in the team that has the most to do."""
    terms, layout, load = spec.plan.terms, first.layout, Counter()
    for index, teams in layout.schedule:
        share = terms[index]._replace(particles=-(-terms[index].particles // len(teams)))
        load.update(dict.fromkeys(teams, term_seconds(spec.problem, share, layout.shards)))
    return max(load, key=load.get) * layout.shards + int(
        np.bincount(first.subdomain.owners).argmax()
    )


def projected(name: str, ranks: int = 1024, rounds: int = 7) -> dict:
    tables = tomllib.loads((Path(__file__).parents[1] / "jobs" / name).read_text())
    smaller = copy.deepcopy(tables)
    smaller["model"] |= JOBS[name]
    with opened(smaller) as spec:
        alone, dim = MultilevelEstimator(spec.problem, spec.plan, Comm()), spec.problem.model.dim
        stepping(alone, Counter(), 1, 1)
    started = time.perf_counter()
    with opened(tables) as spec:
        first = MultilevelEstimator(
            spec.problem, spec.plan, Imagined(0, ranks, written := Counter())
        )
        set_up = time.perf_counter() - started
        busiest = Imagined(_busiest(spec, first), ranks, tally := Counter())
        share, steps = MultilevelEstimator(spec.problem, spec.plan, busiest), first.clock.steps
        stepping(share, tally, 1, 1)
        parts = []
        for _ in range(rounds):  # One rank goes between two turns of the share, as speeds drift.
            before, sent = stepping(share, tally, 8, 1)
            serial = stepping(alone, Counter(), 1, 1)[0] * spec.problem.model.dim / dim
            seconds = (before + stepping(share, tally, 8, 1)[0]) / 2
            output = (spec.outputs.count + 1) * _output(spec, first, written)
            parts.append([steps * serial, steps * seconds, steps * sent["seconds"], output])
        expected = project(spec.problem, spec.plan, ranks)
    each = [serial / ranks / sum(rest) for serial, *rest in parts]
    serial, seconds, traffic, output = np.mean(parts, axis=0)
    wall = seconds + traffic + output
    return {
        "job": f"`{name}`",
        "state shards": expected.state_shards,
        "seconds": wall,
        "traffic": f"{traffic / wall:.1%}",
        "output": f"{output / wall:.1%}",
        "efficiency": f"{serial / ranks / wall:.0%}",
        "range of rounds": f"{min(each):.0%} to {max(each):.0%}",
        "with set-up": f"{serial / ranks / (wall + set_up):.0%}",
        "`enkbf check` says": f"{expected.efficiency:.0%}",
    }


def measure() -> dict[str, list[dict]]:
    return {"projection": [projected(name) for name in JOBS]}
