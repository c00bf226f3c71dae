"""The terms that one rank works on, advanced together through the data."""

import math
from collections import Counter
from collections.abc import Sequence

from hpc_enkbf.estimators.multilevel.layout import Assignment
from hpc_enkbf.estimators.multilevel.term import RunningTerm, Window
from hpc_enkbf.estimators.plan import Term
from hpc_enkbf.estimators.problem import Problem
from hpc_enkbf.kernels.tables import Batch
from hpc_enkbf.methods import Assimilation
from hpc_enkbf.methods.bucy.step import Step
from hpc_enkbf.noise import Purpose
from hpc_enkbf.parallel import Comm
from hpc_enkbf.twin.continuous import Twin

_WINDOW = 2**21
"""Doubles of data on the finest level that are prepared at a time."""


class Pool:
    """This rank's running terms. Time is a `tick`: a count of steps of the finest level."""

    def __init__(
        self,
        problem: Problem,
        assimilation: Assimilation,
        terms: Sequence[Term],
        schedule: Assignment,
        comm: Comm,
        purpose: Purpose = Purpose.FILTER,
    ) -> None:
        """Draw the initial ensembles. `comm` has the ranks with this subdomain. Collective."""
        self.assimilation, self.clock, self.comm = assimilation, assimilation.clock, comm
        self._recorded, method = purpose is Purpose.FILTER, assimilation.method
        self._gives_up = purpose is Purpose.PILOT and problem.settings.gate is None
        self.finest = max(term.level for term in terms)
        self.coarsest = 1 << (self.finest - min(term.level - term.coupled for term in terms))
        self.tick = 0
        self.running: list[RunningTerm] = []
        self._groups = {ranks: comm.subgroup(ranks) for ranks in sorted({r for _, r in schedule})}
        steps: dict[tuple[object, ...], Step] = {}
        replicas = Counter(term.level for term in terms)
        telescoping = not all(term.coupled for term in terms)  # A pilot has pairs only.
        for index, ranks in schedule:
            term, group = terms[index], self._groups[ranks]
            if group is not None:
                kind = term.particles, term.coupled, ranks
                if kind not in steps:
                    steps[kind] = method.step_for(term.particles, group, term.coupled)
                weights = 1 / replicas[term.level], -telescoping / replicas[term.level]
                running = RunningTerm(problem, assimilation, term, group, steps[kind], purpose)
                running.weights = weights[: 1 + term.coupled]
                self.running.append(running)

        per_tick = method.subdomain.row_doubles
        if isinstance(problem.source, Twin):  # so that its cache serves every term
            per_tick *= max(1.0, problem.dt(self.finest) / problem.source.dt)
        self._window = 1 << max(0, int(2 * _WINDOW / per_tick).bit_length() - 1)

    @property
    def offset(self) -> float:
        """The time since the start."""
        return self.clock.offset(self.tick, self.finest)

    def advance(self, tick: int) -> None:
        """Move every term as near to `tick` as its steps allow. Collective within each term."""
        due = self._take_snapshots()
        while self.tick < tick:
            step, within = divmod(self.tick, self.coarsest)
            if not within:
                self._note(step, at_end=False)
            due = min(due, self.assimilation.pause(step) * self.coarsest)
            self.tick = int(min(tick, due, (self.tick // self._window + 1) * self._window))
            window = Window(self.assimilation)
            for running in self.running:
                running.advance(self.tick, self.finest, window)
                if running.divergence and self._gives_up:
                    self.tick = tick  # One failure spoils the level, and no other rank waits.
                    return
            if not self.tick % self.coarsest:
                self._note(self.tick // self.coarsest - 1, at_end=True)
            if self._recorded:
                self.assimilation.follow(self.offset)
            due = self._take_snapshots()

    def _note(self, step: int, at_end: bool) -> None:
        """Predict any readings of a cycle that lie within this step of the first level."""
        if share := self.assimilation.share(step, at_end):
            for running in (one for one in self.running if not one.divergence):
                for ensemble in running.ensembles.values():
                    share.add(ensemble, Batch(*map(share.read, ensemble.state)))

    def _take_snapshots(self) -> float:
        """Analyse any that are due now. Returns the tick of the next."""
        while (due := self.assimilation.due() * self.coarsest) <= self.tick:
            if self._gives_up and any(running.divergence for running in self.running):
                return math.inf
            self.assimilation.take(self.running)
        return due

    def set_tick(self, tick: int) -> None:
        """Declare that the ensembles hold their states at `tick`, as after a restart."""
        self.tick = tick
        for running in self.running:
            for level, ensemble in running.ensembles.items():
                ensemble.steps = running.steps_by(tick, self.finest, level)

    def start_at(self, tick: int) -> None:
        """Let the prior hold at `tick`, and pass over the data before it."""
        self.set_tick(tick)
        self.assimilation.skip_to(self.offset)

    def close(self) -> None:
        """Release the terms' communicators. Collective."""
        for group in self._groups.values():
            if group is not None:
                group.free()
