"""The readings of one cycle, which each ensemble predicts as it passes their times.

A reading within a step takes the linear mean of what the states at its two ends predict. The steps
are those of the first level, for every level: between a pair's own steps, the fine path would
differ from the coarse one by the root of the step, and the pair's variance would fall only slowly.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array, vstack

from hpc_enkbf.core import Floats, Ints
from hpc_enkbf.kernels.tables import Batch
from hpc_enkbf.methods.ensemble import empty_batch
from hpc_enkbf.models import Submodel
from hpc_enkbf.observations import Instants, Readings, located, time_tolerance
from hpc_enkbf.observations.whitening.readings import Kept, positions
from hpc_enkbf.schedule import Clock
from hpc_enkbf.space import IndexSet


class Keeper(Protocol):
    """Holds the predictions of `count` members."""

    kept: Batch | None

    @property
    def count(self) -> int: ...


class Share(NamedTuple):
    """What the states at one end of a step add to these `rows` of `height` kept predictions."""

    rows: slice
    height: int
    C: csr_array
    read: Callable[[Floats], Floats]  # applies C on the subdomain; collective
    weights: Floats

    def add(self, keeper: Keeper, seen: Batch) -> None:
        """Given what is `seen` there."""
        values, mean = keeper.kept = keeper.kept or empty_batch(self.height, keeper.count)
        with np.errstate(all="ignore"):
            values[self.rows] += self.weights[:, None] * seen.values
            mean[self.rows] += self.weights * seen.mean


class Passage:
    """For snapshot `number`, and any readings that are withheld from it.

    Until the analysis, the kept predictions have a row for each that this rank owns, in order of
    time. Nothing is collective unless it says so.
    """

    def __init__(self, source: Instants, number: int, subdomain: Submodel, clock: Clock) -> None:
        self._subdomain, self._clock = subdomain, clock
        self._tables, times = [source.snapshot(number)], [source.times_at(number) - source.start]
        end = source.offset(number)
        if held := source.withheld_at(number):
            self._tables.append(held[0])
            times.append(np.where(held[2], held[1] - source.start, end))
        self._slack = slack_at(source, end)
        first = max(end - source.cycle, 0.0) + 2 * self._slack
        self._times = np.minimum(np.maximum(np.concatenate(times), first), end)
        early = self._times < end - self._slack
        self.idle = not early.any()
        """Whether all are at the time of the analysis, so that there is nothing to keep."""
        self._spread = early[: len(times[0])].any()
        self._coords = np.vstack([positions(one, subdomain.whole.space) for one in self._tables])
        order = np.argsort(self._times, kind="stable")
        self._numbers = np.flatnonzero(subdomain.owns(self._coords[order]))
        self._owned, self._sorted = order[self._numbers], self._times[order]
        self._own_times = self._times[self._owned]
        self._last: tuple[int, Share] | None = None

    def pause(self, step: int) -> float:
        """A later step, such that no reading lies between the next one's start and its own."""
        later = self._sorted[np.searchsorted(self._sorted, self._edge(step), "right") :]
        return max(step + 1, self._clock.step_at(later[0]) - 1) if len(later) else math.inf

    def share(self, step: int, at_end: bool) -> Share | None:
        """That of the start or the end of a step, if it has readings. Collective."""
        edges = self._edge(step), self._edge(step + 1)
        if self.idle or not np.ptp(np.searchsorted(self._sorted, edges, "right")):
            return None
        if self._last is None or self._last[0] != step:
            rows = slice(*np.searchsorted(self._own_times, edges, "right"))
            late = (self._own_times[rows] + self._slack - edges[0]) / (edges[1] - edges[0])
            read, weights = self._subdomain.reader(C := self._C[rows]), np.minimum(late, 1.0)
            self._last = step, Share(rows, len(self._owned), C, read, weights)
        found = self._last[1]
        return found if at_end else found._replace(weights=1 - found.weights)

    def written(self, keeper: Keeper, offset: float) -> tuple[Batch, IndexSet] | None:
        """Its rows for the steps up to `offset`, and their numbers. None if no rank has any."""
        if self.idle or self._sorted[0] > offset + self._slack:
            return None
        count = np.searchsorted(self._own_times, offset + self._slack, "right")
        values, mean = keeper.kept = keeper.kept or empty_batch(len(self._owned), keeper.count)
        shared = self._subdomain.comm.size > 1
        rows = IndexSet(self._numbers[:count]) if shared else IndexSet()
        return Batch(values[:count], mean[:count]), rows

    def readings(self, since: int) -> list[Readings]:
        """Those given, and any withheld. Any before the step `since` are absent. Collective."""
        if self.idle:
            return self._located
        coords, found, top = self._coords[self._carried], list[Readings](), 0
        if not len(coords):  # No array is then empty.
            coords = self._subdomain.coords[:1] if self._subdomain.space else self._coords[:1]
        for own, rows in zip(self._located, self._inside, strict=True):
            count = int(np.count_nonzero(self._places[rows] >= 0))
            kept = Kept(coords, slice(top, top + count) if self._spread or found else None)
            missed = since > 0 and kept.rows is not None and self._times[rows] <= self._edge(since)
            found.append(replace(own, scale=np.where(missed, 0.0, own.scale), kept=kept))
            top += count
        return found

    def arrange(self, keeper: Keeper) -> None:
        """Leave it the rows that `readings` names. Collective."""
        rows, kept = self._places[self._carried], keeper.kept
        keeper.kept = empty_batch(max(1, len(rows)), keeper.count)
        for new, old in zip(keeper.kept, kept or (), strict=False):
            new[: len(rows)] = old[rows]

    def _edge(self, step: int) -> float:
        """Readings up to this offset belong to earlier steps."""
        return self._clock.offset(step, self._clock.level) + self._slack

    @cached_property
    def _located(self) -> list[Readings]:
        model = self._subdomain.whole
        return [located(one, model.space, model.dim, self._subdomain) for one in self._tables]

    @cached_property
    def _inside(self) -> list[Any]:
        """For each of those, where its readings are among the rows of all tables."""
        tops = 0, len(self._tables[0].values)
        return [top + np.asarray(one.rows) for top, one in zip(tops, self._located, strict=False)]

    @cached_property
    def _places(self) -> Ints:
        """For each of those rows, that of its prediction, or -1 if another rank has it."""
        places = np.full(len(self._times), -1)
        places[self._owned] = np.arange(len(self._owned))
        return places

    @cached_property
    def _carried(self) -> Ints:
        inside = np.concatenate(self._inside)
        return inside[self._places[inside] >= 0]

    @cached_property
    def _C(self) -> csr_array:
        """A row for each kept prediction, which is empty for a reading outside the domain."""
        inside, nothing = np.concatenate(self._inside), csr_array((1, self._subdomain.size))
        rows = np.full(len(self._times), len(inside))
        rows[inside] = np.arange(len(inside))
        return vstack([*(one.C for one in self._located), nothing], format="csr")[rows[self._owned]]


def slack_at(source: Instants, offset: float) -> float:
    """How far from a step's end a reading may lie by rounding, and still be at it."""
    return 2 * (float(time_tolerance(source.start, offset)) + 1e-9 * offset)
