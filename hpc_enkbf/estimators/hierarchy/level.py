"""One model's members, on the ranks that share them."""

from collections.abc import Sequence

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.estimators.hierarchy.problem import HierarchyProblem, substeps
from hpc_enkbf.estimators.plan import Plan, Term
from hpc_enkbf.methods import Ensemble, FilterSettings
from hpc_enkbf.methods.bucy.forecaster import Forecaster
from hpc_enkbf.methods.bucy.inputs import step_inputs
from hpc_enkbf.methods.bucy.step import ComposedStep, build_step
from hpc_enkbf.methods.ensemble import empty_batch
from hpc_enkbf.methods.shared.mixture import mean_of
from hpc_enkbf.models import Model, Submodel, draw_prior
from hpc_enkbf.models.hierarchy import FixedEnsemble
from hpc_enkbf.noise import Purpose, address
from hpc_enkbf.observations import StepData
from hpc_enkbf.parallel import Comm, shard
from hpc_enkbf.schedule import Clock, Stretch

_RUNAWAY = 1e6
"""Members of a coarse level that grow so much in one forecast have blown up."""
_DRAWN = 2**22
"""Doubles of the finest prior that are drawn at a time."""


def prior_means(problem: HierarchyProblem) -> list[Floats]:
    """The finest's, on every level."""
    own = [m.m0 if isinstance(m, Model) else m.states.mean(axis=1) for m in problem.models]
    return problem.hierarchy.transfers.centres(problem.model.m0, own)


class Level:
    """This rank's members of one level of one replica. Every method is collective."""

    def __init__(self, problem: HierarchyProblem, plan: Plan, term: Term, comm: Comm) -> None:
        self.number, self.comm, self._problem = term.level - plan.first, comm, problem
        self.columns = shard(term.particles, comm.size, comm.rank)
        self.draw = address(problem.seed, Purpose.FILTER, self.number, False, term.replica)
        self._model = problem.models[self.number]
        self._longest = problem.longest_steps(plan)[self.number]
        self._steps: dict[str, tuple[Forecaster, ComposedStep]] = {}
        self._names: dict[float, str] = {}
        state = empty_batch(self._model.dim, len(self.columns))
        draw = self.draw._replace(particle=self.columns.start)
        self.ensemble = Ensemble(comm, term.particles, draw, state, np.zeros((3, 0)))
        means = prior_means(problem)
        if isinstance(self._model, FixedEnsemble):
            self.hold(self._model.chosen(term.particles))
        else:
            self._draw_members(self._model, means)
        self.ensemble.move_to(means[self.number])
        self.ensemble.clip(problem.hierarchy.bounds[self.number])

    def hold(self, members: Floats, *past: Floats) -> None:
        """Take this rank's columns of all `members`, and of their past. Not collective."""
        ensemble, own = self.ensemble, slice(self.columns.start, self.columns.stop)
        for batch, x in zip([ensemble.state, *ensemble.past], [members, *past], strict=False):
            batch.values[:, : ensemble.count] = x[:, own]
            batch.mean[:] = mean_of(x)

    def held(self) -> list[Floats]:
        """This rank's members, and their past. Not collective."""
        ensemble = self.ensemble
        return [one.values[:, : ensemble.count] for one in (ensemble.state, *ensemble.past)]

    def advance(self, clock: Clock, first: int, stop: int) -> str | None:
        """Through these steps of the clock. Returns None, or else any known cause of a blow-up."""
        ensemble, start = self.ensemble, self._problem.source.start
        if isinstance(self._model, FixedEnsemble):
            mean = ensemble.state.mean.copy()
            self.hold(self._model.chosen(ensemble.size))
            ensemble.move_to(mean)
            return None
        assert self._longest is not None
        before = self._size()
        most = substeps(clock.longest, self._longest)  # Noise is numbered as if all took so many.
        for k in range(first, stop):
            length = clock.length(k, clock.level)
            count = min(most, substeps(length, self._longest))
            stretch = Stretch(length / count, 0, count, clock.offset(k, clock.level))
            (forecaster, step), ensemble.steps = self._step(self._model, stretch.dt), k * most
            inputs = step_inputs(forecaster, start, stretch, StepData(np.empty((count, 0))))
            if not step.advance(ensemble, inputs):
                return next(filter(None, self.comm.allgather(step.take_failure())), "")
        # Analyses hold the mean and the spread, so growth shows only within a forecast.
        if self.number < len(self._problem.models) - 1 and self._size() > _RUNAWAY * before > 0:
            return ""
        return None

    def _size(self) -> float:
        values = self.ensemble.state.values
        return self.comm.max(max(values.max(), -values.min()))

    def _step(self, model: Model, dt: float) -> tuple[Forecaster, ComposedStep]:
        if dt not in self._names:
            self._names = {dt: self._problem.integrator_at(self.number, dt)}
        if (name := self._names[dt]) not in self._steps:
            settings = FilterSettings(
                scheme="euler", coupling="plain", integrator=name, centred=True
            )
            forecaster = Forecaster(Submodel(model).without_sensors(), settings)
            step = build_step(forecaster, self.ensemble.size, self.comm, False)
            self._steps[name] = forecaster, step
        return self._steps[name]

    def _draw_members(self, model: Model, means: Sequence[Floats]) -> None:
        """From the finest's prior. States beyond its reach come from the level's own."""
        finest = self._problem.model
        transfers = self._problem.hierarchy.transfers
        out = self.ensemble.particles
        reached = transfers[self.number].restrict.reached if self.number < len(transfers) else True
        for left in range(0, out.shape[1], width := max(1, _DRAWN // finest.dim)):
            part = out[:, left : left + width]
            draw = self.draw._replace(particle=self.columns.start + left)
            if not np.all(reached):
                draw_prior(model, draw, part)
            draw_prior(finest, draw, x := np.empty((finest.dim, part.shape[1])))
            x = transfers.lowered(len(transfers), self.number, x - means[-1][:, None], means)
            np.copyto(part, x + means[self.number][:, None], where=np.reshape(reached, (-1, 1)))
        self.ensemble.members.average(self.ensemble.state)
