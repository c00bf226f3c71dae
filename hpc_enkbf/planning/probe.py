"""Where a pilot looks: at which times, which states and which quantity."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hpc_enkbf.core import DivergenceError, Floats
from hpc_enkbf.estimators import Plan, Problem, Term
from hpc_enkbf.estimators.multilevel.layout import share_out, term_seconds
from hpc_enkbf.estimators.multilevel.pool import Pool
from hpc_enkbf.methods import Ensemble, FilterSettings
from hpc_enkbf.noise import Purpose
from hpc_enkbf.planning.excerpt import Excerpt
from hpc_enkbf.planning.notes import Notes
from hpc_enkbf.schedule import Outputs

_BLAMELESS_STEPS = 64
"""With this many steps, a drift that is undefined somewhere is not put down to their length."""
_MOST_VALUES = 2**17


class Span(NamedTuple):
    """A run from the prior at the offset `start`, which is read at each of `stops`."""

    start: float
    stops: tuple[float, ...]
    weight: float = 1.0  # its share of the mean square


class Runs(NamedTuple):
    """What a probe read, shaped (term, ensemble, value), and each term's last `step_gain`."""

    values: Floats
    variances: Floats  # of each term's first ensemble at the last stop
    gains: Floats


@dataclass(frozen=True)
class Probe:
    """The mean square of what it reads stands for that of the target."""

    horizon: float
    spans: tuple[Span, ...]
    of_phi: bool = False
    excerpt: Excerpt | None = None
    _views: dict[tuple[FilterSettings, int], Problem] = field(default_factory=dict, init=False)

    @classmethod
    def whole(cls, horizon: float) -> "Probe":
        """The final mean of the whole run."""
        return cls(horizon, (Span(0.0, (horizon,)),))

    def __str__(self) -> str:
        """What sets it apart from `whole`."""
        text = ", phi" * self.of_phi
        text += f", {self.excerpt.model.dim} states" if self.excerpt else ""
        if self.spans != self.whole(self.horizon).spans:
            spans = (f"{span.start:.6g} to {span.stops[-1]:.6g}" for span in self.spans)
            text += ", over " + " and ".join(spans)
        return text

    @property
    def length(self) -> float:
        """The time that it runs for."""
        return sum(span.stops[-1] - span.start for span in self.spans)

    def view(self, problem: Problem) -> Problem:
        """The problem that is run in place of this one."""
        if (key := (problem.settings, problem.seed)) not in self._views:
            if problem.outputs is None:
                problem = replace(problem, outputs=Outputs.of(problem.source, self.horizon, None))
            self._views.clear()
            self._views[key] = self.excerpt.of(problem) if self.excerpt else problem
        return self._views[key]

    def width(self, problem: Problem) -> int:
        """How many values it reads at each stop."""
        model, report = problem.model, problem.report
        return report.quantities(model) if self.of_phi else len(self._states(problem))

    def price(self, problem: Problem, terms: Sequence[Term]) -> float:
        """Projected core-seconds."""
        return self.length * sum(term_seconds(self.view(problem), term) for term in terms)

    def charge(self, problem: Problem, terms: Sequence[Term], notes: Notes) -> None:
        """Count these runs in what the pilot has cost."""
        share = self.view(problem).model.dim / problem.model.dim
        notes.seconds += self.price(problem, terms)
        steps = self.length / problem.unit
        notes.particle_steps += share * sum(term.particle_steps(steps) for term in terms)

    def run(self, problem: Problem, terms: Sequence[Term], notes: Notes) -> Runs | None:
        """Run terms of one level. None if any of them diverges. Collective.

        Each has one rank to itself, so the figures do not depend on the number of ranks.
        """
        view, comm, (level, coupled, *_) = self.view(problem), notes.comm, terms[0]
        costs, states = [term_seconds(view, term) for term in terms], self._states(problem)
        clock = view.clock(Plan(level - coupled, (2,) * (1 + coupled), (1,) * (1 + coupled)))
        schedule = share_out(costs, [1] * len(terms), comm.size)
        pace = max(sum(costs) / comm.size, *costs)
        stops, done = sum(len(span.stops) for span in self.spans), 0.0
        values = np.zeros((len(terms), 1 + coupled, stops, self.width(problem)))
        found = Runs(values, np.zeros((len(terms), len(states))), np.zeros(len(terms)))
        readings = iter(np.moveaxis(found.values, 2, 0))
        for span in self.spans:
            data = view.method.assimilation(clock, view.report, comm)
            pool = Pool(view, data, terms, schedule, comm, Purpose.PILOT)
            pool.start_at(clock.step_at(span.start) << coupled)
            weight = math.sqrt(stops * span.weight / len(span.stops))
            gaps = pairwise((span.start, *span.stops))
            for (last, stop), out in zip(gaps, readings, strict=False):
                part = done, (done := done + (stop - last) / (self.length or 1))
                notes.advance(pool, clock.step_at(stop) << coupled, pace * (stop - last), part)
                for running in () if any(one.divergence for one in pool.running) else pool.running:
                    read = [self._read(view, states, one) for one in running.ensembles.values()]
                    out[terms.index(running.term)] = weight * np.array(read)
            for running in pool.running:
                if not any(one.divergence for one in pool.running):
                    index, variance = terms.index(running.term), running.variances()[0]
                    found.variances[index] = variance[states]
                    found.gains[index] = running.step_gain(level, variance, 0.0)
            if _diverged(pool, notes):
                return None
        for array in found:
            comm.sum(array)
        return found._replace(values=found.values.reshape(len(terms), 1 + coupled, -1))

    def _states(self, problem: Problem) -> np.ndarray:
        states = self.excerpt.counted if self.excerpt else np.arange(problem.model.dim)
        stops = sum(len(span.stops) for span in self.spans)
        return states[:: 1 + len(states) * stops // _MOST_VALUES]

    def _read(self, view: Problem, states: np.ndarray, ensemble: Ensemble) -> Floats:
        if self.of_phi:
            return view.report.evaluate(ensemble.particles).mean(axis=1)
        return ensemble.state.mean[states]


def _diverged(pool: Pool, notes: Notes) -> bool:
    """Raises if the cause lies in a user's function, and not in the step. Collective."""
    own = [running.divergence for running in pool.running if running.divergence]
    failures = [one for theirs in notes.comm.allgather(own) for one in theirs]
    if (causes := [one for one in failures if one.cause]) and pool.clock.steps >= _BLAMELESS_STEPS:
        with notes.comm.agree():
            raise DivergenceError(f"on level {min(causes).level} of the pilot, {min(causes).cause}")
    return bool(failures)
