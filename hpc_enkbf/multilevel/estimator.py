"""The multilevel filter: advance all terms, and read off the estimate."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hpc_enkbf.arrays import Floats
from hpc_enkbf.compiled.tables import Batch
from hpc_enkbf.events import Clock
from hpc_enkbf.filter.ensemble import Ensemble
from hpc_enkbf.multilevel.diagnostics import Innovations, Readings
from hpc_enkbf.multilevel.estimate import Estimate, Telescoped, telescope
from hpc_enkbf.multilevel.layout import assign_ranks
from hpc_enkbf.multilevel.plan import Plan
from hpc_enkbf.multilevel.pool import Pool
from hpc_enkbf.multilevel.problem import Problem
from hpc_enkbf.multilevel.report import tracked_sensors
from hpc_enkbf.multilevel.watch import Watch
from hpc_enkbf.observations.twin import Twin
from hpc_enkbf.parallel import Comm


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
        self._innovations = Innovations(problem.model.obs_dim, problem.diffuse(plan))
        self._readings = Readings(problem.source, self._sensors)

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
        self.pool.advance(tick, self._readings.follow)
        self._watch.stop_if_diverged()

    def estimate(self) -> Estimate:
        """The estimate now, which must be on the first level's grid. It ends an output interval."""
        if self.tick % self.coarsest:
            raise ValueError(f"tick {self.tick} is not a multiple of {self.coarsest}")
        offset, source = self.offset, self.problem.source
        model, report = self.problem.model, self.problem.report
        fields, notice = self._variances()
        fields |= self._means()
        self._watch.stop_if_stiff(fields["mean"])
        if isinstance(source, Twin):
            fields["truth"] = source.truth(offset)
            fields["sensor_truth"] = self._observe(fields["truth"])
        fields["sensor_mean"] = self._observe(fields["mean"])
        if report.components is not None:
            for name in fields:
                if name.rpartition("/")[2] in ("mean", "variance", "stderr", "truth"):
                    fields[name] = fields[name][report.states(model)]
        fields |= self._phi() | self._diagnostics() | self._readings.close(offset)
        return Estimate(source.start + offset, fields, notice=notice)

    def memory(self) -> dict[str, Floats]:
        """The matrices, alike on all ranks, that a restart needs beside the ensembles."""
        return {
            "innovations/marks": self._innovations.marks,
            "innovations/clock": self._innovations.clock,
            "readings/sums": self._readings.sums,
            "readings/clock": self._readings.clock,
        }

    def close(self) -> None:
        """Release the terms' communicators."""
        self.pool.close()

    def _observe(self, states: Floats) -> Floats:
        """What the tracked sensors would read without noise."""
        C, sensors = self.problem.model.C, self._sensors
        return np.array(
            (C @ states)[sensors] if isinstance(C, LinearOperator) else C[sensors] @ states
        )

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
        width = 2 * self.problem.model.obs_dim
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
        seen = (np.ascontiguousarray(self._observe(part), np.float64) for part in ensemble.state)
        return ensemble.variance(Batch(*seen))
