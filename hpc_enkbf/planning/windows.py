"""A filter forgets, so a pilot can measure on a few of its memory lengths."""

import math
from dataclasses import replace

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.estimators import Problem, Term
from hpc_enkbf.planning.goal import Goal
from hpc_enkbf.planning.notes import Notes
from hpc_enkbf.planning.probe import Probe, Span
from hpc_enkbf.twin.continuous import Twin

_STOPS = 6
"""Outputs that are read in each window, for a tolerance on all of them."""
_MANY_VALUES = 4
_SPARSE = 0.7
"""A window with less than this share of the usual data is measured apart."""


def windows(problem: Problem, goal: Goal, probe: Probe, term: Term, notes: Notes) -> Probe:
    """`probe` with spans that stand for the whole run. `term` tries how fast the filter forgets."""
    horizon, forgetting = goal.horizon, _Forgetting(problem, goal, probe, term, notes)
    # A twin's data are alike at all times, and its early ones are the cheapest to simulate.
    alike = isinstance(problem.source, Twin) and not problem.model.depends_on_time
    # But the error of a few values at one time turns on the readings just before it.
    alike &= goal.on == "outputs" or probe.width(problem) >= _MANY_VALUES
    memory = forgetting.before(None if alike else horizon)
    if goal.on != "outputs" or problem.outputs is None:
        end = horizon if not alike or memory >= horizon else forgetting.like_the_end(memory)
        return replace(probe, spans=(Span(0.0 if alike else max(0.0, end - memory), (end,)),))

    due = np.array([offset for offset, _ in problem.outputs.since(0.0)][1:] or [0.0])
    if 5 * memory >= horizon:
        return replace(probe, spans=(Span(0.0, _some(due, 3 * _STOPS)),))
    length = max(memory, min(horizon / len(due) * _STOPS, 4 * memory))
    block = np.ceil(due / length * (1 - 1e-9)).astype(np.int64) - 1
    presence = np.ones(block[-1] + 1) if alike else _presence(problem, length, block[-1] + 1)
    thin = (presence < _SPARSE * np.median(presence))[block]
    early, spans = block == 0, []
    for members in early, thin & ~early, ~thin & ~early:
        if members.any():
            blocks = block[members]
            thinnest = blocks[presence[blocks].argmin()]
            chosen = thinnest if alike or thin[members].all() else blocks[-1]
            stops = _some(due[block == chosen], _STOPS)
            before = memory if members is early or alike else forgetting.before(stops[0])
            start = max(0.0, stops[0] - before) * (members is not early)
            spans.append(Span(start, stops, float(members.mean())))
    return replace(probe, spans=tuple(spans))


def _some(offsets: Floats, count: int) -> tuple[float, ...]:
    """The middles of `count` equal runs of them, or all."""
    middles = ((np.arange(count) + 0.5) * len(offsets) / count).astype(int)
    return tuple(np.unique(offsets[middles]).tolist())


def _presence(problem: Problem, length: float, count: int) -> Floats:
    """How much is observed in each window of this length."""
    if isinstance(problem.source, Twin):
        return np.ones(count)
    seen = problem.method.presence(length, count)
    seen[-1] *= length / (problem.horizon - (count - 1) * length)
    return seen


class _Forgetting:
    """Runs an ensemble twice on the same noise, from two starts, to see if they end alike."""

    def __init__(
        self, problem: Problem, goal: Goal, probe: Probe, term: Term, notes: Notes
    ) -> None:
        self._problem, self._goal, self._term, self._notes = problem, goal, term, notes
        self._probe, self._finest = replace(probe, of_phi=False), term.level + 5
        self._every = float(getattr(problem.source, "every", 0.0))

    def like_the_end(self, memory: float) -> float:
        """An early time that lies among a twin's snapshots as the horizon does."""
        horizon, every = self._goal.horizon, self._every
        return horizon - every * math.floor((horizon - memory) / every + 1e-9) if every else memory

    def before(self, end: float | None) -> float:
        """How long before `end` the start no longer matters. Without an end, at any time."""
        length = max(2 * self._problem.dt(self._term.level), self._every)
        limit = end or self._goal.horizon
        while 2 * length < limit:
            if self._forgets(length, end or 2 * length):
                return length
            length *= 2
        return limit

    def _forgets(self, length: float, end: float) -> bool:
        probes = [replace(self._probe, spans=(Span(end - n * length, (end,)),)) for n in (1, 2)]

        def compute() -> list[float] | None:
            late, early = (probe.run(self._problem, [self._term], self._notes) for probe in probes)
            if late is None or early is None:
                return None
            both = late.variances + early.variances + 1e-300
            change = np.abs(late.variances - early.variances) / (both)
            spread = math.sqrt(np.mean(early.variances))
            gap = math.sqrt(np.mean((late.values - early.values) ** 2))
            return [gap, float(np.quantile(change, 0.99)), spread]

        for probe in probes:
            probe.charge(self._problem, [self._term], self._notes)
        found = self._notes.get(f"memory on level {self._term.level}{probes[0]}", compute)
        if found is None:  # The step is too long, or the filter cannot start there.
            finer = self._term.level + (self._term.level < self._finest)
            self._term = self._term._replace(level=finer)
            return False
        gap, change, spread = found
        allowed = 0.03 * spread + 0.3 * self._goal.tolerance * (self._goal.on != "phi")
        return change < 0.05 and gap <= allowed
