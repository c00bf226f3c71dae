"""A running term: one ensemble, or a fine and a coarse one driven by the same noise."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..arrays import Floats
from ..compiled.tables import Batch
from ..filter.data import StepData, step_data
from ..filter.ensemble import Ensemble
from ..filter.forcing import Forcing, forcing
from ..filter.noise import Purpose, address
from ..filter.step import Stepper
from ..parallel import Comm
from .plan import Problem, Term

_HUGE_VARIANCE = 1e150
_AMPLIFIED = 1e6
"""A step too long for A grows the variance only exponentially. This much counts as a blow-up."""
_HOPELESS_GAIN = 1e4
"""An Euler step is stable while dt var(H x) is below about 2. This far above, it is lost."""


class Divergence(NamedTuple):
    """Where an ensemble blew up."""

    offset: float  # from the first observation time
    level: int
    particles: int


class Window:
    """The data of a stretch of time on any level, prepared once for all terms on a rank."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._data: dict[tuple[int, int, int], StepData] = {}
        self._forcings: dict[tuple[int, int, int, int], Forcing] = {}

    def _steps(self, level: int, first: int, count: int) -> StepData:
        if (level, first, count) not in self._data:
            model, source, dt = self._problem.model, self._problem.source, self._problem.dt(level)
            self._data[level, first, count] = step_data(model, source, dt, first, count)
        return self._data[level, first, count]

    def forcing(self, level: int, first: int, count: int, span: int) -> Forcing:
        """What drives these steps of an ensemble that sums `span` fine increments."""
        key = level, first, count, span
        if key not in self._forcings:
            data = self._steps(level, first, count)
            gaps = span == 2 and data.presence is not None
            halves = self._steps(level + 1, 2 * first, 2 * count) if gaps else None
            inflation = self._problem.prepared.inflation
            self._forcings[key] = forcing(self._problem.dt(level), data, inflation, halves)
        return self._forcings[key]


class RunningTerm:
    """This rank's part of a term. All methods are collective over the term's ranks."""

    def __init__(
        self, problem: Problem, term: Term, comm: Comm, stepper: Stepper, purpose: Purpose
    ) -> None:
        self.term, self.comm = term, comm
        self._problem, self._stepper = problem, stepper
        draw = address(problem.seed, purpose, term.level, term.coupled, term.replica)
        draw = draw._replace(particle=term.offset)
        fine = Ensemble.initial(problem.model, term.particles, draw, comm)
        self.ensembles = {term.level: fine}
        """By level, the fine one first."""
        if term.coupled:
            self.ensembles[term.level - 1] = fine.coarse_copy()
        self.divergence: Divergence | None = None

    def steps_by(self, tick: int, finest: int, level: int) -> int:
        """How many steps the ensemble on `level` has taken after `advance(tick, finest, ...)`."""
        coarser = min(self.ensembles)
        return (tick >> (finest - coarser)) << (level - coarser)

    def advance(self, tick: int, finest: int, window: Window) -> None:
        """Take the whole steps of the term's coarser level up to step `tick` of level `finest`."""
        for level, ensemble in self.ensembles.items():
            count = self.steps_by(tick, finest, level) - ensemble.steps
            if count > 0 and self.divergence is None:
                data = window.forcing(level, ensemble.steps, count, ensemble.draw.span)
                if not self._stepper.advance(ensemble, data):
                    self._give_up(level)

    def share(self, statistic: Callable[[Ensemble], Floats]) -> Floats:
        """The term's share of a statistic: that of the fine ensemble less that of the coarse."""
        fine, *coarse = (statistic(ensemble) for ensemble in self.ensembles.values())
        return fine - coarse[0] if coarse else fine.copy()

    def variances(self) -> list[Floats]:
        """The variance of each ensemble, fine first. Notes a blow-up that has not overflowed."""
        found = []
        for level, ensemble in self.ensembles.items():
            found.append(ensemble.variance())
            if not found[-1].max() < self._most_variance(level) or self._hopeless(level, found[-1]):
                self._give_up(level)
        return found

    def _most_variance(self, level: int) -> float:
        prepared, dt = self._problem.prepared, self._problem.dt(level)
        if not prepared.may_be_unstable(dt):
            return _HUGE_VARIANCE
        supplied = prepared.variance_supplied(self.ensembles[level].steps * dt)
        return min(_AMPLIFIED * supplied or _HUGE_VARIANCE, _HUGE_VARIANCE)

    def _hopeless(self, level: int, variance: Floats) -> bool:
        ensemble, H = self.ensembles[level], self._problem.model.H
        if self._problem.settings.scheme != "euler" or ensemble.steps == 0:
            return False
        limit = _HOPELESS_GAIN / self._problem.dt(level)
        if isinstance(H, csr_array) and (abs(H) @ np.sqrt(variance)).max() ** 2 < limit:
            return False
        seen = Batch(*(np.array(H @ part, dtype=np.float64, order="C") for part in ensemble.state))
        return not ensemble.variance(seen).max() < limit

    def _give_up(self, level: int) -> None:
        offset = self.ensembles[level].steps * self._problem.dt(level)
        self.divergence = self.divergence or Divergence(offset, level, self.term.particles)
