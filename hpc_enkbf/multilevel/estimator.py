"""The multilevel filter: advance all terms, and read off the estimate."""

from collections.abc import Callable

import numpy as np

from hpc_enkbf.arrays import Floats
from hpc_enkbf.events import Clock
from hpc_enkbf.filter.ensemble import Ensemble
from hpc_enkbf.model.pieces.whole import ALL, Share
from hpc_enkbf.multilevel.diagnostics import Innovations, Misfits, TrackedData
from hpc_enkbf.multilevel.estimate import Estimate, Telescoped, telescope
from hpc_enkbf.multilevel.layout import arrange
from hpc_enkbf.multilevel.plan import Plan
from hpc_enkbf.multilevel.pool import Pool
from hpc_enkbf.multilevel.problem import Problem
from hpc_enkbf.multilevel.term import RunningTerm
from hpc_enkbf.multilevel.tracked import Tracked
from hpc_enkbf.multilevel.watch import Watch, gate_notice
from hpc_enkbf.observations import Instants
from hpc_enkbf.observations.twin import Twin
from hpc_enkbf.parallel import Comm
from hpc_enkbf.parallel.one_copy import keep_one_copy

_OF_STATES = "mean", "variance", "stderr", "truth"


class Estimator:
    """All terms of a plan on a group of ranks. Making one and every method are collective.

    Time is a `tick`: a count of steps of the finest level.
    """

    def __init__(
        self, problem: Problem, plan: Plan, comm: Comm, clock: Clock | None = None
    ) -> None:
        self.plan, self.comm, self.clock = plan, comm, clock or problem.clock(plan)
        with comm.agree():
            self.layout = layout = arrange(problem, plan.terms, comm.size)
        team, place = divmod(comm.rank, layout.shards)
        self._team = comm.split(team, layout.shards)
        self.peers = comm.split(place, comm.size // layout.shards)
        """The ranks that hold the same piece."""
        self.problem = problem = problem.on(self._team)
        self.piece = piece = problem.piece
        if layout.shards > 1:
            keep_one_copy(problem.model.array_places(), comm)
        self.pool = Pool(problem, self.clock, plan.terms, layout.schedule, self.peers)
        self.coarsest = self.pool.coarsest
        self._watch, self._tracked = Watch(problem, plan, self.pool, comm), Tracked(problem)
        self._quantities = problem.report.quantities(problem.model)
        self._innovations = (
            Misfits(piece)
            if problem.at_instants
            else Innovations(piece, piece.model.obs_dim, problem.diffuse(plan))
        )
        self._readings = self.pool.assimilation or TrackedData(problem.data, self._tracked.rows)

    @property
    def twin(self) -> Twin | None:
        """The simulation behind the data, as this rank runs it."""
        return next(
            (one for one in (self.problem.data, self.problem.source) if isinstance(one, Twin)), None
        )

    @property
    def tick(self) -> int:
        """The current time."""
        return self.pool.tick

    @property
    def offset(self) -> float:
        """The time since the start."""
        return self.clock.offset(self.tick, self.plan.levels[-1])

    @property
    def running(self) -> list[RunningTerm]:
        """The terms that this rank works on."""
        return self.pool.running

    def set_tick(self, tick: int) -> None:
        """Declare that the ensembles and the `memory` hold their states at `tick`."""
        self.pool.set_tick(tick)

    def tick_at(self, offset: float) -> int:
        """The tick at which a step of the first level ends nearest to `offset`."""
        return self.clock.step_at(offset) * self.coarsest

    def advance(self, tick: int) -> None:
        """Run up to `tick`. If any ensemble diverges, every rank raises `DivergenceError`."""
        self.pool.advance(tick, getattr(self._readings, "follow", None))
        self._watch.stop_if_diverged()

    def estimate(self, everywhere: bool = True) -> Estimate:
        """The estimate now, which must be on the first level's grid. It ends an output interval.

        Unless `everywhere`, ranks other than the first may get only their pieces of it.
        """
        if self.tick % self.coarsest:
            raise ValueError(f"tick {self.tick} is not a multiple of {self.coarsest}")
        problem, piece, offset = self.problem, self.piece, self.offset
        if problem.at_instants:
            self.advance(self.tick)  # for a snapshot at the start
        fields, notice = self._variances()
        fields |= self._means()
        self._watch.stop_if_stiff(fields["mean"])
        if (twin := self.twin) is not None:
            fields["truth"] = twin.truth(offset)[
                ALL if twin.piece is piece else piece.states.numbers
            ]
        fields |= self._sensor_means(fields) | self._forecast(fields)
        for name, values in fields.items() if everywhere or self.peers.rank == 0 else ():
            if name.rpartition("/")[2].removeprefix("forecast_") in _OF_STATES:
                whole = piece.collect(values, everywhere)
                chosen = problem.report.components is not None and len(whole)
                fields[name] = whole[problem.report.states(problem.model)] if chosen else whole
        fields |= self._phi() | self._on_grid() | self._diagnostics()
        for name, values in self._readings.close(offset).items():
            fields[name] = values if problem.at_instants else self._tracked.collect(values)
        if not problem.model.obs_dim:
            del fields["sensor_variance"]
        return Estimate(problem.source.start + offset, fields, notice=notice or gate_notice(fields))

    def memory(self) -> dict[str, tuple[Floats, Share | None]]:
        """The matrices, alike on all teams, that a restart needs beside the ensembles.

        One that has a column for each of some sensors comes with their share.
        """
        innovations, readings, sensors = self._innovations, self._readings, self.piece.sensors
        found: dict[str, tuple[Floats, Share | None]] = {
            "innovations/marks": (innovations.marks, None if self.problem.at_instants else sensors),
            "innovations/clock": (innovations.clock, None),
        }
        if not isinstance(readings, TrackedData):
            return found | {name: (values, None) for name, values in readings.memory().items()}
        tracked = Share(self._tracked.places) if self._team.size > 1 else None
        return found | {
            "readings/sums": (readings.sums, tracked),
            "readings/clock": (readings.clock, None),
        }

    def close(self) -> None:
        """Release the communicators."""
        self.pool.close()
        self._team.free()
        self.peers.free()

    def _sensor_means(self, fields: dict[str, Floats]) -> dict[str, Floats]:
        tracked = self._tracked
        found = {
            f"sensor_{name}": tracked.observe(fields[name][:, None])[:, 0]
            for name in ("truth", "mean")
            if name in fields and tracked.count
        }
        if self.problem.model.observe is not None:
            mean = self._telescope(lambda one: tracked.moments(one)[0], len(tracked.rows), False)
            found["sensor_mean"] = mean.shares.sum(axis=0)
        return {name: tracked.collect(values) for name, values in found.items()}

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
        return telescope(samples, width, self.plan, self.peers, scatter)

    def _means(self) -> dict[str, Floats]:
        means = self._telescope(lambda ensemble: ensemble.state.mean, self.piece.model.dim)
        fields = means.fields("mean", "stderr")
        for row, level in enumerate(self.plan.levels):
            fields[f"levels/{level}/mean"] = means.shares[row]
            if means.errors is not None:
                fields[f"levels/{level}/stderr"] = np.sqrt(means.errors[row])
        return fields

    def _phi(self) -> dict[str, Floats]:
        if not self._quantities:
            return {}
        evaluate, width = self.problem.report.evaluate, self._quantities
        found = self._telescope(lambda one: one.average(evaluate, width, self.piece), width)
        return found.fields("phi", "phi_stderr")

    def _on_grid(self) -> dict[str, Floats]:
        """The moments of a reduced model's map. Where noise makes a variance negative, it is 0."""
        if (B := self.problem.model.to_grid) is None:
            return {}

        def moments(ensemble: Ensemble) -> Floats:
            mean = self.piece.collect(ensemble.state.mean)
            squares = ensemble.average(
                lambda x: (B @ (x - mean[:, None])) ** 2, B.shape[0], self.piece
            )
            return np.append(B @ mean, squares * ensemble.size / (ensemble.size - 1))

        mean, variance = (
            self._telescope(moments, 2 * B.shape[0], False).shares.sum(axis=0).reshape(2, -1)
        )
        return {"grid_mean": mean, "grid_variance": np.maximum(variance, 0)}

    def _log_likelihood(self, ensemble: Ensemble) -> Floats:
        if self.problem.at_instants:
            return ensemble.tally[2]
        self._team.sum(total := ensemble.tally[2, self.piece.sensors.owned].sum(keepdims=True))
        return total

    def _diagnostics(self) -> dict[str, Floats]:
        likelihood = self._telescope(self._log_likelihood, 1)
        fields = likelihood.fields("log_likelihood", "log_likelihood_stderr")
        width = 2 * self._innovations.marks.shape[1]
        tallies = self._telescope(lambda ensemble: ensemble.tally[:2].ravel(), width, scatter=False)
        totals = tallies.shares.sum(axis=0).reshape(2, -1)
        scalars = {name: values.reshape(()) for name, values in fields.items()}
        return scalars | self._innovations.close(self.tick, totals)

    def _variances(self) -> tuple[dict[str, Floats], str]:
        """Telescoped variances or, where negative, the finest ensembles' own; and any notice."""
        dim = self.piece.model.dim
        sums, finest = np.zeros((2, dim + len(self._tracked.rows))), None
        for running in self.pool.running:
            pairs = zip(running.variances(), running.ensembles.values(), strict=True)
            fine, *coarse = (np.append(own, self._tracked.moments(one)[1]) for own, one in pairs)
            if (running.term.level, running.term.replica) == (self.pool.finest, 0):
                finest = fine[:dim]
            if running.comm.rank == 0 and running.divergence is None:
                replicas = self.plan.replicas[running.term.level - self.plan.first]
                sums[0] += (fine - sum(coarse)) / replicas
                if running.term.level == self.pool.finest:
                    sums[1] += fine / replicas
        self._watch.stop_if_diverged()
        self.peers.sum(sums)
        negative = sums[0] < 0
        variance = np.where(negative, sums[1], sums[0])
        self._team.sum(replaced := np.array(float(negative[: self.piece.own].sum())))
        return {
            "variance": variance[:dim],
            "sensor_variance": self._tracked.collect(variance[dim:]),
            "variance_replaced": replaced,
        }, self._watch.coarse_step(finest)
