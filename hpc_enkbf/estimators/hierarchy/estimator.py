"""The levels of a hierarchy, each on its own ranks, meeting for every analysis."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from hpc_enkbf.core import DivergenceError, Floats
from hpc_enkbf.diagnostics.table import Table
from hpc_enkbf.estimators.base import Estimator, Held
from hpc_enkbf.estimators.estimate import Estimate
from hpc_enkbf.estimators.hierarchy.admission import admitted
from hpc_enkbf.estimators.hierarchy.layout import project, schedule, worthwhile_ranks
from hpc_enkbf.estimators.hierarchy.level import Level
from hpc_enkbf.estimators.hierarchy.problem import HierarchyProblem
from hpc_enkbf.estimators.hierarchy.recorder import record
from hpc_enkbf.estimators.hierarchy.replica import Failure, Replica
from hpc_enkbf.estimators.plan import Plan
from hpc_enkbf.estimators.problem import Problem
from hpc_enkbf.estimators.request import Request
from hpc_enkbf.methods import Ensemble
from hpc_enkbf.methods.shared.analysis import SharedAnalysis
from hpc_enkbf.methods.snapshot.step import Instant
from hpc_enkbf.observations import Readings
from hpc_enkbf.parallel import Comm
from hpc_enkbf.schedule import Clock


@dataclass
class _Sample:
    """A replica as a `Group` of one ensemble."""

    ensembles: dict[int, Ensemble]
    weights: tuple[float, ...]
    leads: bool
    comm: Comm = field(default_factory=Comm)
    divergence: Any = None


class HierarchyEstimator(Estimator):
    """Only whole steps of the first level are taken."""

    problem: HierarchyProblem
    tabulates = True
    admit = staticmethod(admitted)  # type: ignore[assignment]
    project = staticmethod(project)  # type: ignore[assignment]
    worthwhile_ranks = staticmethod(worthwhile_ranks)  # type: ignore[assignment]

    def __init__(self, problem: Any, plan: Plan, comm: Comm, clock: Clock | None = None) -> None:
        super().__init__(problem, plan, comm, clock)
        self.subdomain, self.peers = problem.method.subdomain, comm
        self.coarsest, self._tick = 1 << len(plan.levels) - 1, 0
        self.data = problem.method.assimilation(self.clock, problem.report, comm)
        hierarchy, observe = problem.hierarchy, self.subdomain.predict
        self._analysis = SharedAnalysis(
            hierarchy.spaces, hierarchy.transfers, problem.settings, observe
        )
        terms, tasks = plan.terms, schedule(problem, plan, comm.size)
        wholes = [
            tuple(
                sorted({rank for k, ranks in tasks if terms[k].replica == number for rank in ranks})
            )
            for number in range(plan.replicas[0])
        ]
        teams = sorted({*wholes, *(ranks for _, ranks in tasks)})
        self._groups = {ranks: comm.subgroup(ranks) for ranks in teams}
        self._replicas = []
        for number, ranks in enumerate(wholes):
            if (whole := self._groups[ranks]) is not None:
                own = (
                    (terms[k], self._groups[at]) for k, at in tasks if terms[k].replica == number
                )
                levels = [Level(problem, plan, term, group) for term, group in own if group]
                self._replicas.append(Replica(problem, plan, number, whole, levels, self.data))

    @classmethod
    def pose(cls, request: Request, *parts: Any) -> Problem:
        assert request.hierarchy is not None
        return HierarchyProblem(*parts, hierarchy=request.hierarchy)  # type: ignore[misc]

    @property
    def tick(self) -> int:
        return self._tick

    def set_tick(self, tick: int) -> None:
        self._tick = tick

    def advance(self, tick: int) -> None:
        step, last = self._tick // self.coarsest, tick // self.coarsest
        while (due := self.data.next_feed(step)) <= last or step < last:
            stop = int(min(due, last, self.data.pause(step)))
            self._forecast(step, stop)
            if due == (step := stop):
                self.data.complete(self._replicas)
                self.data.feed(step, self._samples, self._update)
                for replica in self._replicas:
                    replica.kept = None
        self._tick = tick
        self._stop_if_failed()

    def estimate(self, everywhere: bool = True) -> Estimate:
        self.advance(self._tick)  # for a snapshot at the start
        for replica in self._replicas:
            replica.gather()
        return record(self, [one for one in self._replicas if one.comm.rank == 0])

    def state(self) -> Iterator[Held]:
        yield from self.lag_state()
        for replica in self._replicas:
            yield from replica.state()
        keeps = any(one.number == 0 and one.comm.rank == 0 for one in self._replicas)
        yield from self.data_state(keeps)
        for replica in self._replicas:
            yield from replica.kept_state()

    def carriers(self) -> Iterable[Ensemble]:
        return (level.ensemble for replica in self._replicas for level in replica.levels)

    def tabulate(self, keep: Callable[[Table], None]) -> None:
        self.data.tabulate(self.problem.seed, keep)

    def ensembles(self) -> dict[tuple[int, int, int], Floats]:
        found = {}
        for replica in self._replicas:
            for level in replica.levels:
                number = self.plan.first + level.number
                found[number, replica.number, number] = level.ensemble.particles
        return found

    def close(self) -> None:
        for group in filter(None, self._groups.values()):
            group.free()

    def _forecast(self, first: int, stop: int) -> None:
        """Through these steps, which have readings only if they are one."""
        before, after = (
            self.data.share(step, at_end) if first < stop else None
            for step, at_end in ((first, False), (stop - 1, True))
        )
        for replica in self._replicas:
            if before:
                replica.gather()
                replica.note(before)
            replica.advance(self.clock, first, stop)
            if after:
                replica.note(after)

    def _samples(self) -> list[Any]:
        share = (1 / self.plan.replicas[0],)
        for replica in self._replicas:
            replica.gather()
        leaders = (one for one in self._replicas if one.comm.rank == 0 and not one.failure)
        return [_Sample({0: one.sample_with_kept()}, share, one.number == 0) for one in leaders]

    def _update(
        self, readings: Readings, when: Instant, step: int, continuous: bool
    ) -> Floats | None:
        """See `Update`."""
        expected = None
        self._analysis.prepare(readings)
        for replica in (one for one in self._replicas if not one.failure):
            if self.problem.report.forecast and replica.comm.rank == 0:
                replica.forecast = replica.sample()
            if readings.count and (fit := replica.analyse(self._analysis, when, step, continuous)):
                self.data.account(replica.tally, readings, fit)
                expected = (
                    fit.expected if (replica.number, replica.comm.rank) == (0, 0) else expected
                )
        return expected

    def _stop_if_failed(self) -> None:
        own = [replica.failure for replica in self._replicas if replica.failure]
        if found := [one for theirs in self.comm.allgather(own) for one in theirs]:
            with self.comm.agree():
                raise DivergenceError(self._explain(min(found)))

    def _explain(self, failure: Failure) -> str:
        (step, level, cause), problem = failure, self.problem
        time = problem.source.start + self.clock.offset(step, self.clock.level)
        if level < 0:
            return cause or (
                f"the analysis at time {time:.12g} has no solution. Look for huge values in the "
                "members and the readings, and for a radius beyond half of a periodic axis."
            )
        longest = problem.longest_steps(self.plan)[level]
        return (
            f"a member of level {level} of the hierarchy blew up by time {time:.12g}"
            f"{f' ({cause})' if cause else ''}. Shorten that level's step, {longest:g}, in "
            f"`steps`, or check that its model is stable near the finest's states."
        )
