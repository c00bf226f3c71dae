"""A running term: one ensemble, or a fine and a coarse one driven by the same noise."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.core import Floats
from hpc_enkbf.estimators.plan import Term
from hpc_enkbf.estimators.problem import Problem
from hpc_enkbf.kernels.tables import Batch
from hpc_enkbf.methods import Assimilation, Ensemble
from hpc_enkbf.methods.bucy.inputs import StepInputs, step_inputs
from hpc_enkbf.methods.bucy.sensors import Sensors, apply
from hpc_enkbf.methods.bucy.step import Step
from hpc_enkbf.methods.rotation import PERIOD, rotate
from hpc_enkbf.models import log_gain
from hpc_enkbf.noise import Purpose, address
from hpc_enkbf.parallel import Comm
from hpc_enkbf.schedule import Stretch

_HUGE_VARIANCE = 1e150
_AMPLIFIED = 100.0
"""A step too long for the drift grows a mode only exponentially. This much counts as a blow-up."""
_HOPELESS_GAIN = 1e4
"""An Euler step is stable while dt var(H x) is below about 2. This far above, it is lost."""


class Divergence(NamedTuple):
    """Where an ensemble blew up."""

    offset: float  # from the first observation time
    level: int
    particles: int
    cause: str = ""  # if the integrator knows it


class Window:
    """The data of a stretch of time on any level, prepared once for all terms on a rank."""

    def __init__(self, assimilation: Assimilation) -> None:
        self._method, self._steps = assimilation.method, functools.cache(assimilation.step_data)
        self._inputs: dict[tuple[Stretch, int], StepInputs] = {}

    def inputs(self, stretch: Stretch, span: int) -> StepInputs:
        """What drives these steps of an ensemble that sums `span` fine increments."""
        if (stretch, span) not in self._inputs:
            data, forecaster = self._steps(stretch), self._method.forecaster
            gaps, start = span == 2 and data.presence is not None, self._method.source.start
            halves = self._steps(stretch.halved()) if gaps else None
            self._inputs[stretch, span] = step_inputs(forecaster, start, stretch, data, halves)
        return self._inputs[stretch, span]


class RunningTerm:
    """This rank's part of a term. All methods are collective over the term's ranks."""

    def __init__(
        self,
        problem: Problem,
        assimilation: Assimilation,
        term: Term,
        comm: Comm,
        step: Step,
        purpose: Purpose,
    ) -> None:
        self.term, self.comm, self._subdomain = term, comm, assimilation.method.subdomain
        self._problem, self._clock, self._step = problem, assimilation.clock, step
        self._rotates = assimilation.method.rotates(term.particles)
        self.weights: tuple[float, ...] = ()
        self.leads = not term.coupled and term.replica == 0
        draw = address(problem.seed, purpose, term.level, term.coupled, term.replica)
        draw = draw._replace(particle=term.offset)
        fine = Ensemble.initial(self._subdomain, term.particles, draw, comm)
        if problem.settings.centred:
            fine.move_to(problem.model.m0[self._subdomain.states.numbers])
        fine.clip(self._subdomain.bounds)
        step.start(fine)
        fine.tally = assimilation.new_tally()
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
            stop, shift = self.steps_by(tick, finest, level), level - self._clock.level
            for step in self._rotations(ensemble.steps >> shift, stop >> shift):
                if self._step_to(level, step << shift, window):
                    rotate(ensemble, step)
                    ensemble.confine(self._subdomain.bounds)
                    self._subdomain.fill(*ensemble.state)
            self._step_to(level, stop, window)

    def _step_to(self, level: int, stop: int, window: Window) -> bool:
        """Returns False once the term is lost."""
        ensemble = self.ensembles[level]
        for stretch in self._clock.stretches(level, ensemble.steps, stop):
            if self.divergence is not None:
                break
            inputs = window.inputs(stretch, ensemble.draw.span)
            ensemble.seen = inputs.rows.seen[-1]
            if not self._step.advance(ensemble, inputs):
                self.fail(level, self._step.take_failure())
        return self.divergence is None

    def _rotations(self, first: int, last: int) -> list[int]:
        """The steps of the clock after `first` that complete a period. Not collective."""
        if not self._rotates or first == last:
            return []
        offsets = [self._clock.offset(k, self._clock.level) for k in range(first, last + 1)]
        periods = np.floor(np.divide(offsets, PERIOD * self._problem.unit) + 1e-6)
        return (first + 1 + np.flatnonzero(np.diff(periods))).tolist()

    def rest(self) -> None:
        """See `ComposedStep.rest`. Not collective."""
        self._step.rest()

    def fail(self, level: int, cause: str) -> None:
        """Give up the ensemble on `level`, with the first cause that any rank knows."""
        for comm in self.comm, self._subdomain.comm:
            cause = next(filter(None, comm.allgather(cause)), "")
        self._give_up(level, cause)

    def share(self, statistic: Callable[[Ensemble], Floats]) -> Floats:
        """The term's share of a statistic: that of the fine ensemble less that of the coarse."""
        fine, *coarse = (statistic(ensemble) for ensemble in self.ensembles.values())
        return fine - coarse[0] if coarse else fine.copy()

    def variances(self) -> list[Floats]:
        """The variance of each ensemble, fine first. Notes a blow-up that has not overflowed."""
        found = []
        for level, ensemble in self.ensembles.items():
            found.append(ensemble.variance())
            bounded = self._subdomain.comm.max(found[-1].max()) < _HUGE_VARIANCE
            if not bounded or self._lost(level, found[-1]):
                self._give_up(level)
        return found

    def step_gain(self, level: int, variance: Floats, least: float) -> float:
        """The last step times the largest variance of a whitened sensor, or 0 if below `least`.

        This is how much more precise one step's data are than the ensemble. Collective.
        """
        ensemble, subdomain = self.ensembles[level], self._subdomain
        if ensemble.seen is None or not ensemble.seen.size:
            return 0.0
        weight = self._clock.length(ensemble.steps - 1, level) * ensemble.seen**2
        H = subdomain.model.H
        bound = math.inf
        if isinstance(H, csr_array):
            bound = (weight * (abs(H) @ np.sqrt(variance)) ** 2).max()
        if self._subdomain.comm.max(bound) < least:
            return 0.0
        seen = ensemble.variance(apply(subdomain.model.whitener, self.readings(ensemble)))
        gain = self._subdomain.comm.max((weight * seen).max())
        return 0.0 if gain < least else gain

    def readings(self, ensemble: Ensemble) -> Batch:
        """What the model's sensors would read of each particle."""
        level = self.term.level + 1 - ensemble.draw.span
        t = self._problem.source.start + self._clock.offset(ensemble.steps, level)
        with np.errstate(all="ignore"):
            return Sensors(self._subdomain, ensemble.members).raw([ensemble.state], t)[0]

    def _lost(self, level: int, variance: Floats) -> bool:
        """Whether the step has amplified a mode of the drift, or Euler's gain is far too large."""
        problem, steps = self._problem, self.ensembles[level].steps
        dt = self._clock.longest_taken / 2 ** (level - self._clock.level)
        flaw = problem.model.step is None and problem.stability.runaway(problem.integrator, dt)
        if flaw:
            growth = log_gain(problem.integrator, flaw) * self._clock.offset(steps, level) / dt
            if growth > math.log(_AMPLIFIED):
                return True
        euler = problem.settings.scheme == "euler"
        return euler and self.step_gain(level, variance, _HOPELESS_GAIN) != 0

    def _give_up(self, level: int, cause: str = "") -> None:
        offset = self._clock.offset(self.ensembles[level].steps, level)
        self.divergence = self.divergence or Divergence(offset, level, self.term.particles, cause)
