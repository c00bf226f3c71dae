"""The multilevel filter: advance all terms, and read off the estimate."""

import numpy as np

from ..arrays import Floats
from ..errors import DivergenceError
from ..filter.twin import Twin
from ..parallel import Comm
from .estimate import Estimate, telescope
from .layout import lay_out
from .plan import Plan, Problem
from .pool import Pool
from .term import Divergence


class Estimator:
    """All terms of a plan on a group of ranks. Making one and every method are collective.

    Time is a `tick`: a count of steps of the finest level.
    """

    def __init__(self, problem: Problem, plan: Plan, comm: Comm) -> None:
        self.problem, self.plan, self.comm = problem, plan, comm
        self.tick_length = problem.dt(plan.levels[-1])
        terms = plan.terms
        self.pool = Pool(problem, terms, lay_out(problem, terms, comm.size), comm)
        self.coarsest = self.pool.coarsest

    @property
    def tick(self) -> int:
        """The current time."""
        return self.pool.tick

    def advance(self, tick: int) -> None:
        """Run up to `tick`. If any ensemble diverges, every rank raises `DivergenceError`."""
        self.pool.advance(tick)
        self._stop_if_diverged()

    def estimate(self) -> Estimate:
        """The estimate now, which must be on the first level's grid."""
        if self.tick % self.coarsest:
            raise ValueError(f"tick {self.tick} is not a multiple of {self.coarsest}")
        offset, source = self.tick * self.tick_length, self.problem.source
        fields = self._variance() | self._mean()
        if isinstance(source, Twin):
            fields["truth"] = source.truth(offset)
        return Estimate(source.start + offset, fields)

    def close(self) -> None:
        """Release the terms' communicators."""
        self.pool.close()

    def _mean(self) -> dict[str, Floats]:
        samples = [
            (running.term.level, running.share(lambda ensemble: ensemble.state.mean))
            for running in self.pool.running
            if running.comm.rank == 0
        ]
        shares, errors = telescope(samples, self.problem.model.dim, self.plan, self.comm)
        fields = {"mean": shares.sum(axis=0)}
        for row, level in enumerate(self.plan.levels):
            fields[f"levels/{level}/mean"] = shares[row]
            if errors is not None:
                fields[f"levels/{level}/stderr"] = np.sqrt(errors[row])
        if errors is not None:
            fields["stderr"] = np.sqrt(errors.sum(axis=0))
        return fields

    def _variance(self) -> dict[str, Floats]:
        """The telescoped variance or, where that is negative, the finest ensembles' own."""
        sums = np.zeros((2, self.problem.model.dim))
        for running in self.pool.running:
            fine, *coarse = running.variances()
            if running.comm.rank == 0 and running.divergence is None:
                replicas = self.plan.replicas[running.term.level - self.plan.first]
                sums[0] += (fine - sum(coarse)) / replicas
                if running.term.level == self.pool.finest:
                    sums[1] += fine / replicas
        self._stop_if_diverged()
        self.comm.sum(sums)
        negative = sums[0] < 0
        return {
            "variance": np.where(negative, sums[1], sums[0]),
            "variance_replaced": np.array(float(negative.sum())),
        }

    def _stop_if_diverged(self) -> None:
        own = [running.divergence for running in self.pool.running if running.divergence]
        found = [one for theirs in self.comm.allgather(own) for one in theirs]
        if found:
            with self.comm.agree():
                raise DivergenceError(self._explain(min(found)))

    def _explain(self, divergence: Divergence) -> str:
        settings, (offset, level, particles) = self.problem.settings, divergence
        advice = [f"raise levels.first above {level}", "use more particles"]
        if settings.scheme == "euler":
            advice.insert(0, 'set filter.scheme = "tamed"')
        if settings.inflation:
            advice.append("lower filter.inflation")
        return (
            f"the ensemble of {particles} particles at level {level} diverged by time "
            f"{self.problem.source.start + offset:.12g}. Its step, {self.problem.dt(level):g}, "
            f"is probably too long: {', or '.join(advice)}."
        )
