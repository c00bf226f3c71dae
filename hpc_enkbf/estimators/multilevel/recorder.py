"""What is kept at an output: the moments, phi and the diagnostics, each summed over the terms."""

from collections.abc import Callable

import numpy as np

from hpc_enkbf.core import Flags, Floats
from hpc_enkbf.estimators.estimate import Estimate, Telescoped, means_within, telescope
from hpc_enkbf.estimators.multilevel.monitor import DivergenceMonitor, gate_notice
from hpc_enkbf.estimators.multilevel.pool import Pool
from hpc_enkbf.estimators.plan import Plan
from hpc_enkbf.estimators.problem import Problem
from hpc_enkbf.methods import Ensemble
from hpc_enkbf.space import ALL
from hpc_enkbf.twin.continuous import Twin

_OF_STATES = "mean", "variance", "stderr", "truth"


class Recorder:
    """Reads the terms of a pool. Every method is collective."""

    def __init__(
        self, problem: Problem, plan: Plan, pool: Pool, monitor: DivergenceMonitor
    ) -> None:
        self._problem, self._plan, self._pool, self._monitor = problem, plan, pool, monitor
        self._data, self._peers, self._diffuse = pool.assimilation, pool.comm, problem.diffuse(plan)
        self._subdomain, self._tracked = self._data.method.subdomain, self._data.tracked
        self._quantities = problem.report.quantities(problem.model)

    def estimate(self, twin: Twin | None, everywhere: bool) -> Estimate:
        """See `Estimator.estimate`."""
        problem, subdomain, offset = self._problem, self._subdomain, self._pool.offset
        fields, notice = self._variances()
        fields |= self._means()
        fields |= means_within(subdomain.bounds, fields)
        self._monitor.stop_if_stiff(fields["mean"])
        if twin is not None:
            rows = ALL if twin.subdomain is subdomain else subdomain.states.numbers
            fields["truth"] = twin.truth(offset)[rows]
        fields |= self._sensor_means(fields) | self._forecast(fields) | self._acted()
        sole = f"levels/{self._plan.first}/mean" if len(self._plan.levels) == 1 else None
        for name, values in fields.items() if everywhere or self._peers.rank == 0 else ():
            if name == sole and not everywhere:  # The mean again, which is only written.
                fields[name] = fields["mean"]
            elif name.rpartition("/")[2].removeprefix("forecast_") in _OF_STATES:
                fields[name] = self._reported(values, everywhere)
        fields |= self._phi() | self._on_grid() | self._diagnostics() | self._data.close(offset)
        if not problem.model.obs_dim:
            del fields["sensor_variance"]
        notice = self._monitor.offset() or notice or gate_notice(fields)
        limit = self._monitor.innovation_limit()
        return Estimate(
            problem.source.start + offset, fields, notice=notice, innovation_limit=limit
        )

    def smoothed(self, slot: int, everywhere: bool) -> dict[str, Floats]:
        """The moments of the ensembles' copies in a slot."""
        dim = self._subdomain.model.dim
        fields = self._telescope(lambda one: one.past[slot].mean, dim).fields("mean", "stderr")
        fields |= means_within(self._subdomain.bounds, fields)
        own = [
            [one.variance(one.past[slot]) for one in term.ensembles.values()]
            for term in self._pool.running
        ]
        fields["variance"] = self._summed(own, dim)[0]
        if everywhere or self._peers.rank == 0:
            fields = {name: self._reported(values, everywhere) for name, values in fields.items()}
        return fields | self._on_grid(slot)

    def _reported(self, values: Floats, everywhere: bool) -> Floats:
        whole, problem = self._subdomain.collect(values, everywhere), self._problem
        chosen = problem.report.components is not None and len(whole)
        return whole[problem.report.states(problem.model)] if chosen else whole

    def _sensor_means(self, fields: dict[str, Floats]) -> dict[str, Floats]:
        tracked, found = self._tracked, self._tracked.means(fields)
        if self._problem.model.observe is not None:
            mean = self._telescope(lambda one: tracked.moments(one)[0], len(tracked.rows), False)
            found["sensor_mean"] = tracked.collect(mean.shares.sum(axis=0))
        return found

    def _acted(self) -> dict[str, Floats]:
        """How often a member of any ensemble has been outside the bounds of any state."""
        if not self._subdomain.bounds:
            return {}
        total = np.zeros(())
        for running in (one for one in self._pool.running if one.comm.rank == 0):
            total += sum(
                one.acted[: self._subdomain.own].sum() for one in running.ensembles.values()
            )
        self._peers.sum(total)
        self._subdomain.comm.sum(total)
        return {"bounds_acted": total}

    def _forecast(self, fields: dict[str, Floats]) -> dict[str, Floats]:
        """If asked for: the moments before an analysis at this time, or else the present ones."""
        if not self._problem.report.forecast:
            return {}
        mean, variance = fields["mean"], fields["variance"]
        if self._data.analysed_at(self._pool.tick // self._pool.coarsest):
            both = self._telescope(lambda one: np.asarray(one.forecast), 2 * len(mean), False)
            mean, before = both.shares.sum(axis=0).reshape(2, -1)
            variance = np.where(before < 0, variance, before)
        found = {"forecast_mean": mean, "forecast_variance": variance}
        return found | means_within(self._subdomain.bounds, found)

    def _telescope(
        self, statistic: Callable[[Ensemble], Floats], width: int, scatter: bool = True
    ) -> Telescoped:
        shares = [(running, running.share(statistic)) for running in self._pool.running]
        samples = [(one.term.level, share) for one, share in shares if one.comm.rank == 0]
        return telescope(samples, width, self._plan, self._peers, scatter)

    def _means(self) -> dict[str, Floats]:
        means = self._telescope(lambda ensemble: ensemble.state.mean, self._subdomain.model.dim)
        fields = means.fields("mean", "stderr")
        for row, level in enumerate(self._plan.levels):
            fields[f"levels/{level}/mean"] = means.shares[row]
            if means.errors is not None:
                fields[f"levels/{level}/stderr"] = np.sqrt(means.errors[row])
        return fields

    def _phi(self) -> dict[str, Floats]:
        if not self._quantities:
            return {}
        evaluate, width = self._problem.report.evaluate, self._quantities
        found = self._telescope(lambda one: one.average(evaluate, width, self._subdomain), width)
        return found.fields("phi", "phi_stderr")

    def _on_grid(self, slot: int | None = None) -> dict[str, Floats]:
        """The moments of a reduced model's map. Where noise makes a variance negative, it is 0."""
        if (B := self._problem.model.to_grid) is None:
            return {}

        cells = B.shape[0]

        def moments(ensemble: Ensemble) -> Floats:
            batch = ensemble.state if slot is None else ensemble.past[slot]
            mean = self._subdomain.collect(batch.mean)
            centre, subdomain = mean[:, None], self._subdomain
            squares = ensemble.average(lambda x: (B @ (x - centre)) ** 2, cells, subdomain, batch)
            return np.append(B @ mean, squares * ensemble.size / (ensemble.size - 1))

        both = self._telescope(moments, 2 * cells, False)
        mean, variance = both.shares.sum(axis=0).reshape(2, -1)
        return {"grid_mean": mean, "grid_variance": np.maximum(variance, 0)}

    def _diagnostics(self) -> dict[str, Floats]:
        likelihood = self._telescope(self._data.log_likelihood, 1)
        fields = likelihood.fields("log_likelihood", "log_likelihood_stderr")
        width = 2 * self._data.innovations.marks.shape[1]
        tallies = self._telescope(lambda ensemble: ensemble.tally[:2].ravel(), width, scatter=False)
        totals = tallies.shares.sum(axis=0).reshape(2, -1)
        scalars = {name: values.reshape(()) for name, values in fields.items()}
        return scalars | self._data.innovations.close(self._pool.tick, totals, self._diffuse)

    def _summed(self, variances: list[list[Floats]], width: int) -> tuple[Floats, Flags]:
        """Those of each term, telescoped or, where that is negative, the finest ensembles' own."""
        sums = np.zeros((2, width))
        for running, (fine, *coarse) in zip(self._pool.running, variances, strict=True):
            if running.comm.rank == 0:
                replicas = self._plan.replicas[running.term.level - self._plan.first]
                sums[0] += (fine - sum(coarse)) / replicas
                if running.term.level == self._pool.finest:
                    sums[1] += fine / replicas
        self._peers.sum(sums)
        return np.where(sums[0] < 0, sums[1], sums[0]), sums[0] < 0

    def _variances(self) -> tuple[dict[str, Floats], str]:
        """Those of the states and of the tracked sensors; and any notice."""
        dim, found, finest = self._subdomain.model.dim, [], None
        for running in self._pool.running:
            pairs = zip(running.variances(), running.ensembles.values(), strict=True)
            found.append([np.append(own, self._tracked.moments(one)[1]) for own, one in pairs])
            if (running.term.level, running.term.replica) == (self._pool.finest, 0):
                finest = found[-1][0][:dim]
        self._monitor.stop_if_diverged()
        variance, negative = self._summed(found, dim + len(self._tracked.rows))
        self._subdomain.comm.sum(replaced := np.array(float(negative[: self._subdomain.own].sum())))
        fields = {
            "variance": variance[:dim],
            "sensor_variance": self._tracked.collect(variance[dim:]),
        }
        return fields | {"variance_replaced": replaced}, self._monitor.coarse_step(finest)
