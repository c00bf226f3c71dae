"""The multilevel filter: advance all terms, and read off the estimate."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hpc_enkbf.arrays import Floats
from hpc_enkbf.events import Clock
from hpc_enkbf.filter.ensemble import Ensemble, empty_batch
from hpc_enkbf.multilevel.diagnostics import Innovations, Misfits, TrackedData
from hpc_enkbf.multilevel.estimate import Estimate, Telescoped, telescope
from hpc_enkbf.multilevel.layout import assign_ranks
from hpc_enkbf.multilevel.plan import Plan
from hpc_enkbf.multilevel.pool import Pool
from hpc_enkbf.multilevel.problem import Problem
from hpc_enkbf.multilevel.report import tracked_sensors
from hpc_enkbf.multilevel.watch import Watch, gate_notice
from hpc_enkbf.observations import Instants
from hpc_enkbf.observations.twin import Twin
from hpc_enkbf.parallel import Comm, Domain

_OF_STATES = "mean", "variance", "stderr", "truth"


class Estimator:
    """All terms of a plan on a group of ranks. Making one and every method are collective.

    Time is a `tick`: a count of steps of the finest level.
    """

    def __init__(
        self, problem: Problem, plan: Plan, comm: Comm, clock: Clock | None = None
    ) -> None:
        self.problem, self.plan, self.comm = problem, plan, comm
        self.clock = clock or problem.clock(plan)
        terms = plan.terms
        self.pool = Pool(problem, self.clock, terms, assign_ranks(problem, terms, comm.size), comm)
        self.coarsest = self.pool.coarsest
        self._watch = Watch(problem, plan, self.pool, comm)
        self._sensors = tracked_sensors(problem.model)
        self._quantities = problem.report.quantities(problem.model)
        self._innovations = (
            Misfits()
            if problem.at_instants
            else Innovations(problem.model.obs_dim, problem.diffuse(plan))
        )
        self._readings = self.pool.assimilation or TrackedData(problem.source, self._sensors)

    @property
    def tick(self) -> int:
        """The current time."""
        return self.pool.tick

    @property
    def offset(self) -> float:
        """The time since the start."""
        return self.pool.offset

    def tick_at(self, offset: float) -> int:
        """The tick at which a step of the first level ends nearest to `offset`."""
        return self.clock.step_at(offset) * self.coarsest

    def advance(self, tick: int) -> None:
        """Run up to `tick`. If any ensemble diverges, every rank raises `DivergenceError`."""
        self.pool.advance(tick, getattr(self._readings, "follow", None))
        self._watch.stop_if_diverged()

    def estimate(self) -> Estimate:
        """The estimate now, which must be on the first level's grid. It ends an output interval."""
        if self.tick % self.coarsest:
            raise ValueError(f"tick {self.tick} is not a multiple of {self.coarsest}")
        offset, source = self.offset, self.problem.source
        model, report = self.problem.model, self.problem.report
        if self.problem.at_instants:
            self.advance(self.tick)  # for a snapshot at the start
        fields, notice = self._variances()
        fields |= self._means()
        self._watch.stop_if_stiff(fields["mean"])
        if isinstance(source, Twin):
            fields["truth"] = source.truth(offset)
        fields |= self._sensor_means(fields) | self._forecast(fields)
        if report.components is not None:
            for name in fields:
                if name.rpartition("/")[2].removeprefix("forecast_") in _OF_STATES:
                    fields[name] = fields[name][report.states(model)]
        fields |= self._phi() | self._diagnostics() | self._readings.close(offset)
        if not model.obs_dim:
            del fields["sensor_variance"]
        return Estimate(source.start + offset, fields, notice=notice or gate_notice(fields))

    def memory(self) -> dict[str, Floats]:
        """The matrices, alike on all ranks, that a restart needs beside the ensembles."""
        marks, clock = self._innovations.marks, self._innovations.clock
        return {"innovations/marks": marks, "innovations/clock": clock, **self._readings.memory()}

    def close(self) -> None:
        """Release the terms' communicators."""
        self.pool.close()

    def _observe(self, states: Floats) -> Floats:
        """What the tracked sensors would read without noise."""
        model, sensors = self.problem.model, self._sensors
        if isinstance(model.C, LinearOperator):
            return np.array(model.predict(states)[sensors])
        return np.array(model.C[sensors] @ states)

    def _sensor_means(self, fields: dict[str, Floats]) -> dict[str, Floats]:
        model, sensors = self.problem.model, self._sensors
        if not len(sensors):
            return {}
        found = {
            f"sensor_{name}": self._observe(fields[name][:, None])[:, 0]
            for name in ("truth", "mean")
            if name in fields
        }
        if model.observe is not None:
            mean = self._telescope(lambda one: one.average(self._observe), len(sensors), False)
            found["sensor_mean"] = mean.shares.sum(axis=0)
        return found

    def _forecast(self, fields: dict[str, Floats]) -> dict[str, Floats]:
        """If asked for: the moments before an analysis at this time, or else the present ones."""
        taken, source = self.pool.assimilation, self.problem.source
        if not (self.problem.report.forecast and taken and isinstance(source, Instants)):
            return {}
        mean, variance = fields["mean"], fields["variance"]
        now = taken.done and self.tick_at(source.offset(taken.done - 1)) == self.tick
        if now and taken.fresh:
            both = self._telescope(lambda one: np.asarray(one.forecast), 2 * len(mean), False)
            mean, before = both.shares.sum(axis=0).reshape(2, -1)
            variance = np.where(before < 0, variance, before)
        return {"forecast_mean": mean, "forecast_variance": variance}

    def _telescope(
        self, statistic: Callable[[Ensemble], Floats], width: int, scatter: bool = True
    ) -> Telescoped:
        shares = [(running, running.share(statistic)) for running in self.pool.running]
        samples = [(one.term.level, share) for one, share in shares if one.comm.rank == 0]
        return telescope(samples, width, self.plan, self.comm, scatter)

    def _means(self) -> dict[str, Floats]:
        means = self._telescope(lambda ensemble: ensemble.state.mean, self.problem.model.dim)
        fields = means.fields("mean", "stderr")
        for row, level in enumerate(self.plan.levels):
            fields[f"levels/{level}/mean"] = means.shares[row]
            if means.errors is not None:
                fields[f"levels/{level}/stderr"] = np.sqrt(means.errors[row])
        return fields

    def _phi(self) -> dict[str, Floats]:
        if not self._quantities:
            return {}
        evaluate = self.problem.report.evaluate
        found = self._telescope(lambda ensemble: ensemble.average(evaluate), self._quantities)
        return found.fields("phi", "phi_stderr")

    def _diagnostics(self) -> dict[str, Floats]:
        likelihood = self._telescope(lambda ensemble: ensemble.tally[2].sum(keepdims=True), 1)
        fields = likelihood.fields("log_likelihood", "log_likelihood_stderr")
        width = 2 * self._innovations.marks.shape[1]
        tallies = self._telescope(lambda ensemble: ensemble.tally[:2].ravel(), width, scatter=False)
        totals = tallies.shares.sum(axis=0).reshape(2, -1)
        scalars = {name: values.reshape(()) for name, values in fields.items()}
        return scalars | self._innovations.close(self.tick, totals)

    def _variances(self) -> tuple[dict[str, Floats], str]:
        """Telescoped variances or, where negative, the finest ensembles' own; and any notice."""
        dim = self.problem.model.dim
        sums, finest = np.zeros((2, dim + len(self._sensors))), None
        for running in self.pool.running:
            pairs = zip(running.variances(), running.ensembles.values(), strict=True)
            fine, *coarse = (np.append(own, self._sensor_variance(one)) for own, one in pairs)
            if (running.term.level, running.term.replica) == (self.pool.finest, 0):
                finest = fine[:dim]
            if running.comm.rank == 0 and running.divergence is None:
                replicas = self.plan.replicas[running.term.level - self.plan.first]
                sums[0] += (fine - sum(coarse)) / replicas
                if running.term.level == self.pool.finest:
                    sums[1] += fine / replicas
        self._watch.stop_if_diverged()
        self.comm.sum(sums)
        negative = sums[0] < 0
        variance = np.where(negative, sums[1], sums[0])
        return {
            "variance": variance[:dim],
            "sensor_variance": variance[dim:],
            "variance_replaced": np.array(float(negative[:dim].sum())),
        }, self._watch.coarse_step(finest)

    def _sensor_variance(self, ensemble: Ensemble) -> Floats:
        seen = empty_batch(len(self._sensors), ensemble.count)
        with np.errstate(all="ignore"):
            seen.values[:, : ensemble.count] = self._observe(ensemble.particles)
        Domain(ensemble.size, ensemble.comm).average(seen)
        return ensemble.variance(seen)
