"""The terms that one rank works on, advanced together through the data."""

from collections.abc import Callable, Sequence

from ..filter.noise import Purpose
from ..filter.step import Stepper
from ..filter.twin import Twin
from ..parallel import Comm
from .layout import Schedule
from .plan import Problem, Term
from .term import RunningTerm, Window

_WINDOW = 2**21
"""Doubles of data on the finest level that are prepared at a time."""


class Pool:
    """This rank's running terms. Time is a `tick`: a count of steps of the finest level."""

    def __init__(
        self,
        problem: Problem,
        terms: Sequence[Term],
        schedule: Schedule,
        comm: Comm,
        purpose: Purpose = Purpose.FILTER,
    ) -> None:
        """Draw the initial ensembles. Collective."""
        self._problem = problem
        self.finest = max(term.level for term in terms)
        self.coarsest = 1 << (self.finest - min(term.level - term.coupled for term in terms))
        self.tick = 0
        self.running: list[RunningTerm] = []
        self._groups = {ranks: comm.subgroup(ranks) for ranks in sorted({r for _, r in schedule})}
        steppers: dict[tuple[object, ...], Stepper] = {}
        for index, ranks in schedule:
            term, group = terms[index], self._groups[ranks]
            if group is not None:
                kind = term.particles, term.coupled, ranks
                if kind not in steppers:
                    steppers[kind] = Stepper(problem.prepared, term.particles, group, term.coupled)
                self.running.append(RunningTerm(problem, term, group, steppers[kind], purpose))

        per_tick = float(problem.model.obs_dim + problem.model.dim)
        if isinstance(problem.source, Twin):  # so that its cache serves every term
            per_tick *= max(1.0, problem.dt(self.finest) / problem.source.dt)
        self._window = 1 << max(0, int(2 * _WINDOW / per_tick).bit_length() - 1)

    def advance(self, tick: int, follow: Callable[[float], object] | None = None) -> None:
        """Move every term as near to `tick` as its steps allow. Collective within each term.

        `follow` is called with each offset reached, while the data before it are still at hand.
        """
        while self.tick < tick:
            self.tick = min(tick, (self.tick // self._window + 1) * self._window)
            window = Window(self._problem)
            for running in self.running:
                running.advance(self.tick, self.finest, window)
            if follow is not None:
                follow(self.tick * self._problem.dt(self.finest))

    def set_clock(self, tick: int) -> None:
        """Declare that the ensembles hold their states at `tick`, as after a restart."""
        self.tick = tick
        for running in self.running:
            for level, ensemble in running.ensembles.items():
                ensemble.steps = running.steps_by(tick, self.finest, level)

    def close(self) -> None:
        """Release the terms' communicators. Collective."""
        for group in self._groups.values():
            if group is not None:
                group.free()
