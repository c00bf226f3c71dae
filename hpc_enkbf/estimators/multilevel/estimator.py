"""The multilevel filter: independent terms, laid out over the ranks."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from hpc_enkbf.core import Floats
from hpc_enkbf.diagnostics.table import Table
from hpc_enkbf.estimators.base import Estimator, Held, held_batch, held_members
from hpc_enkbf.estimators.estimate import Estimate
from hpc_enkbf.estimators.multilevel.layout import Arrangement, arrange
from hpc_enkbf.estimators.multilevel.monitor import DivergenceMonitor
from hpc_enkbf.estimators.multilevel.pool import Pool
from hpc_enkbf.estimators.multilevel.projection import project, worthwhile_ranks
from hpc_enkbf.estimators.multilevel.recorder import Recorder
from hpc_enkbf.estimators.plan import Plan
from hpc_enkbf.estimators.problem import Problem
from hpc_enkbf.methods import Ensemble
from hpc_enkbf.parallel import Comm, keep_one_copy, release_freed
from hpc_enkbf.schedule import Clock
from hpc_enkbf.twin.continuous import Twin


class MultilevelEstimator(Estimator):
    """All terms of a plan."""

    tabulates = True
    project = staticmethod(project)  # type: ignore[assignment]
    worthwhile_ranks = staticmethod(worthwhile_ranks)  # type: ignore[assignment]

    def __init__(
        self,
        problem: Problem,
        plan: Plan,
        comm: Comm,
        clock: Clock | None = None,
        layout: Arrangement | None = None,
    ) -> None:
        super().__init__(problem, plan, comm, clock)
        with comm.agree():
            self.layout = layout = layout or arrange(problem, plan.terms, comm.size)
        team, place = divmod(comm.rank, layout.shards)
        self.method = problem.method.on(comm.split(team, layout.shards))
        self.subdomain = self.method.subdomain
        self.peers = comm.split(place, comm.size // layout.shards)
        if layout.shards > 1:
            keep_one_copy(problem.model.array_places(), comm)
        self.data = self.method.assimilation(self.clock, problem.report, self.peers)
        self.pool = Pool(problem, self.data, plan.terms, layout.schedule, self.peers)
        self.coarsest = self.pool.coarsest
        self._monitor = DivergenceMonitor(problem, plan, self.pool, comm)
        self._recorder = Recorder(problem, plan, self.pool, self._monitor)
        release_freed()

    def _anew(self, problem: Problem) -> Estimator:
        return MultilevelEstimator(problem, self.plan, self.comm, self.clock, self.layout)

    @property
    def twin(self) -> Twin | None:
        return self.method.data if isinstance(self.method.data, Twin) else super().twin

    @property
    def tick(self) -> int:
        return self.pool.tick

    def set_tick(self, tick: int) -> None:
        self.pool.set_tick(tick)

    def advance(self, tick: int) -> None:
        self.pool.advance(tick)
        self._monitor.stop_if_diverged()

    def estimate(self, everywhere: bool = True) -> Estimate:
        if self.tick % self.coarsest:
            raise ValueError(f"tick {self.tick} is not a multiple of {self.coarsest}")
        self.pool.advance(self.tick)  # for a snapshot at the start
        now, moments = self._recorder.estimate(self.twin, everywhere), self._recorder.smoothed
        past = self.lagged.turn(self.offset, now.fields, lambda slot: moments(slot, everywhere))
        return replace(now, smoothed=past)

    def state(self) -> Iterator[Held]:
        states, sensors = self.subdomain.states, self.data.tally_columns or 0
        yield from self.lag_state()
        for (term, replica, level), ensemble in self._ensembles().items():
            name, first = f"{term}/{replica}/{level}", ensemble.comm.rank == 0
            yield from held_members(name, ensemble, states)
            yield Held(f"{name}/tally", ensemble.tally, first, sensors)
            if self.subdomain.bounds:
                yield Held(f"{name}/acted", ensemble.acted[None], first, states)
        yield from self.data_state(
            any(one.leads and one.comm.rank == 0 for one in self.pool.running)
        )
        for (term, replica, level), ensemble in self._ensembles().items():
            if found := self.data.kept(ensemble):
                yield from held_batch(f"{term}/{replica}/{level}/kept", ensemble, *found)

    def tabulate(self, keep: Callable[[Table], None]) -> None:
        self.data.tabulate(self.problem.seed, keep)

    def carriers(self) -> Iterable[Ensemble]:
        return self._ensembles().values()

    def ensembles(self) -> dict[tuple[int, int, int], Floats]:
        whole = self.subdomain.whole_particles
        return {key: whole(one.particles) for key, one in self._ensembles().items()}

    def close(self) -> None:
        self.pool.close()
        self.subdomain.comm.free()
        self.peers.free()

    def _ensembles(self) -> dict[tuple[int, int, int], Ensemble]:
        return {
            (running.term.level, running.term.replica, level): ensemble
            for running in self.pool.running
            for level, ensemble in running.ensembles.items()
        }
